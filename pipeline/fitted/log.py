"""What the log holds: its ads, which columns it fills, and a sample of its auctions."""

from collections.abc import Collection, Sequence
from pathlib import Path

from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.schema import their_name
from pipeline.store.store import Provenance
from pipeline.study.batch import AD, Batch
from pipeline.study.numbering import Numbering
from pipeline.study.result import Figures, Result, Table
from pipeline.study.step import Study

_ALWAYS = ("auction_hash", "position", "clicked")
_IDS = ("auction_id", "timestamp", "advertiser_id", *AD)


class LogSummary(Result):
    """What a log holds. The table has a row for each ad, in the order of keyword and id."""

    auctions: int
    rows: int
    days: list[str]
    clicks_by_day: list[int]
    shown_by_day: list[int]
    columns: list[str]
    """The optional columns that say something."""
    extras: list[str]
    deepest_position: int
    highest_quality: float
    mean_weight: float
    source: Provenance
    rejects: Table
    """The first of the rejected rows. The store has them all."""
    markets: Table
    """Each keyword's number of `auctions`."""
    sample_rows: Table

    def has(self, column: str) -> bool:
        return column in self.columns

    def figures(self) -> Figures:
        return {
            "auctions": self.auctions,
            "rows": self.rows,
            "ads": len(self.table),
            "days": len(self.days),
        }

    @property
    def sample(self) -> Batch:
        """Up to 20,000 auctions in random order, the same ones however the log is stored."""
        return Batch(self.sample_rows)

    def require(self, columns: Collection[str]) -> None:
        """Raise unless the stored days have these extra columns."""
        if missing := [name for name in columns if name not in self.extras]:
            raise InputError(
                f"The column {their_name(missing[0])!r} was not kept when the logs were "
                "read. List it under keep in [input], put back any archived files, and read every "
                "day again."
            )

    def batches(
        self, study: Study, days: Collection[str] | None = None, also: Sequence[str] = ()
    ) -> Shards[Batch]:
        """Every shard with its numbers, and with the ids and times that are named in `also`."""
        numbers = [name for name in self.columns if name not in _IDS]
        columns = list(dict.fromkeys([*_ALWAYS, *numbers, *self.extras, *also]))
        load = Numbering(
            self.table.select(*AD, "ad", "advertiser"),
            self.days,
            columns,
            None if also else study.cache,
        )
        return Shards(shard_paths(study, days), load, study.mapper)


def shard_paths(study: Study, days: Collection[str] | None = None) -> list[Path]:
    chosen = (day for day in study.days if days is None or day.day in days)
    return [path for day in chosen for path in study.store.shards(day)]
