"""Sort a bucket of rows into whole auctions, rejects and counts."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from pipeline.logs.assembly import clicks as click_log
from pipeline.logs.assembly.auctions import FIRST_ROW, Assembly, in_order, require_small_auctions
from pipeline.logs.assembly.buckets import Bucket
from pipeline.logs.assembly.capped import without_capped
from pipeline.logs.assembly.evidence import SortedRows, sample_of_each_file
from pipeline.logs.assembly.impressions import repeated
from pipeline.logs.assembly.positions import signs_of_zero
from pipeline.logs.assembly.shards import write_drafts
from pipeline.logs.assembly.spill import by_hash
from pipeline.logs.assembly.tally import DAY_NAME, day_name, day_of
from pipeline.logs.assembly.unobserved import Unobserved
from pipeline.logs.assembly.winners import with_winners_placed
from pipeline.logs.parsing.reader import Reader
from pipeline.schema import CLICK_COUNT, CONVERSIONS, QUALIFIERS, only, with_all

ALWAYS = only("timestamp", "position", "clicked")


@dataclass(frozen=True)
class Sorter:
    """Sorts buckets into shards. It writes only to `scratch`, so any worker may sort any bucket."""

    log: Reader
    clicks: Reader
    days: Container[str] | None
    scratch: Path
    most_rows: int
    """A larger bucket is sorted in parts."""

    def no_evidence(self) -> SortedRows:
        is_unmeasured = "clicked" in self.log.columns and "clicked" in self.log.given.unobserved
        return SortedRows(Unobserved(empty_is_unmeasured=is_unmeasured))

    def sort(self, bucket: Bucket) -> SortedRows:
        evidence, check = self.no_evidence(), partial(require_small_auctions, files=self.log.files)
        parts = max(-(-len(bucket.hashes) // bucket.width), 2)
        for part in by_hash(
            bucket.batches(), self.scratch, self.most_rows, check, bucket.hashes, parts
        ):
            rows, clicks = self._in_order(part, evidence)
            del part
            if self.days is not None:
                rows, clicks = _wanted(rows, clicks, self.days, evidence)
            rows = self._assembled(rows, clicks, evidence)
            for piece in filter(len, self._kept(rows, evidence)):
                evidence.drafts += write_drafts(piece, self.log.kind, bucket.width, self.scratch)
        return evidence

    def _in_order(
        self, bucket: pl.DataFrame, evidence: SortedRows
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Split a bucket into sorted rows and clicks."""
        log, zone = self.log, self.log.given.time_zone
        rows, clicks = (
            reader.with_gaps_marked(reader.without_replaced(reader_rows, evidence.replaced))
            for reader, reader_rows in zip((log, self.clicks), _apart(bucket), strict=True)
        )
        if "shown" in log.filled:
            flagged = [index for index, file in enumerate(log.files) if "shown" in file.columns]
            rows = with_winners_placed(rows, flagged, flags_losers=log.flags_losers)
        rows = in_order(rows, zone)
        if len(clicks):
            firsts = rows.select(pl.col("auction_hash", "auction_id", "day").filter(FIRST_ROW))
            clicks = click_log.dated(clicks, firsts, day_of(zone))
        return rows, clicks

    def _assembled(
        self, rows: pl.DataFrame, clicks: pl.DataFrame, evidence: SortedRows
    ) -> pl.DataFrame:
        log, tally = self.log, evidence.tally
        rows, capped = without_capped(rows, tally, self.scratch, is_timed="timestamp" in log.filled)
        evidence.capped += capped
        rows, rejected = Assembly(log.files, log.given, tally).assemble(rows)
        tally.count("rejected_rows", rejected)
        tally.count("rejected_auctions", rejected.unique("auction"))
        evidence.rejects.add("auctions", rejected, log.files, self.scratch)
        if len(clicks):
            bad = clicks.drop_nulls("reason")
            tally.count("clicks_read", clicks)
            tally.count("rejected_clicks", bad)
            evidence.rejects.add("clicks", bad, self.clicks.files, self.scratch)
            good = clicks.filter(pl.col("reason").is_null())
            rows, by_file = click_log.with_clicks(rows, good, rejected, tally)
            evidence.by_click_file.append(by_file)
        has_clicks = bool("clicked" in log.filled or self.clicks.files)
        rows = evidence.unobserved.add(rows, has_clicks=has_clicks)
        if log.given.first_position is None:
            evidence.zeros.update(signs_of_zero(rows))
        if len(log.files) > 1 and len(rows):
            evidence.samples.append(sample_of_each_file(rows))
        return rows

    def _kept(self, rows: pl.DataFrame, evidence: SortedRows) -> Iterator[pl.DataFrame]:
        joined = only(*(name for name in CONVERSIONS if name in self.clicks.columns))
        names = [n for n in self.log.columns | ALWAYS | joined if n not in QUALIFIERS | CLICK_COUNT]
        rows = with_all(rows, joined).with_columns(timestamp=rows["start"])
        if is_counted := "impressions" in self.log.filled:
            several = rows.filter(pl.col("impressions") > 1).unique("auction")
            evidence.tally.count("counted_auctions", several)
            names = list(dict.fromkeys([*names, "weight"]))
        for piece in repeated(rows) if is_counted else [rows]:
            yield piece.select(*names, "auction_hash", "day")


def _apart(bucket: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Split a bucket into log rows and clicks, without copying if the clicks come last."""
    is_click = bucket["is_click"]
    rows = len(bucket) - int(is_click.sum())
    if is_click.head(rows).any():
        return bucket.filter(~is_click), bucket.filter(is_click)
    return bucket.head(rows), bucket.slice(rows)


def _wanted(
    rows: pl.DataFrame, clicks: pl.DataFrame, days: Container[str], evidence: SortedRows
) -> tuple[pl.DataFrame, pl.DataFrame]:
    present = {
        day_name(day) for part in (rows, clicks) if len(part) for day in part["day"].unique()
    }
    if all(day in days for day in present):
        return rows, clicks
    is_wanted = DAY_NAME.is_in([day for day in present if day in days])
    evidence.elsewhere["auctions_read"] += rows.select((FIRST_ROW & ~is_wanted).sum()).item()
    if len(clicks):
        others, clicks = clicks.filter(~is_wanted), clicks.filter(is_wanted)
        evidence.elsewhere.update(
            clicks_read=len(others), matched_clicks=others["is_known"].count()
        )
    return rows.filter(is_wanted), clicks
