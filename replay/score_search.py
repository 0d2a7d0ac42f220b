"""Find equalizing scores without being told the values.

After Li et al., "An Adaptive Online Ad Auction Scoring Algorithm for Revenue Maximization". An ad
that loses its slot bids its value. The platform keeps all ads of known value level in score × value
and raises that level until another ad drops off the page. It then moves the newcomer past its
neighbours for as long as revenue rises. The bidders here never learn to resist, so the result is a
ceiling on revenue and not a policy.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, permutations
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions
from replay.engine import allocate
from replay.equilibrium import equilibrium_bids
from replay.policy import Policy
from replay.users import Users, amounts

_FIRST_SCORE = 100.0
_MOST_ENUMERATED = 9


class Observation(NamedTuple):
    """All that the platform sees once bids have settled.

    Attributes:
        bids, prices: (ad) Money per click.
        ranks: (ad) 1 is the top. The ad ranked last has no slot.
        revenue: Expected money from the page.

    >>> Market.of([4, 2], [0.5, 0.5], [1]).settle(np.ones(2)).revenue
    1.0
    """

    bids: Floats
    ranks: Ints
    prices: Floats
    revenue: float


@dataclass(frozen=True)
class Competitors:
    """Users who each click once, in proportion to relevance × position effect (section 5.3).

    Attributes:
        member: (ad) Whether the ad is among those that sell the same thing.
        group_users: The number of users who choose among the members only.
        other_users: The number of users who choose among all the ads.

    >>> rivals = Competitors(np.array([True, True, False]), group_users=10, other_users=0)
    >>> round(Market.of([4, 4, 1], [0.5] * 3, [1, 0.5], rivals).surplus(), 9)
    40.0
    """

    member: Bools
    group_users: float
    other_users: float


@dataclass(frozen=True)
class Market:
    """Simulated bidders, with a slot for all but one. Build one with `Market.of`.

    Attributes:
        value: (ad) Money per click.
        relevance: (ad) The click chance in a slot whose effect is 1.
        position_effects: (ad − 1) The factor on that chance in each slot, top first.
        competitors: Ads that take clicks from one another, or None.

    >>> Market.of([4, 2], [0.5, 0.5], [1]).value.tolist()
    [4.0, 2.0]
    """

    value: Floats
    relevance: Floats
    position_effects: Floats
    competitors: Competitors | None = None

    @classmethod
    def of(
        cls,
        value: ArrayLike,
        relevance: ArrayLike,
        position_effects: ArrayLike,
        competitors: Competitors | None = None,
    ) -> Self:
        """Check and convert the arrays of a market.

        `value` and `relevance` have the shape (ad), and are above 0. `position_effects` has one
        entry fewer, and falls. `competitors`, if given, has at least two members.

        >>> Market.of([4, 2, 1], [0.5] * 3, [1, 0.5]).position_effects.tolist()
        [1.0, 0.5]
        """
        values, relevances = amounts("value", value), amounts("relevance", relevance)
        effects = amounts("position_effects", position_effects)
        if not len(values) == len(relevances) == len(effects) + 1 > 1:
            raise ValueError(
                "give a value and a relevance for each ad, and one slot fewer than ads"
            )
        if not (values.all() and relevances.all()):
            raise ValueError("values and relevances must be above 0")
        if (np.diff(effects, append=0) >= 0).any():
            raise ValueError("position effects must fall from slot to slot, and stay above 0")
        if competitors and (len(competitors.member) != len(values) or competitors.member.sum() < 2):
            raise ValueError("competitors need an entry for each ad, and at least two members")
        return cls(values, relevances, effects, competitors)

    def settle(self, scores: Floats) -> Observation:
        """Let bids settle in the lowest SNE, when each is weighted by its entry of `scores` (ad).

        Competitors' clicks do not factor, so no SNE is defined for them. They bid as if they did.

        >>> Market.of([4, 2], [0.5, 0.5], [1]).settle(np.array([1.0, 4.0])).ranks.tolist()
        [2, 1]
        """
        policy = Policy(slots=len(self.position_effects))
        auctions = Auctions.of(self.value, scores)
        users = Users.position(self.relevance, self.position_effects)
        bids = equilibrium_bids(auctions, policy, users)
        page = allocate(replace(auctions, bid=bids), policy, users)
        ranks = np.where(page.position > 0, page.position, len(bids))
        return Observation(bids, ranks, page.price, float(self._earned(ranks, page.price)))

    def best_ranks(self) -> Ints:
        """Find each ad's rank in the order of greatest welfare. With competitors, all are tried.

        >>> Market.of([4, 2], [0.1, 0.5], [1]).best_ranks().tolist()
        [2, 1]
        """
        if self.competitors is None:
            return np.argsort(np.argsort(-self.value * self.relevance, kind="stable")) + 1
        if len(self.value) > _MOST_ENUMERATED:
            raise ValueError(f"cannot try every order of more than {_MOST_ENUMERATED} ads")
        every, attention = _every_ranking(tuple(self.position_effects))
        return np.array(every[np.argmax(self._earned_at(attention, self.value))])

    def surplus(self) -> float:
        """Find the greatest welfare, in money, which no revenue can exceed.

        >>> Market.of([4, 2], [0.5, 0.5], [1]).surplus()
        2.0
        """
        return float(self._earned(self.best_ranks(), self.value))

    def _earned(self, ranks: Ints, per_click: Floats) -> Floats:
        return self._earned_at(np.append(self.position_effects, 0.0)[ranks - 1], per_click)

    def _earned_at(self, attention: Floats, per_click: Floats) -> Floats:
        """Clicks × `per_click` over the page, for each row of the ads' position effects."""
        if self.competitors is None:
            return np.asarray(attention @ (self.relevance * per_click))

        def per_user(appeal: Floats) -> Floats:
            return np.asarray((attention @ (appeal * per_click)) / (attention @ appeal))

        group = self.competitors
        among_members = per_user(self.relevance * group.member)
        return group.group_users * among_members + group.other_users * per_user(self.relevance)


@dataclass(frozen=True)
class ScoreSearch:
    """The course of a search. Step 0 is the start, and each later step follows one adjustment.

    Attributes:
        scores: (step × ad) The weights that the platform tried.
        bids, prices: (step × ad) Money per click.
        ranks: (step × ad) 1 is the top.
        revenue: (step) Expected money from the page.
        revealed: The ads, in the order in which they gave their values away.

    >>> search_scores(Market.of([4, 2], [0.5, 0.5], [1]).settle, [1, 1]).revealed
    (1, 0)
    """

    scores: Floats
    bids: Floats
    ranks: Ints
    prices: Floats
    revenue: Floats
    revealed: tuple[int, ...]

    @property
    def adjustments(self) -> int:
        """The number of times that the scores were changed.

        >>> search = search_scores(Market.of([4, 2], [0.5, 0.5], [1]).settle, [1, 1])
        >>> search.adjustments == len(search.scores) - 1
        True
        """
        return len(self.revenue) - 1


def search_scores(
    settle: Callable[[Floats], Observation],
    scores: ArrayLike,
    *,
    last_ranks: Ints | None = None,
    step: float = 0.02,
    gap: float = 1e-5,
) -> ScoreSearch:
    """Adjust the scores until every ad's value is known.

    Args:
        settle: Takes (ad) scores, and gives what is seen once bids settle. It is the only view of
            the bidders.
        scores: (ad) The weights to start from, above 0.
        last_ranks: (ad) If given, a newcomer is first tried where it stood before, and otherwise
            at the bottom.
        step: The share by which each rise lifts the level of the known ads.
        gap: The share by which neighbours are held apart. It costs about as much revenue for each
            slot below.

    >>> market = Market.of([4, 2], [0.5, 0.5], [1])
    >>> revenue = search_scores(market.settle, [1, 1]).revenue
    >>> revenue[[0, -1]].round(3).tolist(), market.surplus()
    ([1.0, 2.0], 2.0)
    """
    start = amounts("scores", scores)
    if not (start.all() and 0 < step < math.inf and 0 < gap < math.inf):
        raise ValueError("scores, step and gap must be finite and above 0")
    platform = _Platform(settle, start, gap)
    while len(platform.order) < len(start):
        seen = platform.history[-1][1]
        loser = int(np.argmax(seen.ranks))
        if loser in platform.values:
            platform.level *= 1 + step
            platform.adjust(platform.order)
            continue
        platform.values[loser] = seen.bids[loser]
        platform.level = max(platform.level, start[loser] * seen.bids[loser])
        if last_ranks is None:
            place = len(platform.order)
        else:
            place = int((last_ranks[platform.order] < last_ranks[loser]).sum())
        platform.insert(loser, place)
    tried, outcomes = zip(*platform.history, strict=True)
    bids, ranks, prices, revenue = (np.array(part) for part in zip(*outcomes, strict=True))
    return ScoreSearch(np.array(tried), bids, ranks, prices, revenue, tuple(platform.values))


def track_scores(
    markets: Iterable[Market], *, step: float = 0.02, gap: float = 1e-5
) -> list[ScoreSearch]:
    """Search each of the `markets` in turn, starting from equal scores and then the last result.

    `step` and `gap` are the shares that `search_scores` takes.

    >>> markets = [Market.of([top, 2], [0.5, 0.5], [1]) for top in (4, 6)]
    >>> [round(float(search.revenue[-1]), 3) for search in track_scores(markets)]
    [2.0, 3.0]
    """
    searches: list[ScoreSearch] = []
    for market in markets:
        scores = searches[-1].scores[-1] if searches else np.full(len(market.value), _FIRST_SCORE)
        ranks = searches[-1].ranks[-1] if searches else None
        searches.append(search_scores(market.settle, scores, last_ranks=ranks, step=step, gap=gap))
    return searches


class _Platform:
    """What the platform has learnt. `order` holds the ads of known value, top first."""

    def __init__(self, settle: Callable[[Floats], Observation], start: Floats, gap: float) -> None:
        self.settle, self.start, self.gap = settle, start, gap
        self.values: dict[int, float] = {}
        self.order: list[int] = []
        self.level = 0.0
        self.history = [(start, settle(start))]

    def adjust(self, order: list[int]) -> float:
        """Score the known ads into `order`, and return the revenue once bids settle."""
        scores = self.start.copy()
        for height, ad in enumerate(reversed(order)):
            scores[ad] = self.level * (1 + self.gap) ** height / self.values[ad]
        if not np.array_equal(scores, self.history[-1][0]):
            self.history.append((scores, self.settle(scores)))
        return self.history[-1][1].revenue

    def insert(self, ad: int, first: int) -> None:
        """Try `ad` at place `first`, then swap it up, or failing that down, while revenue rises."""

        def at(place: int) -> list[int]:
            return [*self.order[:place], ad, *self.order[place:]]

        place, best = first, self.adjust(at(first))
        for move in (-1, 1):
            while 0 <= place + move <= len(self.order):
                revenue = self.adjust(at(place + move))
                if revenue <= best:
                    break
                place, best = place + move, revenue
            if place != first:
                break
        self.order = at(place)
        self.adjust(self.order)


@lru_cache(maxsize=1)
def _every_ranking(effects: tuple[float, ...]) -> tuple[Ints, Floats]:
    """The ads' ranks and position effects in every order. A run of markets shares them."""
    ads = len(effects) + 1
    orders = permutations(range(1, ads + 1))
    ranks = np.fromiter(chain.from_iterable(orders), np.int64).reshape(-1, ads)
    return ranks, np.asfortranarray(np.append(effects, 0.0)[ranks - 1])
