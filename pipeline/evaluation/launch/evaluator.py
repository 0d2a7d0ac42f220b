"""Replay counterfactuals over the whole log, and put confidence intervals on their lifts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from operator import attrgetter
from typing import Literal, Self, TypeVar

import numpy as np
import polars as pl

from estimators.decision import lifts
from estimators.shards import Mapper, Shards
from estimators.values.limits import Side
from pipeline.config.document import StudySettings
from pipeline.evaluation.launch import uncertainty
from pipeline.evaluation.launch.hard_caps import CappedDay, GroupOf, LoggedDay, is_capped
from pipeline.evaluation.launch.memo import Memo
from pipeline.evaluation.launch.uncertainty import Segments
from pipeline.fits.budgets import Budgets
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import (
    CONVERSION_METRICS,
    LIFT_METRICS,
    Counterfactual,
    FittedMarket,
    Outcome,
    ReplayBatch,
)
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.values.stored import Bound
from pipeline.passes.batch import GROUPS, Batch
from replay.arrays import Floats, Ints
from replay.outcomes import METRICS, by_metric

_BOUNDS: dict[Side, Bound] = {"low": "value_low", "estimate": "value", "high": "value_high"}

T = TypeVar("T")


@dataclass(frozen=True)
class Evaluator:
    """Replays counterfactuals on the stored log. The first one is the baseline of every lift."""

    fits: Fits
    settings: StudySettings
    market: FittedMarket
    memo: Memo
    recent_runs: Memo = field(default_factory=Memo)
    """The last few settled markets of these policies."""

    @property
    def log(self) -> LogSummary:
        return self.fits.log

    @property
    def budgets(self) -> Budgets | None:
        return self.fits.budgets

    @property
    def mapper(self) -> Mapper:
        return self.fits.stored.mapper

    @property
    def assumptions(self) -> tuple[str, str, str | None]:
        """The half of the log, the bound on values and the world, as a key for the memo."""
        world = self.market.world
        return self.market.part, self.market.bound, world.name if world else None

    @property
    def metrics(self) -> tuple[str, ...]:
        """The metrics whose lifts are reported."""
        return (*LIFT_METRICS, *self.market.conversions.metrics)

    def half(self, part: Literal["selection", "holdout"]) -> Self:
        """Evaluate on half of the auctions, with the models that were fitted to them alone."""
        return self.with_market(part=part)

    def in_world(self, name: str | None = None, side: Side = "estimate") -> Self:
        """Evaluate in a world (an assumption about bidders' strategies), by default the first.

        The first world gives the point estimates.

        A `side` puts every value at that bound, and reads every doubtful limit the same way.
        """
        world = self.memo.kept(("world", name, side), lambda: self.fits.world(name, side))
        return self.with_market(world=world, bound=_BOUNDS[side])

    def with_market(self, **changes: object) -> Self:
        return replace(self, market=replace(self.market, **changes))  # type: ignore[arg-type]

    def batches(self, days: Sequence[str] | None = None, also: Sequence[str] = ()) -> Shards[Batch]:
        return self.log.batches(self.fits.stored, days, [*self.market.stored, *also])

    def logged_day(self, day: str, also: Sequence[str] = ()) -> LoggedDay:
        timed = self.batches([day], [*also, "timestamp", "auction_id"])
        return LoggedDay.of(self.log, day, self.batches([day]), timed, self.fits.stored.cache)

    def replay_batches(self, also: Sequence[str] = ()) -> Shards[ReplayBatch]:
        market = self.market
        return self.batches(also=also).then(
            lambda batch: market.replay_batch(_part(batch, market.part))
        )

    def outcomes(
        self,
        counterfactuals: Sequence[Counterfactual],
        summarise: Callable[[ReplayBatch, Outcome], T],
        also: Sequence[str] = (),
    ) -> Iterator[list[T]]:
        """Yield, for each piece of the log, a summary of each counterfactual's outcome.

        With budgets the pieces are of the whole log, even for a half, as both halves spend them.
        """
        if not (self.budgets and any(map(is_capped, counterfactuals))):
            return self.replay_batches(also).map(
                lambda piece: [summarise(piece, piece.outcome(s)) for s in counterfactuals]
            )
        by_day = self.capped_days(lambda day: day.outcomes(counterfactuals, summarise), also)
        return (piece for pieces in by_day for piece in pieces)

    def capped_days(
        self, function: Callable[[CappedDay], T], also: Sequence[str] = ()
    ) -> Iterator[T]:
        """Run a function on each day under its budgets, in parallel."""
        market, budgets = self.market, self.budgets
        assert budgets is not None
        days = [self.logged_day(day, also) for day in self.log.days]
        return self.mapper(lambda day: function(CappedDay(market, budgets, day)), days)

    def in_own_half(self, group_of: GroupOf, groups: int) -> GroupOf:
        """Wrap `group_of` so that auctions outside this half go in the extra group `groups`.

        Those auctions are replayed only because they spend the same budgets.
        """
        if (part := self.market.part) == "all":
            return group_of
        return lambda batch: np.where(
            batch.selects == (part == "selection"), group_of(batch), groups
        )

    def totals(
        self, counterfactuals: Sequence[Counterfactual], group_of: GroupOf, groups: int
    ) -> Floats:
        """Return the (metric × group × counterfactual) totals, over these groups of auctions.

        Auctions in the extra group `groups` are left out.
        """
        has_caps = np.array([bool(self.budgets) and is_capped(s) for s in counterfactuals])
        sums = np.zeros((len(METRICS), groups, len(counterfactuals)))
        if plain := list(compress(counterfactuals, ~has_caps)):
            market = self.market

            def of_shard(batch: Batch) -> Floats:
                batch = Segments(group_of, groups).among(_part(batch, market.part))
                return market.replay_batch(batch).totals(plain, group_of(batch), groups)

            sums[..., ~has_caps] = sum(self.batches().map(of_shard))
        if capped := list(compress(counterfactuals, has_caps)):
            own = self.in_own_half(group_of, groups)
            days = self.capped_days(lambda day: day.totals(capped, own, groups + 1)[:, :groups])
            sums[..., has_caps] = sum(days)
        return sums

    def by_group(self, counterfactuals: Sequence[Counterfactual]) -> Floats:
        """Return the (metric × group × counterfactual) totals, over random groups of auctions."""
        return self.totals(counterfactuals, attrgetter("group"), GROUPS)

    def lifts(self, counterfactuals: Sequence[Counterfactual]) -> pl.DataFrame:
        """Return a row of lifts for each counterfactual, over the first."""
        lift = by_metric(lifts.lift(self.by_group(counterfactuals).sum(1)))
        return pl.DataFrame({f"{name}_lift": lift[name] for name in self.metrics}).fill_nan(None)

    def measure(self, counterfactuals: Sequence[Counterfactual]) -> pl.DataFrame:
        """Return totals, and lifts over the first counterfactual with their 95% intervals."""
        return self.measure_placements(counterfactuals)[0]

    def measure_placements(
        self, counterfactuals: Sequence[Counterfactual]
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the table of `measure`, and its rows by `placement` if there are several."""
        table, *others = self.measure_segments(counterfactuals, Segments.placements(self.log))
        overlap = uncertainty.overlap(self.market, self.log, counterfactuals)
        by_placement = [
            rows.with_columns(
                placement=pl.lit(placement.name), counterfactual=pl.int_range(pl.len())
            )
            for rows, placement in zip(others, self.log.placements, strict=False)
        ]
        return (
            table.hstack(pl.DataFrame(overlap, nan_to_null=True)),
            pl.concat(by_placement or [pl.DataFrame()]),
        )

    def measure_segments(
        self, counterfactuals: Sequence[Counterfactual], segments: Segments
    ) -> list[pl.DataFrame]:
        """Return a table of lifts for all the segments, and then for each if there are several."""
        market, groups = self.market, segments.count * GROUPS

        def group_of(batch: Batch) -> Ints:
            return np.asarray(np.minimum(batch.group + GROUPS * segments.of(batch), groups))

        by_segment = np.split(
            self.totals(counterfactuals, group_of, groups), segments.count, axis=1
        )
        by_group = uncertainty.with_whole(np.stack(by_segment), axis=0)
        variances = np.stack(list(map(lifts.traffic_variance, by_group)), axis=1)
        of_traffic, shifts = variances.copy(), np.zeros((2, *variances.shape))
        if not np.isnan(variances).all():
            sample, seed = segments.among(self.log.sample), self.settings.seed
            variances += uncertainty.model_variance(
                market, sample, counterfactuals, seed, segments, self.memo
            )
            shifts += uncertainty.further_slot_shifts(market, self.log, counterfactuals, segments)
        of_traffic /= np.maximum(variances, 1e-300)
        ends = shifts + np.multiply.outer([-lifts.Z, lifts.Z], np.sqrt(variances))
        return [
            self._table(group_totals.sum(1), ends[:, :, n], of_traffic[:, n])
            for n, group_totals in enumerate(by_group)
        ]

    def _table(self, totals: Floats, ends: Floats, traffic_share: Floats) -> pl.DataFrame:
        """`ends` is (2 × metric × counterfactual): how far each interval reaches down and up."""
        columns = {
            name: total
            for name, total in by_metric(totals).items()
            if name in self.metrics or name not in CONVERSION_METRICS
        }
        lift, down, up = map(by_metric, (lifts.lift(totals), *ends))
        for metric in self.metrics:
            columns |= {
                f"{metric}_lift": lift[metric],
                f"{metric}_lift_low": lift[metric] + down[metric],
                f"{metric}_lift_high": lift[metric] + up[metric],
                f"{metric}_traffic_share": by_metric(traffic_share)[metric],
            }
        return pl.DataFrame(columns).fill_nan(None)


def numbered(by_placement: pl.DataFrame, numbers: Sequence[int], bidders: str) -> pl.DataFrame:
    """Give rows of `measure_placements` the numbers of their policies."""
    if by_placement.is_empty():
        return by_placement
    number = pl.Series("number", numbers).gather(by_placement["counterfactual"])
    return by_placement.drop("counterfactual").with_columns(number, bidders=pl.lit(bidders))


def _part(batch: Batch, part: str) -> Batch:
    if part == "all":
        return batch
    return batch.where(batch.selects == (part == "selection"))
