"""Replay scenarios over the whole log, and say how sure their lifts are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self, TypeVar

import numpy as np
import polars as pl

from estimators.decision import lifts
from estimators.shards import Shards
from pipeline.evaluation import uncertainty
from pipeline.evaluation.budgets import Budgets, in_time_order
from pipeline.evaluation.market import FittedMarket, ReplayBatch, Scenario
from pipeline.fitted.log import LogSummary
from pipeline.study.batch import GROUPS, Batch
from pipeline.study.step import Study
from replay import Allocation, outcomes
from replay.arrays import Floats
from replay.bidding.budgets import within_budgets
from replay.outcomes import by_metric

LIFT_METRICS = ("revenue", "clicks", "welfare")
"""The metrics whose lifts are reported."""

T = TypeVar("T")


@dataclass(frozen=True)
class Evaluator:
    """Replays scenarios on a study's log. The first scenario is the baseline of every lift."""

    study: Study
    log: LogSummary
    market: FittedMarket
    budgets: Budgets | None

    def half(self, part: Literal["selection", "holdout"]) -> Self:
        """Evaluate on half of the auctions, with the click model that was fitted to them alone."""
        return self.with_market(part=part)

    def with_market(self, **changes: object) -> Self:
        return replace(self, market=replace(self.market, **changes))  # type: ignore[arg-type]

    def replay_batches(self, also: Sequence[str] = ()) -> Shards[ReplayBatch]:
        market = self.market
        return self.log.batches(self.study, also=also).then(
            lambda batch: market.replay_batch(_part(batch, market.part))
        )

    def pages(
        self,
        scenarios: Sequence[Scenario],
        summarise: Callable[[ReplayBatch, Allocation], T],
        also: Sequence[str] = (),
    ) -> Iterator[list[T]]:
        """Yield, for each piece of the log, a summary of each scenario's pages.

        With budgets the pieces are of the whole log, even for a half, as both halves spend them.
        """
        if not self.budgets:
            return self.replay_batches(also).map(
                lambda piece: [summarise(piece, piece.page(s)) for s in scenarios]
            )
        also = [*also, "timestamp", "auction_id"]
        days = [(day, self.log.batches(self.study, [day], also)) for day in self.log.days]
        by_day = self.study.mapper(
            partial(_budgeted_day, self.market, self.budgets, scenarios, summarise), days
        )
        return (piece for pieces in by_day for piece in pieces)

    def by_group(self, scenarios: Sequence[Scenario]) -> Floats:
        """Return the (metric × group × scenario) totals, over random groups of auctions."""
        if not self.budgets:
            return sum(
                self.replay_batches().map(
                    lambda piece: piece.totals(scenarios, piece.batch.group, GROUPS)
                ),
                np.zeros(()),
            )

        def tally(replay_batch: ReplayBatch, page: Allocation) -> Floats:
            return outcomes.tally(
                replay_batch.auctions, replay_batch.users, page, replay_batch.batch.group, GROUPS
            )

        sums = sum(
            (np.stack(piece, axis=2) for piece in self.pages(scenarios, tally)), np.zeros(())
        )
        by_metric(sums)["highest_revenue"][:] = np.nan  # It is not known under budgets.
        in_selection = np.arange(GROUPS) < GROUPS // 2
        return (
            sums
            if self.market.part == "all"
            else sums[:, in_selection == (self.market.part == "selection")]
        )

    def lifts(self, scenarios: Sequence[Scenario]) -> pl.DataFrame:
        """Return a row of lifts for each scenario, over the first."""
        lift = by_metric(lifts.lift(self.by_group(scenarios).sum(1)))
        return pl.DataFrame({f"{metric}_lift": lift[metric] for metric in LIFT_METRICS}).fill_nan(
            None
        )

    def measure(self, scenarios: Sequence[Scenario]) -> pl.DataFrame:
        """Return totals, and lifts over the first scenario with their 95% intervals."""
        by_group, sample = self.by_group(scenarios), self.log.sample
        totals = by_group.sum(1)
        variance = lifts.traffic_variance(by_group)
        if not np.isnan(variance).all():
            variance += uncertainty.model_variance(
                self.market, sample, scenarios, self.study.settings.study.seed
            )
        columns = by_metric(totals)
        lift, margin = by_metric(lifts.lift(totals)), by_metric(lifts.Z * np.sqrt(variance))
        for metric in LIFT_METRICS:
            columns |= {
                f"{metric}_lift": lift[metric],
                f"{metric}_lift_low": lift[metric] - margin[metric],
                f"{metric}_lift_high": lift[metric] + margin[metric],
            }
        columns["rare_click_share"] = uncertainty.rare_click_share(
            self.market, self.log, sample, scenarios
        )
        return pl.DataFrame(columns).fill_nan(None)


def _part(batch: Batch, part: str) -> Batch:
    return (
        batch
        if part == "all"
        else Batch(batch.rows.filter(batch.in_selection == (part == "selection")))
    )


def _budgeted_day(
    market: FittedMarket,
    budgets: Budgets,
    scenarios: Sequence[Scenario],
    summarise: Callable[[ReplayBatch, Allocation], T],
    day: tuple[str, Shards[Batch]],
) -> list[list[T]]:
    left, pieces = [budgets.on(day[0]) for _ in scenarios], []
    for replay_batch in map(market.replay_batch, in_time_order(day[1])):
        account = budgets.account[replay_batch.batch.ad]
        pages = (
            within_budgets(
                replay_batch.auctions_for(scenario),
                replay_batch.users,
                partial(market.run, scenario),
                account,
                its_left,
            )
            for scenario, its_left in zip(scenarios, left, strict=True)
        )
        pieces.append([summarise(replay_batch, page) for page in pages])
    return pieces
