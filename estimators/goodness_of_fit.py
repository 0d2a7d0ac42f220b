"""Tests of the distributions' shapes, by parametric bootstrap, and the points of their QQ plots.

Each keyword's ads are standardised by their own mean and spread, in the log and in every simulated
copy of it alike. The test then hardly depends on any fitted parameter, and so is calibrated.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from estimators.distributions import MIN_ADS, Beta, correlation_of
from estimators.keyword_levels import log_odds
from replay.arrays import Floats, Ints

_COPIES = 199
_MOST_ADS = 2000
_POINTS = 100


class FitTest(NamedTuple):
    p_value: float
    ads: int
    quantiles: pl.DataFrame
    """The `observed` and `expected` quantiles, and the `low` and `high` of 95% of the copies."""


def lognormal_test(logs: Floats, keyword: Ints, rng: np.random.Generator) -> FitTest | None:
    ads, sizes = _tested(keyword)
    return _test([np.vstack([logs[ads], rng.standard_normal((_COPIES, len(ads)))])], sizes)


def beta_test(
    relevance: Floats, keyword: Ints, beta: Beta, rng: np.random.Generator
) -> FitTest | None:
    ads, sizes = _tested(keyword)
    copies = rng.beta(beta.a, beta.b, (_COPIES, len(ads)))
    return _test([log_odds(np.vstack([relevance[ads], copies]))], sizes)


def copula_test(
    values: Floats, relevance: Floats, keyword: Ints, spearman: Floats, rng: np.random.Generator
) -> FitTest | None:
    """Test the sums and differences of the ads' normal scores. `spearman` is by keyword."""
    ads, sizes = _tested(keyword)
    one, other = rng.standard_normal((2, _COPIES, len(ads)))
    correlation = correlation_of(spearman[keyword[ads]])
    other = correlation * one + np.sqrt(1 - correlation**2) * other
    group, first = (np.repeat(each, sizes) for each in (np.arange(len(sizes)), _firsts(sizes)))

    def scores(observed: Floats, copies: Floats) -> Floats:
        # Ties are broken at random, as they would otherwise follow the order of the ids.
        places = np.lexsort((rng.random(len(ads)), observed[ads].astype(np.float32))).argsort()
        shares = np.vstack([places / max(len(ads), 1), ndtr(copies)])
        ranks = (2 * group + shares).argsort(1).argsort(1) - first
        return np.asarray(ndtri((ranks + 0.5) / sizes[group]))

    u, v = scores(values, one), scores(relevance, other)
    return _test([u + v, u - v], sizes)


def _tested(keyword: Ints) -> tuple[Ints, Ints]:
    """Choose ads of the keywords that have most. Return them in runs, and each run's size."""
    count = np.bincount(keyword)
    order = np.lexsort((keyword, -count[keyword]))
    ads = order[count[keyword[order]] >= MIN_ADS][:_MOST_ADS]
    sizes = np.diff(np.flatnonzero(np.diff(keyword[ads], prepend=-1, append=-1)))
    sizes = sizes[sizes >= MIN_ADS]
    return ads[: sizes.sum()], sizes


def _firsts(sizes: Ints) -> Ints:
    return np.asarray(sizes.cumsum() - sizes)


def _test(parts: list[Floats], sizes: Ints) -> FitTest | None:
    """Each part is (1 + copy × ad), with the log's own ads first."""
    if not len(sizes):
        return None

    def means(amounts: Floats) -> Floats:
        return np.repeat(np.add.reduceat(amounts, _firsts(sizes), axis=1) / sizes, sizes, axis=1)

    def quantiles(amounts: Floats) -> Floats:
        centred = amounts - means(amounts)
        return np.sort(centred / np.sqrt(means(centred**2) + 1e-12), axis=1)

    by_part = list(map(quantiles, parts))
    gaps = np.sum([np.square(each - each.mean(0)).mean(1) for each in by_part], axis=0)
    shown = by_part[0][:, np.unique(np.linspace(0, sizes.sum() - 1, _POINTS).astype(np.int64))]
    low, high = np.quantile(shown[1:], [0.025, 0.975], axis=0)
    points = {"expected": shown[1:].mean(0), "observed": shown[0], "low": low, "high": high}
    return FitTest(float(np.mean(gaps >= gaps[0])), int(sizes.sum()), pl.DataFrame(points))
