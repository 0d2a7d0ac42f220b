"""All that was learned from the log, put together so that a batch can be replayed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from estimators.clicks.model import ClickModel
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED, Response
from pipeline.fitted.clicks import ClickFit, Part
from pipeline.fitted.rule import LoggedRule
from pipeline.fitted.values import Bound, ValueFit
from pipeline.schema import their_name
from pipeline.study.batch import Batch
from replay import Allocation, Auctions, Policy, Ranker, Users, allocate, engine
from replay.arrays import Floats, Ints
from replay.engine import BidMultipliers
from replay.outcomes import METRICS


@dataclass(frozen=True, eq=False)
class Scenario:
    """A policy, and how bidders respond to it."""

    rule: PolicySpec
    response: Response = FIXED
    bids: BidMultipliers | None = None
    """For a response in rounds, the bids that the market settles at."""

    @property
    def engine_bidders(self) -> engine.Bidders:
        return "equilibrium" if self.response.in_equilibrium else "fixed"


@dataclass(frozen=True)
class FittedMarket:
    """The logged rule, click model and values. It is small enough to send to every worker."""

    logged: LoggedRule
    clicks: ClickFit
    values: ValueFit
    by_ad: pl.DataFrame
    """Credits and keyword settings, as the columns that policies name."""
    rankers: dict[str, Ranker]
    slots: int
    """The most slots that any policy has."""
    part: Part = "all"
    """Which of the click fits is used."""
    bound: Bound = "value"
    """Whether values are at their estimate, or at their low or high bound."""

    def replay_batch(self, batch: Batch) -> "ReplayBatch":
        fit = self.clicks.fits.get(self.part)
        users = self.clicks.users(batch, self.slots, fit.model if fit else None)
        columns = {column.name: column.to_numpy()[batch.ad] for column in self.by_ad}
        for name, dtype in batch.rows.schema.items():
            if (theirs := their_name(name)) and dtype.is_float():
                columns[theirs] = batch.floats(name)
        value = self.values.of_rows(batch, self.bound)
        auctions = replace(
            self.logged.auctions(batch), value=value, columns=columns, forecast=users
        )
        return ReplayBatch(self, batch, auctions, users)

    def run(self, scenario: Scenario, auctions: Auctions, users: Users) -> Allocation:
        return allocate(
            auctions, self.policy(scenario.rule), users, bidders=scenario.engine_bidders
        )

    def policy(self, rule: PolicySpec) -> Policy:
        if rule not in self._policies:
            self._policies[rule] = rule.policy(self.rankers)
        return self._policies[rule]

    @cached_property
    def _policies(self) -> dict[PolicySpec, Policy]:
        return {}


@dataclass(frozen=True)
class ReplayBatch:
    """A batch of the log as the auctions and users that the replay engine takes."""

    market: FittedMarket
    batch: Batch
    auctions: Auctions
    users: Users

    def under(self, model: ClickModel) -> Self:
        """Return the batch with users who follow `model`. Rankers keep their own forecast."""
        return replace(self, users=self.market.clicks.users(self.batch, self.market.slots, model))

    def auctions_for(self, scenario: Scenario) -> Auctions:
        auctions = self.auctions
        if self.market.policy(scenario.rule).rule.needs_continuation:
            assert auctions.forecast is not None
            auctions = replace(
                auctions, forecast=self.market.clicks.cascade_users(self.batch, auctions.forecast)
            )
        if scenario.bids:
            policy = self.market.policy(scenario.rule)
            auctions = scenario.bids.placed(auctions, policy, self.batch.ad)
        return auctions

    def page(self, scenario: Scenario) -> Allocation:
        return self.market.run(scenario, self.auctions_for(scenario), self.users)

    def totals(self, scenarios: Sequence[Scenario], group: Ints, groups: int) -> Floats:
        """Replay the scenarios, and return their (metric × group × scenario) totals."""
        alike = defaultdict(list)
        for index, scenario in enumerate(scenarios):
            own_bids = index if scenario.bids else None
            ranker = self.market.policy(scenario.rule).rule
            alike[scenario.engine_bidders, ranker.needs_continuation, own_bids].append(index)
        sums = np.empty((len(METRICS), groups, len(scenarios)))
        for (bidders, *_), indices in alike.items():
            sums[..., indices] = engine.replay_groups(
                self.auctions_for(scenarios[indices[0]]),
                self.users,
                [self.market.policy(scenarios[index].rule) for index in indices],
                group,
                groups,
                bidders,
                threads=1,
            )
        return sums
