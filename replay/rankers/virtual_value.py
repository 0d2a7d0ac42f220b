"""Myerson's revenue-optimal ranking: relevance times the virtual value of the bid.

The virtual value v − (1 − F)/f is the marginal revenue from selling to a bidder of value v. Where
it falls as v rises, it is ironed: replaced by its mean over the stretch.
"""

from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.optimize import isotonic_regression, minimize_scalar
from scipy.special import ndtr

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.rankers.base import Ranker, Traits
from replay.scoring import Curves, Scoring
from replay.users import Users

_VALUES = np.linspace(-5.5, 5.5, 2201)  # Normal scores at which the curves are tabulated.
_RELEVANCES = np.linspace(-4, 4, 161)
# At a correlation of 1, relevance determines value, which then has no density.
MOST_CORRELATION = 0.98


class Distribution(Protocol):
    """Anything with a quantile function, such as one of SciPy's frozen distributions."""

    def ppf(self, q: Any, /) -> Any: ...


def virtual_value(
    value: Distribution, relevance: Distribution | None = None, correlation: float = 0.0
) -> Ranker:
    """Make the ranker whose score is the click chance times the virtual value of the bid.

    Args:
        value: The distribution of values, in money per click. It needs a `ppf`, as SciPy's have.
        relevance: The distribution of click chances, or None if it is independent of the values.
        correlation: That of the Gaussian copula which joins the two, from −1 to 1.

    With values uniform from 0 to 1, it shows no ad that bids under a half:

    >>> from scipy.stats import uniform
    >>> policy = Policy(slots=2, ranker=virtual_value(uniform()))
    >>> users = Users.position([0.1, 0.1], [1, 0.5])
    >>> allocate(Auctions.of([0.9, 0.4]), policy, users).price.round(3).tolist()
    [0.5, 0.0]
    """
    bids = value.ppf(ndtr(_VALUES))
    if relevance is None or not correlation:
        heights, edges = ironed(bids, ndtr(-_VALUES))[None], np.empty(0)
    else:
        correlation = float(np.clip(correlation, -MOST_CORRELATION, MOST_CORRELATION))
        above = ndtr((correlation * _RELEVANCES[:, None] - _VALUES) / np.sqrt(1 - correlation**2))
        heights = np.array([ironed(bids, share) for share in above])
        edges = relevance.ppf(ndtr((_RELEVANCES[1:] + _RELEVANCES[:-1]) / 2))
    scoring = partial(_scoring, (bids[1:] + bids[:-1]) / 2, heights, edges)
    return Ranker("virtual_value", scoring, **vars(VIRTUAL_VALUE))


VIRTUAL_VALUE = Traits(
    label="virtual-value ranking",
    uses_quality=False,
    caveat=(
        "GSP has no known equilibrium for this ranking. These are the payments of Myerson's "
        "optimal auction."
    ),
    from_distributions=virtual_value,
)


def optimal_reserve(value: Distribution) -> float:
    """Find Myerson's reserve: the price per click that earns most from one bidder.

    `value` is the distribution of values, in money per click. It needs a `ppf`, as SciPy's have.

    >>> from scipy.stats import uniform
    >>> round(optimal_reserve(uniform(0, 4)), 6)
    2.0
    """

    def loss(score: Any) -> Any:
        return -value.ppf(ndtr(score)) * ndtr(-score)

    best, step = _VALUES[np.argmin(loss(_VALUES))], _VALUES[1] - _VALUES[0]
    optimum = minimize_scalar(
        loss, bounds=(best - step, best + step), method="bounded", options={"xatol": 1e-10}
    )
    return float(value.ppf(ndtr(optimum.x)))


def ironed(bids: Floats, share_above: Floats) -> Floats:
    """The slope of the revenue curve's concave hull, between each two neighbouring bids."""
    mass = np.maximum(-np.diff(share_above), 1e-200)
    slope = bids[:-1] - np.diff(bids) * share_above[1:] / mass
    # Far below the reserve the slope is hugely negative, and all that matters is its sign.
    return np.asarray(np.maximum(isotonic_regression(slope, weights=mass).x, -bids[-1]))


def _scoring(
    bids: Floats,
    heights: Floats,
    edges: Floats,
    auctions: Auctions,
    users: Users,
    exponent: float | Floats,
) -> Scoring:
    return Scoring(users.ctr, curves=Curves(bids, heights, np.searchsorted(edges, users.ctr)))
