"""Random histories of a feed, against a plain model of what should be stored."""

import random
import shutil
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from pipeline.logs.ingest import ingest
from pipeline.nightly.archived import review_archived
from pipeline.store import atomic
from tests.pipeline.feeds import Feed
from tests.pipeline.nightly.test_rewrites import KINDS, Export

pytestmark = pytest.mark.slow

START = datetime(2026, 3, 1, tzinfo=UTC)
DAYS = [f"2026-02-{27 + n}" for n in range(2)] + [f"2026-03-0{n}" for n in range(1, 6)]
COLUMNS = ["auction_id", "ad_id", "timestamp", "bid"]


@dataclass
class Model:
    """The last version of every file ever delivered. Archiving is no part of it."""

    logs: dict = field(default_factory=dict)
    clicks: dict = field(default_factory=dict)
    zone: str = "UTC"
    units: str = "whole"

    def rows(self):
        rows = [row for file in self.logs.values() for row in file]
        clicked = {click for file in self.clicks.values() for click in file}
        starts = {}
        for auction, _, time, _ in rows:
            starts[auction] = min(time, starts.get(auction, time))
        return {
            (auction, ad): (
                str(starts[auction].astimezone(ZoneInfo(self.zone)).date()),
                bid / (100 if self.units == "cents" else 1),
                (auction, ad) in clicked,
            )
            for auction, ad, _, bid in rows
        }


class History:
    def __init__(self, folder, seed):
        self.random, self.model, self.feed = random.Random(seed), Model(), Feed(folder)
        self.numbers, self.present, self.share = count(), set(), 0.01
        self.rewrites = ("merge", "replace")[seed % 2]
        self.configure()

    def configure(self):
        keys = f'time_zone = "{self.model.zone}"\nunits = "{self.model.units}"\n'
        nightly = f'min_volume = 0\nrewrites = "{self.rewrites}"'
        self.feed.configure(f"{keys}max_rejected_share = {self.share}", nightly)

    def write(self, name, rows):
        is_log = name.startswith("logs")
        (self.model.logs if is_log else self.model.clicks)[name] = rows
        table = pl.DataFrame(rows, COLUMNS if is_log else COLUMNS[:2], orient="row")
        # A file with the very bytes of an archived one would be that file, moved.
        self.feed.put(name, table.with_columns(delivery=pl.lit(name)))
        self.present.add(name)

    def arrive(self):
        day, rows = START + timedelta(self.random.randrange(3)), []
        for _ in range(self.random.randint(2, 6)):
            auction, time = f"q{next(self.numbers)}", day + timedelta(self.random.random())
            rows += [(auction, ad, time, float(self.random.randint(1, 99))) for ad in "ab"]
        if self.model.logs and self.random.random() < 0.5:  # A late row of an earlier auction.
            auction, _, time, _ = self.random.choice(self.any_log())
            rows.append((auction, f"late{next(self.numbers)}", time + timedelta(hours=0.5), 5.0))
        self.write(f"logs/{next(self.numbers)}.parquet", rows)

    def any_log(self):
        return self.random.choice([*self.model.logs.values()])

    def click(self):
        rows = [row[:2] for row in self.any_log() + self.any_log() if row[1] == "a"]
        self.write(f"clicks/{next(self.numbers)}.csv", sorted({*rows[::2]}))

    def correct(self):
        """It may be of a file that was archived."""
        name = self.random.choice([*self.model.logs, *self.model.clicks])
        if name in self.model.clicks:
            self.write(name, self.model.clicks[name][1:] or self.model.clicks[name])
        else:  # Its auctions stay, so that no day is left with clicks that match nothing.
            rows = self.model.logs[name]
            kept = [row for row in rows if row[1] == "a" or self.random.random() < 0.7]
            self.write(name, [(*row[:3], row[3] + 1) for row in kept])
        if self.rewrites == "merge":  # The user confirms it, if the store is in doubt.
            review = partial(review_archived, self.feed.days.settings, self.feed.out)
            self.look()
            review(withdraw=[line[-9:-1] for line in review() if "A later version lacks" in line])

    def archive(self):
        self.look()
        for name in self.random.sample(sorted(self.present), min(len(self.present), 2)):
            self.feed.archive(name)
            self.present.remove(name)

    def change_config(self):
        self.share = self.random.choice([0.01, 0.02, 0.5])
        self.model.zone = self.random.choice(["UTC", "Asia/Tokyo", "America/New_York"])
        self.configure()

    def change_units(self):
        before = self.model.units
        self.backfill()
        stored, self.model.units = self.feed.rows(), "cents" if before == "whole" else "whole"
        self.configure()
        if self.model.logs.keys() - self.present:
            verdict = self.feed.days.refresh(DAYS).verdict
            assert (verdict.outcome, self.feed.rows()) == ("block", stored)
            assert "units.bid" in verdict.text
            self.model.units = before
            self.configure()

    def look(self):
        """As the sensor does."""
        self.feed.days.outdated()

    def night(self):
        self.feed.refresh(self.random.choice(DAYS))

    def backfill(self):
        expected = self.model.rows()
        verdict = self.feed.refresh(*(day for day in DAYS if day <= max(expected.values())[0]))
        self.feed.refresh(*DAYS)  # A change of zone may have left a day after the last.
        assert verdict.outcome != "block", verdict.text
        assert self.feed.rows() == expected
        assert self.feed.days.outdated()[0] == []

    def kill(self):
        """Go back to what was on disk just before one of a run's renames."""
        out, put, states = self.feed.out, atomic._put, []

        def watched(entry, target):
            if self.random.random() < 1 / (len(states) + 1):
                shutil.rmtree(out.with_name("killed"), ignore_errors=True)
                shutil.copytree(out, out.with_name("killed"))
            states.append(target)
            put(entry, target)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(atomic, "_put", watched)
            self.feed.refresh(*DAYS)
        if states:
            shutil.rmtree(out)
            out.with_name("killed").rename(out)

    def go_on(self, steps):
        weights = {
            self.arrive: 4,
            self.click: 3,
            self.correct: 4,
            self.archive: 4,
            self.change_config: 2,
            self.change_units: 1,
            self.night: 2,
            self.backfill: 1,
            self.kill: 3,
        }
        for step in self.random.choices([*weights], [*weights.values()], k=steps):
            step()
        self.backfill()


@pytest.mark.parametrize("seed", range(8))
def test_the_store_holds_the_last_version_of_every_file_ever_delivered(tmp_path, seed):
    history = History(tmp_path, seed)
    history.arrive()
    history.go_on(22)


@pytest.mark.parametrize("seed", [*range(3), 11, 27])
def test_so_does_one_that_was_first_written_without_copies(tmp_path, seed):
    """Seed 11 drops all that a file had of one day, and 27 corrects two files of other days."""
    history = History(tmp_path, seed)
    for step in (history.arrive, history.click) * 3:
        step()
    ingest(history.feed.days.settings, history.feed.store)
    history.go_on(14)


def day_of(hour):
    return hour // 24


def covered_days(old, new, new_counts):
    """The rule, for versions that are sets of hours. A half-written version has no say."""
    days = {day_of(hour) for hour in old}
    if new_counts and len({*map(day_of, old | new)}) == 1 and old & new and max(new) <= max(old):
        return days
    by_day = {day: [hour for hour in old if day_of(hour) == day] for day in days}
    return {day for day, hours in by_day.items() if {min(hours), max(hours)} <= new}


def standing(versions):
    later = []
    for old in reversed(versions):
        gone = {day for new, left in later for day in covered_days(old, new, bool(left))}
        later.append((old, {hour for hour in old if day_of(hour) not in gone}))
    return {hour for _, left in later for hour in left}


def next_version(chance, last):
    first, end, day = int(min(last)), int(max(last)) + 1, 24 * chance.randrange(4)

    def moved(start, stop):
        return {*range(max(first + start, 0), min(end + stop, 120))}

    deliveries = {
        "rolls": moved(24, 24),
        "rolls by hours": moved(chance.randint(1, 20), chance.randint(1, 20)),
        "shrinks": moved(chance.choice([5, 24]), 0),
        "is run for an earlier night": moved(-24, -24),
        "has a late row": moved(24, 24) | {day + 7.5},
        "has only a late row": {day + 9.5},
        "has a stray row": last | {0.5},
        "is corrected": {hour for hour in last if chance.random() < 0.8},
        "is half-written": {*sorted(last)[: chance.randint(1, 30)]},
        "is one day": {*range(day, day + 24)},
        "is three days": {*range(day, min(day + 72, 120))},
    }
    return chance.choice([*deliveries.values()]) or last


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_rewritten_files_follow_a_plain_model_of_the_rule(cli, tmp_path, seed, kind):
    chance, versions = random.Random(f"{seed} {kind}"), [{*range(24)}]
    export = Export(tmp_path, kind, every={hour / 2 for hour in range(240)})
    export.night(sorted(versions[0]))
    stored = export.stored()
    for _ in range(12):
        versions.append(next_version(chance, versions[-1]))
        export.put(sorted(versions[-1]))
        if chance.random() < 0.25:  # Only the sensor sees this version.
            export.feed.days.outdated()
            continue
        verdict, before, stored = export.night(), stored, export.stored()
        assert stored == standing(versions), [sorted(version) for version in versions]
        fell = Counter(map(day_of, before)) - Counter(map(day_of, stored))
        assert ("Stored days fell" in verdict.text) == bool(fell)

    export.feed.days.outdated()
    export.feed.archived(cli, "--restore")
    export.night()
    assert export.stored() == set().union(*versions)
