"""Replay scenarios over the whole log, and say how sure their lifts are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self, TypeVar

import numpy as np
import polars as pl

from estimators import lifts
from estimators.shards import Shards
from pipeline.steps import doubts
from pipeline.steps.batch import GROUPS, Batch
from pipeline.steps.budgets import Budgets, in_time_order
from pipeline.steps.catalogue import CATALOGUE, Catalogue
from pipeline.steps.policies import world_of
from pipeline.steps.study import Study
from pipeline.steps.world import Scenario, Scene, World
from replay import Allocation, allocation
from replay.arrays import Floats
from replay.budgets import within_budgets

METRICS = ("revenue", "clicks", "welfare")
"""Those that have lifts."""

T = TypeVar("T")


@dataclass(frozen=True)
class Bench:
    study: Study
    log: Catalogue
    world: World
    budgets: Budgets | None

    @classmethod
    def of(cls, study: Study) -> Self:
        log, budgets = study[CATALOGUE], study.settings.study.budgets
        return cls(study, log, world_of(study), Budgets.read(budgets, log) if budgets else None)

    def half(self, part: Literal["choosing", "quoting"]) -> Self:
        """Half of the auctions, with the click model that was fitted to them alone."""
        return self.with_world(part=part)

    def with_world(self, **changes: object) -> Self:
        return replace(self, world=replace(self.world, **changes))  # type: ignore[arg-type]

    def scenes(self, also: Sequence[str] = ()) -> Shards[Scene]:
        world = self.world
        return self.log.batches(self.study, also=also).then(
            lambda batch: world.scene(_part(batch, world.part))
        )

    def pages(
        self,
        scenarios: Sequence[Scenario],
        summarise: Callable[[Scene, Allocation], T],
        also: Sequence[str] = (),
    ) -> Iterator[list[T]]:
        """For each piece of the log, a summary of each scenario's pages.

        With budgets the pieces are of the whole log, even for a half, as both halves spend them.
        """
        if not self.budgets:
            return self.scenes(also).map(
                lambda scene: [summarise(scene, scene.page(s)) for s in scenarios]
            )
        also = [*also, "timestamp", "auction_id"]
        days = [(day, self.log.batches(self.study, [day], also)) for day in self.log.days]
        by_day = self.study.mapper(
            partial(_budgeted_day, self.world, self.budgets, scenarios, summarise), days
        )
        return (piece for pieces in by_day for piece in pieces)

    def by_group(self, scenarios: Sequence[Scenario]) -> Floats:
        """(metric × group × scenario) totals."""
        if not self.budgets:
            return sum(
                self.scenes().map(lambda scene: scene.totals(scenarios, scene.batch.group, GROUPS)),
                np.zeros(()),
            )

        def tally(scene: Scene, page: Allocation) -> Floats:
            return allocation.tally(scene.auctions, scene.users, page, scene.batch.group, GROUPS)

        sums = sum(
            (np.stack(piece, axis=2) for piece in self.pages(scenarios, tally)), np.zeros(())
        )
        sums[-1] = np.nan
        chooses = np.arange(GROUPS) < GROUPS // 2
        return (
            sums
            if self.world.part == "all"
            else sums[:, chooses == (self.world.part == "choosing")]
        )

    def lifts(self, scenarios: Sequence[Scenario]) -> pl.DataFrame:
        """Over the first scenario."""
        lift = dict(
            zip(allocation.METRICS, lifts.lift(self.by_group(scenarios).sum(1)), strict=True)
        )
        return pl.DataFrame({f"{metric}_lift": lift[metric] for metric in METRICS}).fill_nan(None)

    def measure(self, scenarios: Sequence[Scenario]) -> pl.DataFrame:
        """Totals, and lifts over the first scenario with their 95% intervals."""
        by_group, sample = self.by_group(scenarios), self.log.sample
        totals = by_group.sum(1)
        variance = lifts.traffic_variance(by_group)
        if not np.isnan(variance).all():
            variance += doubts.model_variance(
                self.world, sample, scenarios, self.study.settings.study.seed
            )
        columns = dict(zip(allocation.METRICS, totals, strict=True))
        for metric, lift, margin in zip(
            allocation.METRICS, lifts.lift(totals), lifts.Z * np.sqrt(variance), strict=True
        ):
            if metric in METRICS:
                columns |= {
                    f"{metric}_lift": lift,
                    f"{metric}_lift_low": lift - margin,
                    f"{metric}_lift_high": lift + margin,
                }
        columns["rare_click_share"] = doubts.rare_click_share(
            self.world, self.log, sample, scenarios
        )
        return pl.DataFrame(columns).fill_nan(None)


def _part(batch: Batch, part: str) -> Batch:
    return (
        batch if part == "all" else Batch(batch.rows.filter(batch.chooses == (part == "choosing")))
    )


def _budgeted_day(
    world: World,
    budgets: Budgets,
    scenarios: Sequence[Scenario],
    summarise: Callable[[Scene, Allocation], T],
    day: tuple[str, Shards[Batch]],
) -> list[list[T]]:
    left, pieces = [budgets.on(day[0]) for _ in scenarios], []
    for scene in map(world.scene, in_time_order(day[1])):
        account = budgets.account[scene.batch.ad]
        pages = (
            within_budgets(
                scene.auctions_for(scenario),
                scene.users,
                partial(world.run, scenario),
                account,
                its_left,
            )
            for scenario, its_left in zip(scenarios, left, strict=True)
        )
        pieces.append([summarise(scene, page) for page in pages])
    return pieces
