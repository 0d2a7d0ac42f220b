"""The conversion delay: the share of conversions that have arrived, by the age of their click.

The model is `share = 1 − late × exp(−age / wait)`. Ages are whole hours before the log's last
auction.
"""

from dataclasses import dataclass

import numpy as np

from estimators.conversions.regression import Moments
from replay.arrays import Floats, Ints

DAY = 24

_SHORTEST_SPAN = 2 * DAY
# A delay is clear if twice the log of its likelihood ratio against no delay exceeds this.
_CLEAR = 8.0
_GRID, _ZOOMS, _NEGLIGIBLE = 32, 3, 12.0
_PRIOR_DAYS = 2


@dataclass(frozen=True)
class Arrivals:
    """The share of conversions that has arrived for clicks of each age."""

    ages: Ints
    shares: Floats
    variance: float = 0.0
    """The variance that uncertainty in the delay adds to the log of eventual conversions."""

    def at(self, age: Ints) -> Floats:
        return np.asarray(np.interp(age, self.ages, self.shares))

    @staticmethod
    def after(days: int) -> "Arrivals":
        """Arrivals that are 0 for clicks under `days` days old, and complete from then on."""
        return Arrivals(np.array([days * DAY - 1, days * DAY]), np.array([0.0, 1.0]))


@dataclass(frozen=True)
class Delay:
    arrivals: Arrivals
    is_clear: bool
    wait_days: float
    """The mean wait of the conversions that come late."""
    most_missing: float
    """The 95% upper bound on the share of conversions that have not arrived."""


def can_tell(age: Ints) -> bool:
    """Whether clicks of these ages span enough time to show a delay."""
    return len(age) > 0 and bool(np.ptp(age) >= _SHORTEST_SPAN)


def fit_delay(age: Ints, cells: Moments) -> Delay:
    """Return the posterior of the delay, from conversions y and their prediction x at each age.

    Each hour of the day has its own level, or a log that ends at a quiet hour would show a delay.
    """
    hour = age % DAY
    by_hour = np.eye(DAY)[hour]
    observed = cells.y @ by_hour

    def rates(shares: Floats) -> Floats:
        level = observed / np.maximum((shares * cells.x) @ by_hour, 1e-300)
        return np.asarray(shares * level[..., hour])

    def likelihood(shares: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(rates(shares), 1e-300)) @ cells.y)

    # A wait of over half the log cannot be told from a trend.
    box = np.array([[0, 1], [0, np.log(max(int(np.ptp(age)), _SHORTEST_SPAN) / 2)]])
    for _ in range(_ZOOMS):
        width = np.diff(box) / _GRID
        grid = box[:, :1] + width * (np.indices((_GRID, _GRID)).reshape(2, -1) + 0.5)
        late, wait = grid[0], np.exp(grid[1])
        shares = 1 - late[:, None] * np.exp(-(age + 0.5) / wait[:, None])
        fits = likelihood(shares)
        dispersion = _dispersion(age, cells, rates(shares[fits.argmax()]))
        gains = (fits - likelihood(np.ones(len(age)))) / dispersion
        likely = grid[:, gains > gains.max() - _NEGLIGIBLE]
        zoomed = np.c_[likely.min(1), likely.max(1)] + 1.5 * width * [-1, 1]
        box = zoomed.clip(box[:, :1], box[:, 1:])

    chance = np.exp(gains - gains.max())
    chance /= chance.sum()
    arrived = shares @ cells.x / cells.x.sum()
    variance = chance @ (np.log(arrived) - chance @ np.log(arrived)) ** 2
    return Delay(
        Arrivals(age, chance @ shares, float(variance)),
        bool(2 * gains.max() > _CLEAR),
        float(chance @ wait / DAY),
        float(np.quantile(1 - arrived, 0.95, weights=chance, method="inverted_cdf")),
    )


def _dispersion(age: Ints, cells: Moments, rate: Floats) -> float:
    """How much noisier than Poisson counts the conversions are, by click or else by whole day."""
    expected = rate * cells.x
    by_click = max(cells.squared_errors(rate).sum(), 0.01 * cells.yy.sum()) / expected.sum()
    errors, sizes = (np.bincount(age // DAY, sums) for sums in (cells.y - expected, expected))
    pearson = errors[sizes > 0] ** 2 / sizes[sizes > 0]
    by_day = (pearson.sum() + _PRIOR_DAYS * by_click) / (max(len(pearson) - 3, 0) + _PRIOR_DAYS)
    return float(max(by_click, by_day))
