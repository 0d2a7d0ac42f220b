"""A log's folders and a nightly store, with rows few and plain enough to check by eye."""

import os
import re
import shlex
from itertools import count

import polars as pl

from pipeline.config import load_settings
from pipeline.nightly.days import Days
from pipeline.store.store import Store, read_shard
from tests.pipeline.studies import save

_TICKS = count(1_800_000_000)


def auctions(ids, day, bid=1.0, hour=12, ads="ab"):
    return pl.DataFrame(
        [
            {
                "auction_id": f"q{number}",
                "timestamp": f"{day}T{hour:02}:00:00Z",
                "ad_id": ad,
                "bid": bid,
                "position": "abc".index(ad) + 1,
            }
            for number in ids
            for ad in ads
        ]
    )


def clicks(ids):
    return pl.DataFrame(
        {"auction_id": [f"q{number}" for number in ids], "ad_id": ["a" for _ in ids]},
        schema={"auction_id": pl.String, "ad_id": pl.String},
    )


class Feed:
    def __init__(self, folder, config="", nightly=""):
        self.folder, self.out = folder, folder / "out"
        self.store = Store(self.out / "store")
        self.configure(config, nightly)
        self.put("clicks/none.csv", clicks([]))
        (folder / "logs").mkdir(exist_ok=True)

    def configure(self, keys="", nightly=""):
        text = f'[nightly]\n{nightly}\n[input]\nlogs = "logs"\nclicks = "clicks"\n{keys}'
        self.config = save(text, self.folder / "config.toml")

    def put(self, name, rows):
        # Two writes may fall in one tick of the file system's clock.
        os.utime(save(rows, self.folder / name), (tick := next(_TICKS), tick))

    def archive(self, *names):
        for name in names:
            (self.folder / "archive" / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).rename(self.folder / "archive" / name)

    def put_back(self, *names):
        for name in names:
            (self.folder / "archive" / name).rename(self.folder / name)

    @property
    def days(self):
        return Days(load_settings(self.config), self.store, self.out, self.config)

    def refresh(self, *wanted):
        return self.days.refresh(wanted).verdict

    def rows(self):
        """Each stored row's day, bid and click, by auction and ad."""
        found = [
            ((auction, ad), (day.day, bid, clicked))
            for day in self.store.days()
            for path in self.store.shards(day)
            for auction, ad, bid, clicked in read_shard(
                path, ["auction_id", "ad_id", "bid", "clicked"]
            ).rows()
        ]
        assert len(dict(found)) == len(found)
        return dict(found)

    def stored(self, *columns):
        """These columns of every stored row."""
        paths = (path for day in self.store.days() for path in self.store.shards(day))
        return [row for path in paths for row in read_shard(path, list(columns)).rows()]

    def sizes(self):
        """Each stored day's auctions and clicks."""
        return {day.day: (day.auctions, self.days.clicks(day)) for day in self.store.days()}

    def notes(self, day):
        [source] = (stored.source for stored in self.store.days() if stored.day == day)
        return " ".join([*source.notes, *(note for file in source.logs for note in file.notes)])

    def follow(self, cli, text, flag):
        """Run the command with this flag that a message gives."""
        [command] = re.findall(f"`auction-replay ([^`]* {flag}[^`]*)`", text)
        assert cli(*shlex.split(command)).status == 0

    def archived(self, cli, *flags):
        return cli("archived", "--config", self.config, "--out", self.out, *flags)
