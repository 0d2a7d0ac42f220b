"""What a ranker is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.users import Users

if TYPE_CHECKING:
    from replay.outcomes import Allocation
    from replay.scoring import Terms


class Curves(NamedTuple):
    """Rising, piecewise linear functions of the bid: row `i` follows `heights[curve[i]]`."""

    bids: Floats
    heights: Floats
    curve: Ints


@dataclass(frozen=True)
class Scoring:
    """Each candidate's score is `weight × bid + bonus`.

    Roberts et al., "Ranking and Tradeoffs in Sponsored Search Auctions", show that scores of this
    form keep the equilibria of the plain auction. With `curves`, the bid passes through them first.
    """

    weight: Floats
    bonus: Floats | None = None
    curves: Curves | None = None

    @property
    def proportional(self) -> bool:
        return self.bonus is None and self.curves is None


@dataclass(frozen=True)
class Ranker:
    """A rule that shows the candidates with the highest scores."""

    name: str
    scoring: Callable[[Auctions, Users, float | Floats], Floats | Scoring]
    """From the auctions, the users and the policy's exponent: the weights, or a whole `Scoring`."""
    anchored: bool = False
    """Whether the per-click reserve is taken off the bid before it is weighted."""


@dataclass(frozen=True)
class PageMechanism:
    """A rule that chooses the page as a whole, and sets its own prices."""

    name: str
    assign: Callable[["Terms", Users], "Allocation"]
    pricing: str
