"""Sort buckets of rows into each day's auctions, rejects and counts."""

from collections import Counter
from collections.abc import Container
from pathlib import Path

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.assembly import clicks as click_log
from pipeline.logs.assembly.auctions import FIRST_ROW, Assembly, in_order
from pipeline.logs.assembly.impressions import repeated
from pipeline.logs.assembly.positions import require_counted_from_one, signs_of_zero
from pipeline.logs.assembly.rejects import Rejects
from pipeline.logs.assembly.spill import Spill
from pipeline.logs.assembly.tally import DAY_NAME, Tally, day_name, day_of
from pipeline.logs.assembly.unobserved import Unobserved
from pipeline.logs.assembly.winners import with_winners_placed
from pipeline.logs.drift import require_no_drift
from pipeline.logs.parsing.reader import Reader
from pipeline.schema import CLICK_COUNT, CONVERSIONS, QUALIFIERS, only, with_all
from pipeline.store.store import UNDATED

ALWAYS = only("timestamp", "position", "clicked")

_SAMPLE_AUCTIONS = 100  # Of each file.
_SAMPLE_ROWS = 2_000_000
_SURELY_MATCHED = 20


class Sorter:
    def __init__(
        self, log: Reader, clicks: Reader, days: Container[str] | None, scratch: Path
    ) -> None:
        self.log, self.clicks, self.days, self.given = log, clicks, days, log.given
        if "impressions" in log.columns and clicks.files:
            raise InputError(
                "A click log cannot say which of an auction's impressions a click was on. Count "
                "the clicks in the auction log, as clicked."
            )
        self.auctions, self.rejects, self.tally = (
            Spill(scratch, day_name),
            Rejects(scratch),
            Tally(),
        )
        is_unmeasured = "clicked" in log.columns and "clicked" in self.given.unobserved
        self.unobserved = Unobserved(empty_is_unmeasured=is_unmeasured)
        self.notes: list[str] = []
        self._zeros, self._elsewhere = Counter[str](), Counter[str]()
        """The signs that positions count from 0, and what was read of the days not wanted."""
        self._samples: list[pl.DataFrame] = []
        self._unsampled = set(range(len(log.files)))
        self._by_click_file: list[pl.DataFrame] = []

    def in_order(self, bucket: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Split a bucket into sorted rows and clicks. It counts nothing, so it may run early."""
        log, zone = self.log, self.given.time_zone
        rows = log.with_gaps_marked(log.without_replaced(bucket.filter(~pl.col("is_click"))))
        if "shown" in log.filled:
            flagged = [index for index, file in enumerate(log.files) if "shown" in file.columns]
            rows = with_winners_placed(rows, flagged, flags_losers=log.flags_losers)
        rows = in_order(rows, zone)
        clicks = self.clicks.with_gaps_marked(
            self.clicks.without_replaced(bucket.filter("is_click"))
        )
        if len(clicks):
            clicks = click_log.dated(clicks, rows.filter(FIRST_ROW), day_of(zone))
        return rows, clicks

    def add(self, rows: pl.DataFrame, clicks: pl.DataFrame) -> None:
        tally = self.tally
        if self.days is not None:
            rows, clicks = self._wanted(rows, clicks, self.days)

        rows, rejected = Assembly(self.log.files, self.given, tally).assemble(rows)
        tally.count("rejected_rows", rejected)
        tally.count("rejected_auctions", rejected.unique("auction"))
        self.rejects.add("auctions", rejected, self.log.files)
        if len(clicks):
            bad = clicks.drop_nulls("reason")
            tally.count("clicks_read", clicks)
            tally.count("rejected_clicks", bad)
            self.rejects.add("clicks", bad, self.clicks.files)
            good = clicks.filter(pl.col("reason").is_null())
            rows, by_file = click_log.with_clicks(rows, good, rejected, tally)
            self._by_click_file.append(by_file)
        has_clicks = bool("clicked" in self.log.filled or self.clicks.files)
        rows = self.unobserved.add(rows, has_clicks=has_clicks)
        if self.given.first_position is None:
            self._zeros.update(signs_of_zero(rows))
        self._sample(rows)
        self._keep(rows)

    def counts(self, day: str) -> dict[str, int]:
        return self.tally.by_day[day] | Counter(self.unobserved.counts(day))

    def require_sound(self) -> None:
        total = self.tally.total
        # Rows with no usable time are all bad, so their share is of all that was read.
        basis = total + self._elsewhere if UNDATED in self.tally.by_day else total
        self.rejects.require_few(basis, self.given.max_rejected_share, self.tally)
        if self._samples:
            self.notes += require_no_drift(pl.concat(self._samples, how="diagonal"), self.given)
        require_counted_from_one(self._zeros, self.log.files[0].name)
        has_auctions = total["auctions_read"] > total["rejected_auctions"]
        matched = total["matched_clicks"] + self._elsewhere["matched_clicks"]
        if has_auctions and total["unmatched_clicks"] and not matched:
            raise self._no_click_matches(0)
        if self._by_click_file:
            self._check_each_click_file()

    def _check_each_click_file(self) -> None:
        files = pl.concat(self._by_click_file).group_by("file").sum().filter(matched=0).sort("file")
        for index, clicks, known, _ in files.iter_rows():
            # If its auctions are not known either, their file may be yet to come.
            if known >= _SURELY_MATCHED and not self.given.allow_drift:
                raise self._no_click_matches(index)
            if clicks >= _SURELY_MATCHED:
                self.notes.append(str(self._no_click_matches(index)))

    def _no_click_matches(self, index: int) -> InputError:
        return InputError(
            f"{self.clicks.files[index].name}: no click has the auction_id and ad_id of a row in "
            "the auction log. Check that the two logs cover the same days and spell their ids "
            "alike."
        )

    def _keep(self, rows: pl.DataFrame) -> None:
        joined = only(*(name for name in CONVERSIONS if name in self.clicks.columns))
        names = [n for n in self.log.columns | ALWAYS | joined if n not in QUALIFIERS | CLICK_COUNT]
        pieces = [with_all(rows, joined).with_columns(timestamp=rows["start"])]
        if "impressions" in self.log.filled:
            self.tally.count(
                "counted_auctions", rows.filter(pl.col("impressions") > 1).unique("auction")
            )
            names = list(dict.fromkeys([*names, "weight"]))
        for piece in repeated(pieces[0]) if "impressions" in self.log.filled else pieces:
            self.auctions.add(piece.select(*names, "auction_hash", "day"), pl.col("day"))

    def _sample(self, rows: pl.DataFrame) -> None:
        """Keep each file's first auctions, which are a random few, as they come in hash order."""
        if (
            len(self.log.files) < 2
            or not self._unsampled
            or sum(map(len, self._samples)) > _SAMPLE_ROWS
        ):
            return
        starts = rows.select("auction", "file").filter(pl.col("file").is_in(self._unsampled))
        starts = starts.filter(FIRST_ROW | (pl.col("file") != pl.col("file").shift()))
        firsts = starts.unique(maintain_order=True).group_by("file").head(_SAMPLE_AUCTIONS)
        self._unsampled -= {*firsts.group_by("file").len().filter(len=_SAMPLE_AUCTIONS)["file"]}
        names = pl.Series([file.name for file in self.log.files])
        sample = rows.filter(pl.col("auction").is_in(firsts["auction"].implode()))
        self._samples.append(sample.with_columns(part=names.gather(sample["file"])))

    def _wanted(
        self, rows: pl.DataFrame, clicks: pl.DataFrame, days: Container[str]
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        present = {
            day_name(day) for part in (rows, clicks) if len(part) for day in part["day"].unique()
        }
        is_wanted = DAY_NAME.is_in([day for day in present if day in days])
        self._elsewhere["auctions_read"] += rows.select((FIRST_ROW & ~is_wanted).sum()).item()
        if len(clicks):
            others, clicks = clicks.filter(~is_wanted), clicks.filter(is_wanted)
            self._elsewhere.update(
                clicks_read=len(others), matched_clicks=others["is_known"].count()
            )
        return rows.filter(is_wanted), clicks
