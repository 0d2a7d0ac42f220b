"""Replay scenarios over the whole log, and say how sure their lifts are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, Self, TypeVar

import numpy as np
import polars as pl

from estimators.decision import lifts
from estimators.shards import Shards
from pipeline.evaluation import uncertainty
from pipeline.evaluation.budgets import Budgets, in_time_order
from pipeline.evaluation.market import FittedMarket, Outcome, ReplayBatch, Scenario
from pipeline.fitted.log import LogSummary
from pipeline.store.store import UNDATED
from pipeline.study.batch import GROUPS, Batch
from pipeline.study.step import Study
from replay.arrays import Bools, Floats, Ints
from replay.bidding.budgets import within_budgets
from replay.outcomes import METRICS, by_metric

LIFT_METRICS = ("revenue", "clicks", "welfare")
"""The metrics whose lifts are reported for every log."""
CONVERSION_METRICS = ("conversions", "sales")
"""Those that are reported too where the log allows."""

T = TypeVar("T")


@dataclass(frozen=True)
class Evaluator:
    """Replays scenarios on a study's log. The first scenario is the baseline of every lift."""

    study: Study
    log: LogSummary
    market: FittedMarket
    budgets: Budgets | None

    @property
    def metrics(self) -> tuple[str, ...]:
        """The metrics whose lifts are reported."""
        return (*LIFT_METRICS, *self.market.conversions.metrics)

    def half(self, part: Literal["selection", "holdout"]) -> Self:
        """Evaluate on half of the auctions, with the models that were fitted to them alone."""
        return self.with_market(part=part)

    def with_market(self, **changes: object) -> Self:
        return replace(self, market=replace(self.market, **changes))  # type: ignore[arg-type]

    def replay_batches(self, also: Sequence[str] = ()) -> Shards[ReplayBatch]:
        market = self.market
        return self.log.batches(self.study, also=also).then(
            lambda batch: market.replay_batch(_part(batch, market.part))
        )

    def outcomes(
        self,
        scenarios: Sequence[Scenario],
        summarise: Callable[[ReplayBatch, Outcome], T],
        also: Sequence[str] = (),
    ) -> Iterator[list[T]]:
        """Yield, for each piece of the log, a summary of each scenario's outcome.

        With budgets the pieces are of the whole log, even for a half, as both halves spend them.
        """
        if not self.budgets or all(scenario.response.in_rounds for scenario in scenarios):
            return self.replay_batches(also).map(
                lambda piece: [summarise(piece, piece.outcome(s)) for s in scenarios]
            )
        also = [*also, "timestamp", "auction_id"]
        days = [(day, self.log.batches(self.study, [day], also)) for day in self.log.days]
        by_day = self.study.mapper(
            partial(_budgeted_day, self.market, self.budgets, scenarios, summarise), days
        )
        return (piece for pieces in by_day for piece in pieces)

    def by_group(self, scenarios: Sequence[Scenario], placements: int = 1) -> Floats:
        """Return the (metric × group × scenario) totals, over random groups of auctions.

        Given the number of `placements`, each has its own groups, one placement after another.
        """
        groups = placements * GROUPS

        def group_of(batch: Batch) -> Ints:
            return batch.group + GROUPS * batch.placements * (placements > 1)

        if not self.budgets or all(scenario.response.in_rounds for scenario in scenarios):
            return sum(
                self.replay_batches().map(
                    lambda piece: piece.totals(scenarios, group_of(piece.batch), groups)
                ),
                np.zeros(()),
            )

        def tally(piece: ReplayBatch, outcome: Outcome) -> Floats:
            group = np.repeat(group_of(piece.batch), np.diff(piece.batch.offsets))
            amounts = (outcome.amounts.get(name, 0.0) * piece.weight for name in METRICS)
            return np.array([np.bincount(group, amount, groups) for amount in amounts])

        sums = sum(
            (np.stack(piece, axis=2) for piece in self.outcomes(scenarios, tally)), np.zeros(())
        )
        by_metric(sums)["highest_revenue"][:] = np.nan  # It is not known under budgets.
        if self.market.part != "all":
            in_selection = np.arange(groups) % GROUPS < GROUPS // 2
            sums[:, in_selection != (self.market.part == "selection")] = 0.0
        return sums

    def lifts(self, scenarios: Sequence[Scenario]) -> pl.DataFrame:
        """Return a row of lifts for each scenario, over the first."""
        lift = by_metric(lifts.lift(self.by_group(scenarios).sum(1)))
        return pl.DataFrame({f"{name}_lift": lift[name] for name in self.metrics}).fill_nan(None)

    def measure(self, scenarios: Sequence[Scenario]) -> pl.DataFrame:
        """Return totals, and lifts over the first scenario with their 95% intervals."""
        [table] = self._measure(scenarios, 1)
        rare = uncertainty.rare_click_share(self.market, self.log, self.log.sample, scenarios)
        return table.with_columns(rare_click_share=pl.Series(rare).fill_nan(None))

    def measure_placements(self, scenarios: Sequence[Scenario]) -> list[pl.DataFrame]:
        """Return the same totals and lifts for each placement alone."""
        return self._measure(scenarios, len(self.log.placements))

    def _measure(self, scenarios: Sequence[Scenario], placements: int) -> list[pl.DataFrame]:
        by_group = np.split(self.by_group(scenarios, placements), placements, axis=1)
        variances = np.stack(list(map(lifts.traffic_variance, by_group)), axis=1)
        of_traffic = variances.copy()
        if not np.isnan(variances).all():
            seed = self.study.settings.study.seed
            variances += uncertainty.model_variance(
                self.market, self.log.sample, scenarios, seed, placements
            )
        of_traffic /= np.maximum(variances, 1e-300)
        return [
            self._table(its.sum(1), variances[:, n], of_traffic[:, n])
            for n, its in enumerate(by_group)
        ]

    def _table(self, totals: Floats, variance: Floats, traffic_share: Floats) -> pl.DataFrame:
        columns = {
            name: total
            for name, total in by_metric(totals).items()
            if name in self.metrics or name not in CONVERSION_METRICS
        }
        lift, margin = by_metric(lifts.lift(totals)), by_metric(lifts.Z * np.sqrt(variance))
        for metric in self.metrics:
            columns |= {
                f"{metric}_lift": lift[metric],
                f"{metric}_lift_low": lift[metric] - margin[metric],
                f"{metric}_lift_high": lift[metric] + margin[metric],
                f"{metric}_traffic_share": by_metric(traffic_share)[metric],
            }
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
    summarise: Callable[[ReplayBatch, Outcome], T],
    day: tuple[str, Shards[Batch]],
) -> list[list[T]]:
    left, pieces = [budgets.on(day[0]) for _ in scenarios], []
    for batch in in_time_order(day[1], timed=day[0] != UNDATED):
        piece, account, summaries = market.replay_batch(batch), budgets.accounts(batch), []
        window = cache(lambda cut, batch=batch: market.replay_batch(batch.cut(*cut)))
        for scenario, its_left in zip(scenarios, left, strict=True):
            spending, takes_part = partial(_spending, window, scenario), None
            if not scenario.response.in_rounds:
                takes_part = within_budgets(batch.auctions(), spending, account, its_left)
            summaries.append(summarise(piece, piece.outcome(scenario, takes_part)))
        pieces.append(summaries)
    return pieces


def _spending(
    window: Callable[[tuple[int, int]], ReplayBatch],
    scenario: Scenario,
    cut: tuple[int, int],
    takes_part: Bools,
) -> Floats:
    return window(cut).outcome(scenario, takes_part).amounts["revenue"]
