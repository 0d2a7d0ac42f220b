"""Each row's conversions per click and their value: what they depend on, and their fits."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from estimators.conversions.hierarchy import Tree
from estimators.conversions.regression import AMOUNTS, COUNTS, Moments, Regression, regress
from estimators.host_settings import ONE_BLAS_THREAD
from replay.arrays import Floats, Ints

PREDICTED, MISSING, ZERO = range(3)
"""The kinds of logged `conversion_rate`: above 0, missing, or exactly 0."""

_SLOPE_SPREAD, _PLACEMENT_SPREAD, _MISSING_SPREAD, _ZERO_SPREAD = 0.5, 0.7, 0.7, 2.0
SIGNALS = pl.col(r"^signal \d+$")
"""The columns, of rows or of their sums, that hold each signal's variation."""

_OWN_FEATURES = 2
_REACH = 1.0  # How far a slope is extrapolated, in log units, beyond the range seen on clicks.


@dataclass(frozen=True)
class NestedAds:
    """How the log's (keyword, ad) pairs are nested, and the features of each."""

    tree: Tree
    features: Floats
    """(feature × pair) What policies select on: the logs of bid and quality, and any signals."""

    @classmethod
    def of(cls, table: pl.DataFrame, signals: Floats | None = None, *, has_campaigns: bool) -> Self:
        groupings = [table["advertiser"].to_numpy()]
        if has_campaigns:
            ad = table["ad_id"].rank("dense").cast(pl.Int64).to_numpy()
            groupings.insert(0, groupings[0] * (ad.max() + 1) + ad)
        bid, clicks = table["bid_per_click"].to_numpy(), table["clicks"].to_numpy()
        features = np.array([np.log(np.maximum(bid, 1e-300)), table["log_quality"].to_numpy()])
        features = features if signals is None else np.vstack([features, signals.T])
        known = (bid > 0) & ((clicks > 0) | ~clicks.any())
        if not known.any():
            return cls(Tree.of(len(table), *groupings), np.zeros_like(features))
        scaled = [_centred(feature, _span(feature[known])) for feature in features]
        return cls(Tree.of(len(table), *groupings), np.array(scaled))

    def factors(self, fit: Regression, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        """Return each pair's factor, and the coefficients that are not about pairs."""
        coefficients, effect = fit.effects(self.tree, rng)
        [level], slopes, others = np.split(coefficients, [1, 1 + len(self.features)])
        return effect * np.exp(level + np.einsum("f,fa->a", slopes, self.features)), others

    def regress(self, cells: pl.DataFrame, power: int, *more: tuple[Floats, float]) -> Regression:
        """Fit to cells, with `more` columns, each with the prior spread of its coefficient."""
        ad = cells["ad"].to_numpy()
        columns = [*((feature[ad], _SLOPE_SPREAD) for feature in self.features), *more]
        design = np.array([np.ones(len(ad)), *(column for column, _ in columns)])
        spreads = np.array([spread for _, spread in columns])
        with ONE_BLAS_THREAD:  # The matrices are too narrow to gain from threads.
            return regress(moments(cells), ad, design, spreads, self.tree, power)


def moments(cells: pl.DataFrame) -> Moments:
    return Moments(*(cells[name].to_numpy() for name in Moments._fields))


def _span(logs: Floats) -> Floats:
    return np.array([logs.min() - _REACH, logs.mean(), logs.max() + _REACH])


def _centred(logs: Floats, span: Floats) -> Floats:
    low, centre, high = span
    return np.asarray(logs.clip(low, high) - centre)


def fit_means(cells: pl.DataFrame, ads: NestedAds) -> Regression:
    """Fit a shrunk mean for each pair, which `NestedAds.factors` then gives."""
    return ads.regress(cells, AMOUNTS)


class Predictions(NamedTuple):
    """The platform's conversion rates, made usable on every row."""

    is_logged: bool = True
    if_missing: Floats | None = None
    """Each (keyword, ad) pair's usual rate, which fills in for a missing one."""
    if_zero: float = 0.0

    def of(self, logged: Floats, ad: Ints) -> tuple[Floats, Ints]:
        """Return each row's rate, and its kind. In a log that has no rates, every rate is 1."""
        if not self.is_logged:
            return np.ones(len(ad)), np.full(len(ad), PREDICTED)
        is_missing, is_zero = np.isnan(logged), logged == 0
        rate = (
            logged if self.if_missing is None else np.where(is_missing, self.if_missing[ad], logged)
        )
        return np.where(is_zero, self.if_zero, rate), is_missing * MISSING + is_zero * ZERO


class RateFactors(NamedTuple):
    """Factors that turn predicted rates into eventual conversions per click."""

    by_ad: Floats
    by_kind: Floats
    by_placement: Floats
    slope: float
    span: Floats
    signal_slopes: Floats

    def of(
        self, rate: Floats, kind: Ints, ad: Ints, placement: Ints, variation: Iterable[Floats] = ()
    ) -> Floats:
        """`variation` has, for each signal, how far each row is from its ad's mean."""
        by_signals = sum(slope * x for slope, x in zip(self.signal_slopes, variation, strict=True))
        tilt = np.exp(
            self.slope * _centred(np.log(np.maximum(rate, 1e-300)), self.span) + by_signals
        )
        factor = self.by_ad[ad] * self.by_kind[kind] * self.by_placement[placement]
        return np.asarray(rate * tilt * factor)


@dataclass(frozen=True)
class RateFit:
    regression: Regression
    span: Floats
    """The least, the usual and the greatest log rate for which the slope holds."""
    delay_variance: float

    def calibration(self, ads: NestedAds, rng: np.random.Generator | None = None) -> RateFactors:
        """Return the factors on predicted rates: their estimate, or with `rng` a posterior draw."""
        by_ad, (slope, missing, zero, *others) = ads.factors(self.regression, rng)
        signals, placements = np.split(others, [len(ads.features) - _OWN_FEATURES])
        if rng:
            by_ad *= rng.lognormal(0, self.delay_variance**0.5)
        return RateFactors(
            by_ad, np.exp([0, missing, zero]), np.exp(placements), slope, self.span, signals
        )


def fit_rates(
    cells: pl.DataFrame, ads: NestedAds, placements: int, delay_variance: float
) -> RateFit:
    """Fit the factors that turn predicted conversion rates into observed ones.

    `cells` comes from `sums.clicks`. Expected conversions are the predicted ones times a nested
    effect of the ad, and a log-linear term in bid, quality, signals, log rate, kind of rate and
    placement.
    """
    cells = cells.filter(pl.col("x") > 0)
    log_rate = (cells["log_rate"] / cells["eventual"]).to_numpy()
    kind, placement, span = cells["kind"].to_numpy(), cells["placement"].to_numpy(), _span(log_rate)
    regression = ads.regress(
        cells,
        COUNTS,
        (_centred(log_rate, span), _SLOPE_SPREAD),
        (kind == MISSING, _MISSING_SPREAD),
        (kind == ZERO, _ZERO_SPREAD),
        *((variation, _SLOPE_SPREAD) for variation in _variations(cells)),
        *((placement == number, _PLACEMENT_SPREAD) for number in range(placements)),
    )
    return RateFit(regression, span, delay_variance)


def _variations(cells: pl.DataFrame) -> list[Floats]:
    return [(total / cells["eventual"]).to_numpy() for total in cells.select(SIGNALS)]


def eventual_conversions(cells: pl.DataFrame, calibration: RateFactors) -> float:
    """The conversions that the cells' clicks will have brought once all have arrived."""
    rate = np.exp((cells["log_rate"] / cells["eventual"]).to_numpy())
    kind, ad, placement = (cells[key].to_numpy() for key in ("kind", "ad", "placement"))
    true = calibration.of(rate, kind, ad, placement, _variations(cells))
    return float(cells["eventual"].to_numpy() @ (true / rate))


def relative_error(cells: pl.DataFrame, fit: RateFit) -> float:
    """The standard error of `eventual_conversions`, as a share of it."""
    by_chance = fit.regression.dispersion / cells["y"].to_numpy().sum()
    return float(np.sqrt(by_chance + fit.delay_variance))
