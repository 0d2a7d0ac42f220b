"""What a bidding strategy is, and the curves that it chooses from."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from replay.arrays import Floats
from replay.auctions import Auctions

Ties = Literal["middle", "lowest", "highest"]
NOISE = 1e-9


@dataclass(frozen=True)
class BidCurves:
    """What some campaigns would get at other bids, while their rivals keep theirs.

    Attributes:
        multiplier: (campaign × level) Rising multiples of each one's present bids.
        value: (campaign × level) What its clicks would be worth to it, in money.
        cost: (campaign × level) What they would cost.
        profit: (campaign) Its value less its cost at its present bids.
        logged: (campaign) The multiple that would take it back to its logged bids.
        ties: Which of several equally good bids to take. With "middle", one that has one stays.
        interpolates: Whether `largest` may choose between two levels.

    >>> multiplier, value = np.array([[0.5, 1, 1.5]]), np.array([[4.0, 6, 7]])
    >>> curves = BidCurves(multiplier, value, np.array([[1.0, 4, 9]]), np.array([2.0]), np.ones(1))
    >>> (curves.value - curves.cost).tolist()
    [[3.0, 2.0, -2.0]]
    """

    multiplier: Floats
    value: Floats
    cost: Floats
    profit: Floats
    logged: Floats
    ties: Ties = "middle"
    interpolates: bool = True

    def largest(self, slack: Floats) -> Floats:
        """Find each campaign's largest multiplier that leaves its `slack` at 0 or more.

        `slack` is (campaign × level). The search goes up or down from the present bids, as far as
        the first level that breaks or meets the limit. One that meets it exactly stays.

        >>> multiplier, value = np.array([[0.5, 1, 1.5]]), np.array([[4.0, 6, 7]])
        >>> curves = BidCurves(multiplier, value, np.array([[1.0, 4, 9]]), np.ones(1), np.ones(1))
        >>> curves.largest(curves.value - curves.cost).tolist()
        [1.25]
        """
        rows, level = np.arange(len(slack)), np.arange(slack.shape[1])
        now, noise = np.abs(self.multiplier - 1).argmin(1), NOISE * self.cost[:, -1]
        is_over = slack < -noise[:, None]
        first_over = np.where(is_over & (level >= now[:, None]), level, len(level)).min(1)
        low = np.where(~is_over & (level < first_over[:, None]), level, 0).max(1)
        high = np.minimum(low + 1, level[-1])
        left, drop = np.maximum(slack[rows, low], 0), slack[rows, low] - slack[rows, high]
        part = np.divide(left, drop, out=np.zeros(len(rows)), where=self.interpolates & (drop > 0))
        below, above = self.multiplier[rows, low], self.multiplier[rows, high]
        binds = (np.abs(slack[rows, now]) <= noise) & (self.cost[rows, now] > 0)
        between: Floats = below + part * (above - below)
        return np.where(binds, self.multiplier[rows, now], between)


@dataclass(frozen=True)
class Strategy:
    """A way of choosing one multiplier for all of a campaign's bids.

    Budgets and `max_bid` cap whatever it chooses, and it moves there in damped steps.

    Attributes:
        name: What the campaigns table calls it.
        choose: Takes `BidCurves`, and returns the (campaign) multiples of their bids to aim at.
        counts: Takes the `Auctions` and their (candidate) click chances, and returns how much each
            click brings of what the campaign is after. If it returns None, as the log lacks what
            it needs, the bids stand in. Without it, a click is worth its marginal cost.
        price: Turns (campaign) targets into the money that one of those things is worth. With None
            there is no target, and `counts` is in money already.
        inverse: Takes the (campaign) spend and count at the logged bids, and returns the price at
            which `choose` would keep those bids. By default it is their ratio.
        spans_value: Whether its curves run from 1% to 100% of its value, as a profit maximiser
            needs. Otherwise they run up to twice its present bids.

    >>> half_spent = Strategy("half_spent", lambda at: at.largest(at.value / 2 - at.cost))
    >>> half_spent.price is None
    True
    """

    name: str
    choose: Callable[[BidCurves], Floats]
    _: KW_ONLY
    counts: Callable[[Auctions, Floats], Floats | None] | None = None
    price: Callable[[Floats], Floats] | None = None
    inverse: Callable[[Floats, Floats], Floats] = np.divide
    spans_value: bool = False


def bids_per_click(auctions: Auctions, ctr: Floats) -> Floats:
    """What a click would cost each candidate at its bid."""
    return auctions.bid if auctions.unit is None else auctions.bid * auctions.units_per_click(ctr)


class StrategyError(ValueError):
    """A strategy, which may be the user's own, failed or gave an answer that cannot be used."""


def chosen(strategy: Strategy, curves: BidCurves) -> Floats:
    """Call a strategy's `choose`, and check its answer."""
    answer = _called(strategy, strategy.choose, curves)
    return _checked(strategy, answer, curves.profit, "one multiplier", "campaign")


def counted(strategy: Strategy, auctions: Auctions, ctr: Floats) -> Floats | None:
    """Call a strategy's `counts`, and check its answer."""
    answer = _called(strategy, strategy.counts, auctions, ctr) if strategy.counts else None
    return None if answer is None else _checked(strategy, answer, ctr, "one count", "candidate")


def _called(strategy: Strategy, function: Callable[..., object], *given: object) -> Floats | None:
    try:
        answer = function(*given)
        return None if answer is None else np.asarray(answer, np.float64)
    except Exception as error:
        raise StrategyError(f"the strategy {strategy.name} failed: {error!r}") from error


def _checked(
    strategy: Strategy, answer: Floats | None, like: Floats, what: str, each: str
) -> Floats:
    if (
        answer is None
        or answer.shape != like.shape
        or not ((answer >= 0) & (answer < np.inf)).all()
    ):
        raise StrategyError(
            f"the strategy {strategy.name} must give {what} of 0 or more for each {each}"
        )
    return answer
