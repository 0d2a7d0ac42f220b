"""What the log holds: its ads, which columns it fills, and a sample of its auctions."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import polars as pl
from pydantic import field_validator

from estimators.shards import Shards
from pipeline.config import Settings
from pipeline.errors import InputError, suggest
from pipeline.fits.log.unlogged_caps import Counted
from pipeline.passes.batch import AD, Batch
from pipeline.passes.numbering import IdNumbers, Numbering
from pipeline.passes.result import Figures, Record, Result, Table
from pipeline.passes.stored_log import StoredLog
from pipeline.schema import their_name
from pipeline.store.store import Provenance
from replay.arrays import Ints
from replay.units import Unit

_ALWAYS = ("auction_hash", "position", "clicked")
_IDS = ("auction_id", "timestamp", "advertiser_id", "campaign_id", "placement", "bid_unit", *AD)


class PlacementSummary(Record):
    """What the log holds of one kind of page."""

    name: str
    auctions: int
    rows: int
    shown: int
    deepest_position: int
    columns: list[str]
    """The optional columns that its rows fill."""

    def has(self, column: str) -> bool:
        return column in self.columns

    @property
    def label(self) -> str:
        return self.name or "(none)"


class LogSummary(Result):
    """What a log holds. The table has a row for each ad, in the order of keyword and id."""

    auctions: int
    rows: int
    days: list[str]
    clicks_by_day: list[int]
    shown_by_day: list[int]
    columns: list[str]
    """The optional columns that at least one row fills."""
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
    named_placements: list[PlacementSummary] = []
    campaigns: Table = pl.DataFrame(schema={"campaign_id": pl.String, "rows": pl.Int64})
    """Each `campaign_id` in order, with its number of `rows`."""
    bid_units: list[Unit] = ["click"]
    """The bid units that occur in the log, the commonest first."""
    default_unit: Unit = "click"
    reserve_unit: Unit = "click"
    slots_as_shown: bool = False
    unlogged_caps: list[Counted] = []
    partial_days: dict[str, float] = {}
    """The logged share of the first or last day, by date, if that day is clearly incomplete."""

    @field_validator("table")
    @classmethod
    def _with_newer_columns(cls, ads: pl.DataFrame) -> pl.DataFrame:
        """Add the columns for campaigns and bid units to a stored table that lacks them."""
        if "bid_unit" in ads:
            return ads
        return ads.with_columns(
            campaign_id=pl.lit(None, pl.String), bid_unit=pl.lit("click"), bid_per_click="bid"
        )

    @property
    def placements(self) -> list[PlacementSummary]:
        """The kinds of page, the busiest first. A log that names none has one, with no name."""
        return self.named_placements or [
            PlacementSummary(
                name="",
                auctions=self.auctions,
                rows=self.rows,
                shown=sum(self.shown_by_day),
                deepest_position=self.deepest_position,
                columns=self.columns,
            )
        ]

    @property
    def has_placements(self) -> bool:
        return len(self.named_placements) > 1

    @property
    def duration(self) -> float:
        """How many days of traffic the log holds."""
        return sum(self.partial_days.get(day, 1.0) for day in self.days)

    @property
    def has_units(self) -> bool:
        return self.bid_units != ["click"]

    @property
    def all_per_impression(self) -> bool:
        return {*self.bid_units} <= {"impression", "thousand"}

    @property
    def has_conversions(self) -> bool:
        return any(map(self.has, ("conversion_rate", "converted", "conversion_value")))

    @property
    def kept(self) -> list[str]:
        """The log's own names for the extra columns that every day has."""
        return [name for name in map(their_name, self.extras) if name]

    @property
    def quality_name(self) -> str:
        return self.source.reading.get("quality") or "quality"

    @property
    def has_charges(self) -> bool:
        """Whether the log says what was paid: prices, and clicks unless impressions are charged."""
        return self.has("price") and (self.has("clicked") or self.all_per_impression)

    @property
    def bidders(self) -> int:
        """How many numbers `Batch.bidder` can take: the campaigns, then any ads that bid alone."""
        all_in_campaigns = self.campaigns["rows"].sum() == self.rows
        return len(self.campaigns) + len(self.table) * (not all_in_campaigns)

    @cached_property
    def bidder_of_ad(self) -> Ints:
        """Each ad's bidder. An ad that is in several campaigns gets the first."""
        campaign = pl.col("campaign_id").cast(pl.Enum(self.campaigns["campaign_id"])).to_physical()
        alone = len(self.campaigns) + pl.col("ad")
        return self.table.select(pl.coalesce(campaign.cast(pl.Int64), alone)).to_series().to_numpy()

    @cached_property
    def advertiser_of_bidder(self) -> Ints:
        """Each bidder's `advertiser` number. A campaign goes with the advertiser of its last ad."""
        by_ad = self.table["advertiser"].to_numpy()
        numbers = np.append(np.zeros(len(self.campaigns), np.int64), by_ad)[: self.bidders]
        numbers[self.bidder_of_ad] = by_ad
        return numbers

    @property
    def numbers(self) -> IdNumbers:
        return IdNumbers(
            self.table.select(*AD, "ad", "advertiser"),
            self.campaigns["campaign_id"].to_list(),
            [placement.name for placement in self.placements],
            self.default_unit if self.has_units else None,
            self.slots_as_shown,
        )

    def require_placements(self, names: Collection[str], where: str) -> None:
        """Raise unless the log has all the placements that the config names at `where`."""
        known = [placement.name for placement in self.named_placements]
        for name in names:
            if not known:
                raise InputError(
                    f"{where} names the placement {name!r}, but the log has no placement column. "
                    'Add one, or name yours with placement = "..." under [columns].'
                )
            if name not in known:
                raise InputError(
                    f"{where}: the log has no placement {name!r}. {suggest(name, known)}"
                )

    def has(self, column: str) -> bool:
        return column in self.columns

    def is_simulated(self, settings: Settings) -> bool:
        """Whether the config or the files themselves say that the log is simulated."""
        return settings.input.simulated or self.source.simulated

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

    def batches(
        self, stored: StoredLog, days: Collection[str] | None = None, also: Sequence[str] = ()
    ) -> Shards[Batch]:
        """Return the shards as batches, with numbers in place of ids.

        `also` names any ids, times or extra columns to load as well.
        """
        numbers = [name for name in self.columns if name not in _IDS]
        columns = list(dict.fromkeys([*_ALWAYS, *numbers]))
        load = Numbering(self.numbers, self.days, columns, stored.cache, also)
        return Shards(stored.shards(days), load, stored.mapper)
