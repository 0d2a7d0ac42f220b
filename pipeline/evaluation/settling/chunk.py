"""Some sampled auctions whose bidders settle together, with their limits scaled to the sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE
from pipeline.fits.fitted_market import Counterfactual, FittedMarket, PlacementBatch, ReplayBatch
from pipeline.fits.scenarios import scaled_budgets
from pipeline.fits.worlds import World
from pipeline.passes.batch import Batch
from replay import Strategy
from replay.arrays import Bools, Floats, Ints
from replay.bidding.dynamics import Settlement, SharedBudgets, Submarket, settle
from replay.bidding.submarkets import at_logged_bids
from replay.engine import BidMultipliers
from replay.strategies.base import Ties


@dataclass(frozen=True)
class SettlingRun:
    """One settling of the market under a policy."""

    rule: PolicySpec
    ties: Ties = "middle"
    resume: BidMultipliers | None = None
    """Bids to start from, which have settled on a nearly identical market."""
    only_software: bool = False
    """Whether those who bid by hand keep their bids, as they would during a test."""
    splits_traffic: bool = False
    """Whether half of the traffic keeps the logged rule, with the same bids and limits."""


@dataclass(frozen=True)
class Chunk:
    """Sampled auctions that share bidders. Its arrays have an entry for each of the `bidders`."""

    replay_batch: ReplayBatch
    bidders: Ints
    numbers: list[Ints]
    """For each placement, the index in `bidders` of each candidate's bidder."""
    reacts: Bools
    is_campaign: Bools
    strategies: dict[Strategy, Bools]
    budgets: list[SharedBudgets]
    worth_factors: Floats
    """Each bidder's factor on click values, so that a target that binds in the log binds here."""

    @classmethod
    def of(cls, market: FittedMarket, batch: Batch, reacts: Bools, campaigns: int) -> Self:
        replay_batch, bidders = market.replay_batch(batch), np.unique(batch.bidder)
        numbers = [np.searchsorted(bidders, part.batch.bidder) for part in replay_batch.parts]
        world, ones = market.world, np.ones(len(bidders))
        strategies = {
            strategy: mask[bidders] for strategy, mask in (world.follows if world else {}).items()
        }
        chunk = cls(
            replay_batch,
            bidders,
            numbers,
            reacts[bidders],
            bidders < campaigns,
            strategies,
            [],
            ones,
        )
        return chunk._calibrated(world) if world and world.has_limits else chunk

    def settle(self, runs: Sequence[SettlingRun]) -> list[tuple[Settlement | None, Floats]]:
        """Return where each run's bids come to rest, and the totals there."""
        settlements = list(map(self._settlement, runs))
        counterfactuals = []
        for run, settlement in zip(runs, settlements, strict=True):
            bids = settlement.bids if settlement else BidMultipliers.truthful(self.reacts)
            keep, share = np.zeros((2, self.bidders[-1] + 1))
            keep[self.bidders], share[self.bidders] = bids.keep, bids.share
            counterfactuals.append(Counterfactual(run.rule, ADAPTIVE, BidMultipliers(keep, share)))
        totals = self.replay_batch.grand_totals(counterfactuals)
        return list(zip(settlements, totals.T, strict=True))

    def _settlement(self, run: SettlingRun) -> Settlement | None:
        """Run the rounds, if the rule has any.

        Under a rule that chooses whole pages, profit maximisers bid their values with no rounds.
        """
        market, settlement = self.replay_batch.market, None
        world, ranker = market.world, market.ranker(run.rule)
        if not ranker.whole_page or (ranker.launchable and world and not world.is_all_manual):
            submarkets, reacts = self._submarkets(run.rule), self.reacts
            if run.splits_traffic:
                submarkets = [
                    _halved(s) for s in (*submarkets, *self._submarkets(market.logged.rule))
                ]
            if run.only_software and world:
                reacts = reacts & world.is_software[self.bidders]
            settlement = settle(
                submarkets,
                reacts,
                is_campaign=self.is_campaign,
                strategies=self.strategies,
                budgets=[
                    budget._replace(amount=scaled_budgets(budget.amount, run.rule))
                    for budget in self.budgets
                ],
                ties=run.ties,
                resume=run.resume[self.bidders] if run.resume else None,
            )
        return settlement

    def _submarkets(self, rule: PolicySpec) -> list[Submarket]:
        return [
            Submarket(
                part.auctions_for(Counterfactual(rule, ADAPTIVE)),
                part.users,
                part.policy(rule),
                bidder,
                self._worth(part, rule, bidder),
            )
            for part, bidder in zip(self.replay_batch.parts, self.numbers, strict=True)
        ]

    def _worth(self, part: PlacementBatch, rule: PolicySpec, bidder: Ints) -> Floats | None:
        if part.worth is None:
            return None
        worth = part.worth * self.worth_factors[bidder]
        return worth * part.bid_factors(rule) if rule.is_scenario else worth

    def _calibrated(self, world: World) -> Self:
        """Scale budgets and targets to the sample, so that they bind on it as on the full log.

        The sample and the log are compared at the logged bids.
        """
        bidders, found = self.bidders, world.explanation
        logged_rule = self.replay_batch.market.logged.rule
        spend, worth = at_logged_bids(self._submarkets(logged_rule), len(bidders))
        logged_spend, factors = world.logged.spend[bidders], self.worth_factors.copy()
        for strategy, follows in self.strategies.items():
            if strategy.price and len(rows := np.flatnonzero(follows & (spend > 0) & (worth > 0))):
                in_sample = strategy.inverse(spend[rows], worth[rows] / found.price[bidders[rows]])
                in_log = strategy.inverse(logged_spend[rows], world.count[bidders[rows]])
                factors[rows] = in_sample / in_log
        # The sample cannot show the limits of a bidder all of whose wins it has missed.
        is_seen = (spend > 0) | (logged_spend == 0)
        own = np.where(is_seen, _scaled(found.budget[bidders], logged_spend, spend), np.inf)
        accounts, account = np.unique(world.account[bidders], return_inverse=True)
        spent = np.bincount(account, spend).astype(np.float64)
        logged_spent = np.bincount(world.account, world.logged.spend).astype(np.float64)[accounts]
        shared = _scaled(world.account_budgets[accounts], logged_spent, spent)
        budgets = (
            SharedBudgets(np.arange(len(bidders)), own),
            SharedBudgets(account, np.where((spent > 0) | (logged_spent == 0), shared, np.inf)),
        )
        return replace(
            self,
            reacts=self.reacts & (is_seen | ~world.is_software[bidders]),
            budgets=[budget for budget in budgets if np.isfinite(budget.amount).any()],
            worth_factors=factors,
        )


def _scaled(budget: Floats, logged_spend: Floats, sampled_spend: Floats) -> Floats:
    """Return the sample's budget, with the log's slack in money or its shortfall as a share."""
    covered = np.minimum(budget, logged_spend) / np.where(logged_spend > 0, logged_spend, 1.0)
    return np.asarray(sampled_spend * covered + np.maximum(budget - logged_spend, 0))


def _halved(submarket: Submarket) -> Submarket:
    return submarket._replace(
        auctions=replace(submarket.auctions, weight=submarket.auctions.weight / 2)
    )
