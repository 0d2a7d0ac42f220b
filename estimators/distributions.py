"""The joint distribution of advertisers' values and relevance.

As in Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions":
lognormal values, beta relevance, and a Gaussian copula between them. Each fit has a `distance`,
the largest gap between its distribution function and the data's.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import (
    betainc,
    betaincinv,
    digamma,
    expit,
    log_ndtr,
    logsumexp,
    ndtr,
    ndtri,
    owens_t,
    polygamma,
)

from replay.arrays import Floats
from replay.rankers.virtual_value import Distribution

MIN_ADS = 5
"""Fewer ads than this give no distribution."""

DIAGONAL = np.arange(1, 10) / 10

_ADS_A_COMPONENT = 30
_MOST_MIXED_ADS = 5000
_BLOCK = 1000
_NEWTON_STEPS = 20
_MOST_NORMAL = 7.0  # Further out, a normal's distribution function rounds to 0 or 1.
_NARROWEST = 0.1  # A component may not shrink onto one common bid.


@dataclass(frozen=True)
class Lognormal:
    mu: float
    sigma: float

    def cdf(self, x: Any) -> Any:
        return ndtr((np.log(np.maximum(x, 1e-300)) - self.mu) / self.sigma)

    def ppf(self, q: Any) -> Any:
        return np.exp(self.mu + self.sigma * ndtri(q))


@dataclass(frozen=True)
class Beta:
    a: float
    b: float

    def cdf(self, x: Any) -> Any:
        return betainc(self.a, self.b, np.clip(x, 0, 1))

    def ppf(self, q: Any) -> Any:
        return betaincinv(self.a, self.b, q)


@dataclass(frozen=True)
class Copula:
    spearman: float

    @property
    def correlation(self) -> float:
        """The correlation of the underlying normals."""
        return float(correlation_of(self.spearman))


def correlation_of(spearman: Floats | float) -> Floats:
    return np.asarray(2 * np.sin(np.pi * np.asarray(spearman) / 6)).clip(-1, 1)


def diagonal_chances(spearman: Floats | float) -> Floats:
    """The copula's chance that both shares are under each cut of the `DIAGONAL`."""
    rho = correlation_of(spearman).clip(-1 + 1e-9, 1 - 1e-9)
    return np.asarray(DIAGONAL - 2 * owens_t(ndtri(DIAGONAL), np.sqrt((1 - rho) / (1 + rho))))


@dataclass(frozen=True)
class Mixture:
    shares: list[float]
    components: list[Lognormal]
    distance: float
    bic_gain: float
    """How much lower its Bayesian information criterion is than that of one lognormal."""

    def cdf(self, x: Any) -> Any:
        return sum(
            share * part.cdf(x) for share, part in zip(self.shares, self.components, strict=True)
        )

    def ppf(self, q: Any) -> Any:
        scores = np.linspace(-7.5, 7.5, 1500)
        logs = np.sort(np.concatenate([part.mu + part.sigma * scores for part in self.components]))
        normal = ndtri(np.clip(self.cdf(np.exp(logs)), 1e-300, 1 - 1e-16))
        return np.exp(np.interp(ndtri(q), normal, logs))


@dataclass(frozen=True)
class LognormalFit(Lognormal):
    mu_se: float
    sigma_se: float
    distance: float


@dataclass(frozen=True)
class BetaFit(Beta):
    a_se: float
    b_se: float
    distance: float


@dataclass(frozen=True)
class CopulaFit(Copula):
    spearman_se: float
    distance: float


def fit_lognormal(low: Floats, high: Floats) -> LognormalFit | None:
    """Maximum likelihood for values between bounds, which are equal where a value is known."""
    # Where one value would fit every ad's bounds, the likelihood has its peak at sigma = 0.
    if not _varies(low[np.isfinite(high)]) or low.max() <= high.min():
        return None
    logs = _Logs.of(low, high)
    parameters = logs.maximise(np.array([[1.0], [logs.middle.mean()], [logs.middle.std()]]), 5000)
    (_, mu, sigma), (_, first, second) = parameters[:, 0], logs.moments(parameters)
    scores = np.vstack([first, second - 1]) / sigma
    mu_se, sigma_se = np.sqrt(np.diag(np.linalg.pinv(scores @ scores.T))).tolist()
    return LognormalFit(
        float(mu), float(sigma), mu_se, sigma_se, logs.distance(Lognormal(mu, sigma))
    )


def fit_mixture(low: Floats, high: Floats, single: Lognormal) -> Mixture | None:
    """Two or three lognormals, if by the Bayesian information criterion they clearly beat one."""
    step = -(-len(low) // _MOST_MIXED_ADS)
    logs, best = _Logs.of(low[::step], high[::step]), None
    ads = len(logs.middle)

    def bic(parts: Floats) -> float:
        return float(parts.size * np.log(ads) - 2 * logsumexp(logs.moments(parts)[0], 0).sum())

    one, to_beat = bic(np.array([[1.0], [single.mu], [single.sigma]])), 6.0
    for count in range(2, min(3, ads // _ADS_A_COMPONENT) + 1):
        centres = np.quantile(logs.middle, (np.arange(count) + 0.5) / count)
        parts = logs.maximise(
            np.array([[1 / count] * count, centres, [single.sigma / count] * count]),
            150,
            _NARROWEST,
        )
        if (gain := one - bic(parts)) > to_beat:
            best, to_beat = (
                Mixture(
                    parts[0].tolist(),
                    [Lognormal(*part) for part in parts[1:].T.tolist()],
                    0.0,
                    gain,
                ),
                gain,
            )
    return best and replace(best, distance=logs.distance(best))


def fit_beta(logits: Floats, uncertainty: Floats | float = 0.0) -> BetaFit | None:
    """Match the mean and variance of shrunk estimates of log odds.

    Those two survive taking out a small keyword's mean, which blurs the shape. Shrinkage makes ads
    look more alike than they are. Adding back the variance left in each estimate, its
    `uncertainty`, restores the spread.
    """
    if not _varies(expit(logits)):
        return None
    mean, squares = logits.mean(), (logits - logits.mean()) ** 2 + uncertainty
    a, b = beta_with(np.array([mean]), squares.mean(keepdims=True))
    moments = np.cov([logits, squares]) / len(logits)
    a_se, b_se = beta_errors(a, b, moments[None])
    beta, count = Beta(a.item(), b.item()), len(logits)
    gaps = beta.cdf(expit(np.sort(logits))) - (np.arange(count) + 0.5) / count
    return BetaFit(
        beta.a, beta.b, a_se.item(), b_se.item(), float(np.abs(gaps).max() + 0.5 / count)
    )


def beta_with(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The a and b of the betas whose log odds have these moments, by Newton's method."""
    shapes = (1 + np.exp([mean, -mean])) / variance + 0.5
    for _ in range(_NEWTON_STEPS):
        a, b = shapes
        gaps = [mean - digamma(a) + digamma(b), variance - polygamma(1, a) - polygamma(1, b)]
        step = np.einsum("nij,jn->in", _by_moments(a, b), gaps)
        shapes = shapes * np.exp(np.clip(step / shapes, -1, 1))
    return shapes[0], shapes[1]


def beta_errors(a: Floats, b: Floats, moments: Floats) -> Floats:
    """The errors of a and b, given the (beta × 2 × 2) covariance of those means and variances."""
    slopes = _by_moments(a, b)
    return np.asarray(np.sqrt(np.einsum("nij,njk,nik->in", slopes, moments, slopes).clip(0)))


def _by_moments(a: Floats, b: Floats) -> Floats:
    """The (beta × 2 × 2) slopes of a and b in the mean and the variance of the log odds."""
    slopes = [[polygamma(1, a), -polygamma(1, b)], [polygamma(2, a), polygamma(2, b)]]
    return np.linalg.inv(np.moveaxis(np.array(slopes), 2, 0))


def fit_copula(values: Floats, relevance: Floats) -> CopulaFit | None:
    """Match Spearman's correlation, which does not depend on the margins."""
    if not (_varies(values) and _varies(relevance)):
        return None
    # Single precision, so that rounding error in the means does not break ties.
    ranks = pl.DataFrame([values.astype(np.float32), relevance.astype(np.float32)]).select(
        pl.all().rank()
    )
    u, v = (ranks.to_numpy().T - 0.5) / len(values)
    spearman = float(np.corrcoef(u, v)[0, 1])
    seen = np.searchsorted(np.sort(np.maximum(u, v)), DIAGONAL) / len(u)
    error = (1 - spearman**2) * np.sqrt((1 + spearman**2 / 2) / (len(u) - 3))
    return CopulaFit(spearman, float(error), float(np.abs(seen - diagonal_chances(spearman)).max()))


def sample(
    value: Lognormal, relevance: Beta, copula: Copula, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the values and relevance of `count` ads."""
    return next(sample_each(value, relevance, [copula.spearman], count, rng))


def sample_each(
    value: Distribution,
    relevance: Distribution,
    spearmans: Iterable[Floats | float],
    count: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield values and relevance at each correlation, which may differ from ad to ad.

    All come from one draw of the underlying normals, so that they differ only by the correlation.
    """
    own, other = rng.standard_normal((2, count))
    relevances = relevance.ppf(ndtr(own.clip(-_MOST_NORMAL, _MOST_NORMAL)))
    for correlation in map(correlation_of, spearmans):
        mixed = correlation * own + np.sqrt(1 - correlation**2) * other
        yield value.ppf(ndtr(mixed.clip(-_MOST_NORMAL, _MOST_NORMAL))), relevances


@dataclass(frozen=True)
class _Logs:
    """Log values: the `exact` ones, then those between `low` and `high`.

    A mixture's parameters are an array with rows for share, mu and sigma.
    """

    exact: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, low: Floats, high: Floats) -> "_Logs":
        known = high <= low * (1 + 1e-6)
        return cls(np.log(low[known]), np.log(low[~known]), np.log(high[~known]))

    @property
    def middle(self) -> Floats:
        return np.append(
            self.exact, np.where(np.isinf(self.high), self.low, (self.low + self.high) / 2)
        )

    def moments(self, parts: Floats) -> tuple[Floats, Floats, Floats]:
        """By component and ad: the log of the joint chance, and the means of z and z²."""
        share, mu, sigma = parts[..., None]
        z, a, b = ((logs - mu) / sigma for logs in (self.exact, self.low, self.high))
        mass, first, second = truncated_moments(a, b)
        return (
            np.log(share) + np.hstack([_log_density(z) - np.log(sigma), mass]),
            np.hstack([z, first]),
            np.hstack([z**2, second]),
        )

    def maximise(self, parts: Floats, steps: int, narrowest: float = 1e-6) -> Floats:
        """Fit the mixture's parameters by expectation maximisation (EM), starting from `parts`.

        EM contracts to the optimum, so unlike a line search it magnifies no rounding error.
        """
        for _ in range(steps):
            joint, first, second = self.moments(parts)
            belongs = np.exp(joint - joint.max(0))
            belongs /= belongs.sum(0)
            count = belongs.sum(1) + 1e-9
            first, second = (belongs * first).sum(1) / count, (belongs * second).sum(1) / count
            sigma = np.maximum(parts[2] * np.sqrt(np.maximum(second - first**2, 0)), narrowest)
            before, parts = (
                parts,
                np.array([count / count.sum(), parts[1] + parts[2] * first, sigma]),
            )
            if np.abs(parts - before).max() < 1e-12:
                break
        return parts

    def distance(self, fit: Lognormal | Mixture) -> float:
        """The largest gap between the fitted distribution function and the data's.

        An ad that is known only within bounds is spread over them according to the fit.
        """
        exact, low, high = (
            fit.cdf(np.exp(logs)) for logs in (np.sort(self.exact), self.low, self.high)
        )
        cuts, width = np.linspace(0, 1, 201), np.maximum(high - low, 1e-12)
        under = np.searchsorted(exact, cuts).astype(np.float64)
        for first in range(0, len(low), _BLOCK):
            ads = slice(first, first + _BLOCK)
            under += np.clip((cuts[:, None] - low[ads]) / width[ads], 0, 1).sum(1)
        return float(np.abs(under / (len(exact) + len(low)) - cuts).max())


def truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """For a standard normal z between bounds: the log of that chance, and the means of z and z²."""
    high = np.minimum(high, np.maximum(low, 0) + 40)
    # Mirrored into the lower tail, where differences of the distribution function are exact.
    near, far = log_ndtr(np.where(low > 0, -low, high)), log_ndtr(np.where(low > 0, -high, low))
    mass = near + np.log1p(-np.exp(far - near))
    at_low, at_high = (np.exp(_log_density(end) - mass) for end in (low, high))
    return mass, at_low - at_high, 1 + low * at_low - high * at_high


def _log_density(z: Floats) -> Floats:
    return np.asarray(-(z**2 + np.log(2 * np.pi)) / 2)


def _varies(numbers: Floats) -> bool:
    return len(numbers) >= MIN_ADS and bool(np.ptp(numbers) > 1e-6 * np.abs(numbers).max())
