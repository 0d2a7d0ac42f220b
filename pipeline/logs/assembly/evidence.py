"""What sorting the log found: shards, rejects and counts. They add up over buckets."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.assembly.positions import require_counted_from_one
from pipeline.logs.assembly.rejects import Rejects
from pipeline.logs.assembly.shards import Draft
from pipeline.logs.assembly.tally import Tally
from pipeline.logs.assembly.unobserved import Unobserved
from pipeline.logs.drift import require_no_drift
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.strings import compact
from pipeline.store.store import UNDATED
from pipeline.warnings.notice import Notice

_SAMPLE_AUCTIONS = 100  # The auctions sampled from each file, to check for drift.
_SAMPLE_ROWS = 600_000
_SURELY_MATCHED = 20


@dataclass
class SortedRows:
    unobserved: Unobserved
    drafts: list[Draft] = field(default_factory=list)
    rejects: Rejects = field(default_factory=Rejects)
    capped: list[tuple[str, Path]] = field(default_factory=list)
    """Files of the rows that did not compete, each with its day."""
    tally: Tally = field(default_factory=Tally)
    replaced: set[Notice] = field(default_factory=set)
    """Notes on rows that a later export replaced."""
    zeros: Counter[str] = field(default_factory=Counter)
    """The signs that positions count from 0."""
    elsewhere: Counter[str] = field(default_factory=Counter)
    """Counts of the auctions and clicks that were read on days that are not wanted."""
    samples: list[pl.DataFrame] = field(default_factory=list)
    by_click_file: list[pl.DataFrame] = field(default_factory=list)

    def add(self, other: "SortedRows") -> None:
        self.unobserved.merge(other.unobserved)
        self.rejects.merge(other.rejects)
        self.tally.merge(other.tally)
        self.zeros.update(other.zeros)
        self.elsewhere.update(other.elsewhere)
        self.drafts += other.drafts
        self.capped += other.capped
        self.replaced |= other.replaced
        self.by_click_file += other.by_click_file
        self.samples += other.samples
        if sum(map(len, self.samples)) > 2 * _SAMPLE_ROWS:
            self.samples = [_merged(self.samples)]

    def counts(self, day: str) -> dict[str, int]:
        return dict(sorted((self.tally.by_day[day] | Counter(self.unobserved.counts(day))).items()))

    def require_sound(self, log: Reader, clicks: Reader) -> list[Notice]:
        """Raise if the logs must not be stored, and otherwise return any warnings."""
        total, given, notes = self.tally.total, log.given, sorted(self.replaced)
        # Rows with no usable time are all bad, so their share is of all that was read.
        basis = total + self.elsewhere if UNDATED in self.tally.by_day else total
        self.rejects.require_few(basis, given.max_rejected_share, self.tally)
        if self.samples:
            sample, names = _merged(self.samples), pl.Series([file.name for file in log.files])
            notes += require_no_drift(sample.with_columns(part=names.gather(sample["file"])), given)
        require_counted_from_one(self.zeros, log.files[0].name)
        has_auctions = total["auctions_read"] > total["rejected_auctions"]
        matched = total["matched_clicks"] + self.elsewhere["matched_clicks"]
        if has_auctions and total["unmatched_clicks"] and not matched:
            raise InputError(_no_click_matches(clicks.files[0].name))
        return notes + self._unmatched_files(clicks)

    def _unmatched_files(self, clicks: Reader) -> list[Notice]:
        if not self.by_click_file:
            return []
        files = pl.concat(self.by_click_file).group_by("file").sum().filter(matched=0).sort("file")
        notes = []
        for index, count, known, _ in files.iter_rows():
            # If its auctions are not known either, their file may be yet to come.
            if known >= _SURELY_MATCHED and not clicks.given.allow_drift:
                raise InputError(_no_click_matches(clicks.files[index].name))
            if count >= _SURELY_MATCHED:
                text = _no_click_matches(clicks.files[index].name)
                notes.append(Notice("clicks-missing", text, clicks=count))
        return notes


def sample_of_each_file(rows: pl.DataFrame) -> pl.DataFrame:
    """Each file's first auctions, which are a random few, as the rows are in order of hash."""
    auction, file = pl.col("auction_hash"), pl.col("file")
    is_new = auction.ne_missing(auction.shift()) | (file != file.shift())
    starts = rows.select(auction, file).filter(is_new).unique(maintain_order=True)
    firsts = starts.group_by(file).head(_SAMPLE_AUCTIONS)["auction_hash"]
    last = pl.lit(firsts.max(), pl.Int64)
    near = rows.head(rows.select(auction.search_sorted(last, "right")).item())
    return compact(near.filter(auction.is_in(firsts.implode())).head(_SAMPLE_ROWS))


def _merged(samples: Iterable[pl.DataFrame]) -> pl.DataFrame:
    rows = pl.concat(samples, how="diagonal").sort("auction_hash", maintain_order=True)
    return sample_of_each_file(rows)


def _no_click_matches(name: str) -> str:
    return (
        f"{name}: no click has the auction_id and ad_id of a row in the auction log. Check that "
        "the two logs cover the same days and spell their ids alike."
    )
