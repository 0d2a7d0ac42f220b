"""Bid multipliers, moved by damped responses until they settle.

Each round every bidder learns what other bids would have brought it over its auctions. Its strategy
picks one, budgets hold that down, and the bidder moves part of the way there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from replay.arrays import Bools, Floats
from replay.bidding.pacing import SharedBudgets, at_level
from replay.bidding.submarkets import LEVELS, MarketCurves, Submarket
from replay.kernels.landscape import BidTotals
from replay.multipliers import BidMultipliers
from replay.strategies.base import NOISE, BidCurves, Strategy, Ties, chosen
from replay.strategies.fixed import FIXED
from replay.strategies.manual import MANUAL, best_responses

__all__ = ["LEVELS", "ROUNDS", "Settlement", "SharedBudgets", "Submarket", "settle"]

ROUNDS = 24

_FULL_ROUNDS = 6  # After these a profit maximiser's steps shrink, which damps a cycle.
_FEWEST_ROUNDS = 10  # Profits are flat near their peaks, so bids drift on after regret is small.
# The rounds to run when resuming from bids that settled on a similar market.
_RESUMED = range(4, 13)
# A bidder this near its target level, as a share of value, moves all the way. The number lies
# between two levels, so that rounding error cannot decide a move.
_NEAR = 0.0201
# An automated bidder's curves reach twice its present bids, so those bids are at level 0.5.
_PRESENT = 0.5
_LONGEST_STEP = 0.7
_OVERSPENT = 1.1


@dataclass(frozen=True)
class Settlement:
    """The settled bid multipliers, each bidder's regret there, and the totals of each round."""

    bids: BidMultipliers
    path: Floats
    """The totals as (round × `BID_METRICS`): on the day of launch, and after each round."""
    profit: Floats
    regret: Floats
    """What each profit maximiser could still gain by changing its bid alone.

    For a bidder that has a limit to meet, it is how far its spend is from that, and `profit` is its
    spend.
    """
    is_paced: Bools
    """(bidder) Whether a budget holds the bidder's bids down."""
    at_most: Bools
    """(bidder) Whether the bidder's multiplier has reached its upper limit."""


def settle(
    submarkets: Sequence[Submarket],
    reacts: Bools,
    *,
    is_campaign: Bools | None = None,
    strategies: Mapping[Strategy, Bools] | None = None,
    budgets: Sequence[SharedBudgets] = (),
    ties: Ties = "middle",
    resume: BidMultipliers | None = None,
    tolerance: float = 0.002,
) -> Settlement:
    """Start from the auctions' bids, and stop early if regret is under `tolerance` of profit.

    Args:
        submarkets: The auctions, whose values are what each strategy takes a click to be worth.
        reacts: (bidder) Those that it does not mark keep their bids, unless budgets lower them.
        is_campaign: (bidder) Those that scale all their logged bids by one multiplier. So does any
            that is not a profit maximiser.
        strategies: The bidders that follow each strategy. Any others are manual.
        budgets: Limits on the total spend over the submarkets, each of which a bidder must meet.
        ties: Which of several equally good bids a profit maximiser takes.
        resume: Bids that have settled on nearly this market, from which a few rounds will do.
        tolerance: The share of profit under which regret counts as none.
    """
    bidders = _Bidders(submarkets, reacts, is_campaign, strategies or {}, budgets, ties)
    market, manual = bidders.market, bidders.spans_value
    bids = BidMultipliers(np.ones(len(reacts)), np.zeros(len(reacts)))
    if resume:
        bids = BidMultipliers(resume.keep, resume.share * manual)
    rounds, path = _RESUMED if resume else range(ROUNDS + 1), []
    pace, last_move = np.full(len(reacts), _LONGEST_STEP), np.zeros(len(reacts))
    for round_ in rounds:
        now, curves = bidders.position(bids)
        path.append(bidders.within_budgets(curves))
        aim, is_paced = bidders.aim(bids, now, curves)
        best = best_responses(curves.value, curves.cost, 0.0)[0]
        seeks_profit = manual & ~is_paced
        # A bidder that keeps its logged bids and is not paced has no regret to count.
        counts = market.bids & (reacts | is_paced)
        gap = np.abs(at_level(curves.cost, aim) - at_level(curves.cost, now))
        forgone = np.maximum(best - curves.profit, 0) * (not market.is_truthful)
        regret = np.where(seeks_profit, forgone, gap) * counts
        profit = np.where(seeks_profit, curves.profit, curves.spend / market.credit)
        moves = market.bids & (np.abs(aim - now) > NOISE)
        moves |= seeks_profit & counts & (regret > NOISE * curves.value[:, -1])
        settled = (
            round_ >= _FEWEST_ROUNDS and regret.sum() <= tolerance * (profit + regret)[counts].sum()
        )
        if round_ == rounds[-1] or settled or not moves.any():
            break

        # Partial steps could leave a bidder under a reserve for ever, so one that earns nothing
        # takes a whole step in the early rounds.
        is_out = curves.profit <= NOISE * best
        jumps = (np.abs(aim - now) < _NEAR) | (best == 0) | (is_out & (round_ < _FULL_ROUNDS))
        jumps |= market.is_truthful
        step = np.where(jumps & ~is_paced, 1.0, 2 / (3 + max(round_ - _FULL_ROUNDS, 0)))
        step *= moves & manual
        # An automated bidder halves its step when it changes direction, and otherwise lengthens it.
        move = np.log(np.clip(aim / now, 0.25, 2)) * (moves & ~manual)
        pace = np.where(move * last_move < 0, pace / 2, np.minimum(pace * 1.2, _LONGEST_STEP))
        keep, last_move = bids.keep * (1 - step) * np.exp(pace * move), move
        bids = BidMultipliers(keep, bids.share + step * (aim - bids.share))

    if (cut := bidders.overspending(bids, now, curves)) is not None:
        bids = BidMultipliers(bids.keep * cut, bids.share * cut)
        curves = bidders.position(bids)[1]
        path[-1] = bidders.within_budgets(curves)
    path += path[-1:] * (ROUNDS + 1 - len(path))
    keep = bids.keep + bids.share * market.base * market.scales
    return Settlement(
        BidMultipliers(keep, bids.share * ~market.scales),
        np.array(path),
        profit * market.credit,
        regret * market.credit,
        is_paced,
        keep > market.most_multiplier * (1 - _NEAR),
    )


class _Bidders:
    """The bidders' strategies and budgets, and the levels of bid that those lead them to."""

    def __init__(
        self,
        submarkets: Sequence[Submarket],
        reacts: Bools,
        is_campaign: Bools | None,
        strategies: Mapping[Strategy, Bools],
        budgets: Sequence[SharedBudgets],
        ties: Ties,
    ) -> None:
        self.budgets, self.ties = budgets, ties
        self.strategies = {strategy: follows & reacts for strategy, follows in strategies.items()}
        unnamed = reacts & ~np.any([np.zeros_like(reacts), *strategies.values()], axis=0)
        for strategy, follows in ((MANUAL, unnamed), (FIXED, ~reacts)):
            self.strategies[strategy] = self.strategies.get(strategy, False) | follows
        self.spans_value: Bools = np.any(
            [follows for strategy, follows in self.strategies.items() if strategy.spans_value],
            axis=0,
        )
        scales = np.zeros_like(reacts) if is_campaign is None else is_campaign
        self.market = MarketCurves(submarkets, scales, self.spans_value)

    def position(self, bids: BidMultipliers) -> tuple[Floats, BidTotals]:
        """Return each bidder's present bid level, and its value and cost curves at these bids."""
        manual, market = self.spans_value, self.market
        scale = None if manual.all() else np.where(manual, 1.0, bids.keep / _PRESENT)
        now = np.where(manual, bids.share + bids.keep / np.maximum(market.base, 1e-300), _PRESENT)
        return np.where(market.bids, np.maximum(now, 1e-9), 1.0), market.curves(bids, scale)

    def aim(
        self, bids: BidMultipliers, now: Floats, curves: BidTotals, *, interpolates: bool = True
    ) -> tuple[Floats, Bools]:
        """The level that each bidder aims at, and whether a budget holds it there."""
        market, aim = self.market, now.copy()
        multiplier = np.where(self.spans_value, now * market.base, bids.keep)
        for strategy, follows in self.strategies.items():
            if strategy.spans_value and market.is_truthful:
                aim[follows] = 1.0
            elif len(rows := np.flatnonzero(follows & market.bids)):
                bid_curves = BidCurves(
                    LEVELS / now[rows, None],
                    curves.value[rows],
                    curves.cost[rows],
                    curves.profit[rows],
                    1 / multiplier[rows],
                    self.ties,
                    interpolates,
                )
                aim[rows] *= chosen(strategy, bid_curves)
        highest = now * market.most_multiplier / np.maximum(multiplier, 1e-300)
        aim = wanted = np.where(self.spans_value, aim, np.minimum(aim, highest))
        for budget in self.budgets:
            spends = curves.cost * market.credit[:, None]
            aim = budget.paced(aim, now, curves.spend, spends, interpolates=interpolates)
        return aim, aim < wanted * (1 - 1e-6)

    def within_budgets(self, curves: BidTotals) -> Floats:
        """Total the metrics, scaling down each overspending bidder to what its budget covers."""
        if not self.budgets:
            return curves.totals
        share = np.min([budget.affordable(curves.spend) for budget in self.budgets], axis=0)
        return curves._replace(outcomes=curves.outcomes * share[:, None]).totals

    def overspending(self, bids: BidMultipliers, now: Floats, curves: BidTotals) -> Floats | None:
        """Per-bidder factors on bids that undo a large overshoot of a budget or a target.

        Return None if no such bidder spends over `_OVERSPENT` times the cost at the level it aims
        at.
        """
        if self.spans_value.all() and not self.budgets:
            return None
        aim, is_paced = self.aim(bids, now, curves, interpolates=False)
        is_over = at_level(curves.cost, aim) * _OVERSPENT < at_level(curves.cost, now)
        is_over &= (is_paced | ~self.spans_value) & self.market.bids
        return np.where(is_over, np.maximum(aim / now, 1e-9), 1.0) if is_over.any() else None
