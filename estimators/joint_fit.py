"""Fit the distributions of value and relevance within keywords, where ads compete.

Pooled over keywords, the ads would mostly show how keywords differ, which can even turn the sign of
their correlation. So each keyword gets its own levels, spreads and correlation, which are shrunk
towards those of a typical keyword. The shapes are fitted to all ads, moved to that keyword.

A table of ads has `keyword_index`, `value`, `value_low`, `value_high`, `ctr` and `ctr_se`. An ad
with no `value` lies anywhere between its bounds. An ad that is on several keywords informs each of
them, but `counts` for the shapes and their errors on only one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import expit, ndtr, ndtri

from estimators import goodness_of_fit
from estimators.distributions import (
    DIAGONAL,
    BetaFit,
    CopulaFit,
    LognormalFit,
    Mixture,
    beta_errors,
    beta_with,
    diagonal_chances,
    fit_beta,
    fit_copula,
    fit_lognormal,
    fit_mixture,
)
from estimators.goodness_of_fit import FitTest
from estimators.keyword_levels import KeywordShapes, Levels, log_odds
from estimators.shrinkage import Shrunk, shrink
from replay.arrays import Bools, Floats, Ints

_KEYWORD = "keyword_index"


@dataclass(frozen=True)
class ValuesWithin:
    """The lognormal of values. Bounds are logs."""

    low: Floats
    high: Floats
    keyword: Ints
    counts: Bools
    keywords: int

    @classmethod
    def of(cls, ads: pl.DataFrame, keywords: int) -> "ValuesWithin":
        low = pl.coalesce("value", "value_low").alias("low")
        high = pl.coalesce("value", "value_high", np.inf).alias("high")
        valued = ads.filter(low > 0).select(low.log(), high.log(), _KEYWORD, "counts")
        low_logs, high_logs, keyword, counts = (column.to_numpy() for column in valued)
        return cls(low_logs, high_logs, keyword, counts, keywords)

    @cached_property
    def levels(self) -> Levels:
        return Levels.of_bounds(self.low, self.high, self.keyword, self.keywords)

    @cached_property
    def typical(self) -> list[Floats]:
        """Each counted ad's bounds on its value, were it in the typical keyword."""
        moved = (self.levels.typical(bound, self.keyword) for bound in (self.low, self.high))
        return [np.exp(logs[self.counts]) for logs in moved]

    @cached_property
    def fit(self) -> LognormalFit | None:
        if not len(self.low) or (fit := fit_lognormal(*self.typical)) is None:
            return None
        mean, variance = self.levels.mean, self.levels.variance
        freedom = self.levels.freedom[self.keyword].mean()
        sigma_se = np.hypot(fit.sigma_se / np.sqrt(freedom), variance.common_se / (2 * fit.sigma))
        mu_se = np.hypot(fit.mu_se, mean.common_se)
        return replace(fit, mu_se=float(mu_se), sigma_se=float(sigma_se))

    @property
    def between(self) -> float:
        return self.levels.mean.between

    def mixture(self) -> Mixture | None:
        """A mixture of lognormals, if that clearly beats the single one."""
        assert self.fit
        return fit_mixture(self.typical[0], self.typical[1], self.fit)

    def scores(self, share: Floats | float) -> Floats:
        """Each ad's normal score in its keyword, at a `share` of the way through its bounds."""
        mean, sd = self.levels.mean.each[self.keyword], self.levels.sd[self.keyword]
        low, high = (self.low - mean) / sd, (self.high - mean) / sd
        return np.asarray(ndtri(ndtr(low) + share * (ndtr(high) - ndtr(low))).clip(low, low + 10))

    def test(self, rng: np.random.Generator) -> FitTest | None:
        drawn = self.scores(rng.random(len(self.low)))[self.counts]
        return goodness_of_fit.lognormal_test(drawn, self.keyword[self.counts], rng)

    def by_keyword(self, chosen: Ints) -> dict[str, Floats]:
        assert self.fit
        levels, spread = self.levels, self.levels.spread[chosen]
        distance = _distances(ndtr(self.scores(0.5)), self.keyword, self.keywords)
        return {
            "mu": levels.shift[chosen] + spread * self.fit.mu,
            "sigma": spread * self.fit.sigma,
            "mu_se": levels.mean.each_se[chosen],
            "sigma_se": (levels.variance.each_se / (2 * levels.sd))[chosen],
            "value_distance": distance[chosen],
        }


@dataclass(frozen=True)
class RelevanceWithin:
    """The beta of click chances."""

    ctr: Floats
    error: Floats
    """The standard error of each ad's log odds, which is the spread that shrinkage took out."""
    keyword: Ints
    counts: Bools
    keywords: int

    @classmethod
    def of(cls, ads: pl.DataFrame, keywords: int) -> "RelevanceWithin":
        rated = ads.filter(pl.col("ctr") > 0)
        ctr, error = rated["ctr"].to_numpy(), rated["ctr_se"].fill_null(0.0).to_numpy()
        error = error / np.maximum(ctr * (1 - ctr), 1e-12)
        return cls(ctr, error, rated[_KEYWORD].to_numpy(), rated["counts"].to_numpy(), keywords)

    @cached_property
    def levels(self) -> Levels:
        return Levels.of(log_odds(self.ctr), np.zeros(len(self.ctr)), self.keyword, self.keywords)

    @cached_property
    def typical(self) -> Floats:
        """Each counted ad's log odds of a click, were it in the typical keyword."""
        return self.levels.typical(log_odds(self.ctr), self.keyword)[self.counts]

    @cached_property
    def estimated(self) -> BetaFit | None:
        """The beta of the estimates themselves, which are all that a platform could rank by."""
        return fit_beta(self.typical) if len(self.ctr) else None

    @cached_property
    def fit(self) -> BetaFit | None:
        """The beta of the true click chances."""
        fit = self.estimated and fit_beta(self.typical, self.error[self.counts] ** 2)
        if fit is None:
            return None
        between = _independent(self.levels.mean.common_se, self.levels.variance.common_se)
        errors = beta_errors(np.array([fit.a]), np.array([fit.b]), between)[:, 0]
        a_se, b_se = np.hypot([fit.a_se, fit.b_se], errors).tolist()
        return replace(fit, a_se=a_se, b_se=b_se)

    @property
    def between(self) -> float:
        return self.levels.mean.between

    def test(self, rng: np.random.Generator) -> FitTest | None:
        assert self.estimated
        ctr, keyword = self.ctr[self.counts], self.keyword[self.counts]
        return goodness_of_fit.beta_test(ctr, keyword, self.estimated, rng)

    def by_keyword(self, chosen: Ints) -> dict[str, Floats]:
        assert self.estimated
        levels, doubt = self.levels, np.mean(self.error[self.counts] ** 2)
        a, b = beta_with(levels.mean.each[chosen], levels.variance.each[chosen] + doubt)
        errors = _independent(levels.mean.each_se[chosen], levels.variance.each_se[chosen])
        a_se, b_se = beta_errors(a, b, errors)
        moved = (log_odds(self.ctr) - levels.shift[self.keyword]) / levels.spread[self.keyword]
        distance = _distances(self.estimated.cdf(expit(moved)), self.keyword, self.keywords)
        return {"a": a, "b": b, "a_se": a_se, "b_se": b_se, "relevance_distance": distance[chosen]}


@dataclass(frozen=True)
class CopulaWithin:
    """The Gaussian copula of the two. An ad that has only bounds stands at its lower one."""

    ads: pl.DataFrame
    """Each ad's log `value` and log odds of `relevance`, less its keyword's mean of each.

    A shrunk mean would leave some of the difference between keywords in them. They are scaled to
    make up for that mean, and for the keyword's spread.
    """
    keywords: int

    @classmethod
    def of(cls, ads: pl.DataFrame, value: Levels, relevance: Levels) -> "CopulaWithin":
        low, count = pl.coalesce("value", "value_low"), pl.len().over(_KEYWORD)
        both = ads.filter(low > 0, pl.col("ctr") > 0).filter(count > 1)
        keyword, size = both[_KEYWORD].to_numpy(), both.select(count).to_series().to_numpy()

        def centred(amount: Floats, levels: Levels) -> Floats:
            own = amount - np.bincount(keyword, amount)[keyword] / size
            return np.asarray(own * np.sqrt(size / (size - 1)) / levels.spread[keyword])

        table = both.select(_KEYWORD, "counts", size=count).with_columns(
            value=centred(both.select(low.log()).to_series().to_numpy(), value),
            relevance=centred(log_odds(both["ctr"].to_numpy()), relevance),
        )
        return cls(table, len(value.count))

    @cached_property
    def _counted(self) -> list[Floats]:
        counted = self.ads.filter("counts")
        return [np.exp(counted[name].to_numpy()) for name in ("value", "relevance")]

    @cached_property
    def _pooled(self) -> CopulaFit | None:
        return fit_copula(self._counted[0], self._counted[1])

    @property
    def ranks(self) -> pl.DataFrame:
        """Each counted ad's ranks among all the ads, as shares from 0 to 1."""
        return self.ads.filter("counts").select(
            (pl.col("value", "relevance").rank() - 0.5) / pl.len()
        )

    @cached_property
    def shares(self) -> pl.DataFrame:
        """Each ad's ranks of `value` and `relevance` in its keyword, as shares from 0 to 1."""
        amounts = pl.col("value", "relevance").exp().cast(pl.Float32)
        return self.ads.with_columns((amounts.rank().over(_KEYWORD) - 0.5) / pl.col("size"))

    @cached_property
    def fisher(self) -> Shrunk:
        """Each keyword's Spearman correlation, by Fisher's transformation."""
        assert self._pooled
        keyword = self.ads[_KEYWORD].to_numpy()
        u, v = self.shares.select("value", "relevance").to_numpy().T - 0.5
        uv, uu, vv = (np.bincount(keyword, term, self.keywords) for term in (u * v, u * u, v * v))
        size = np.bincount(keyword, minlength=self.keywords)
        # A few ads may be in perfect order by chance, which would be infinitely far out.
        most = 1 - 1 / np.maximum(size, 2)
        own = np.arctanh(np.clip(uv / np.sqrt(uu * vv + 1e-300), -most, most))
        common = float(np.arctanh(np.clip(self._pooled.spearman, -0.999, 0.999)))
        return shrink(own, np.maximum(size - 3, 0) * (uu * vv > 0) / 1.06, common)

    @property
    def spearman(self) -> Floats:
        return np.tanh(self.fisher.each)

    @property
    def spearman_se(self) -> Floats:
        assert self._pooled
        # The keywords' own errors count a repeated ad each time, and the common one does not.
        common = (1 - self.fisher.trust) * self._pooled.spearman_se
        own = (1 - self.spearman**2) * self.fisher.each_se.clip(max=1)
        return np.asarray(np.hypot(own, common))

    @property
    def between(self) -> float:
        return float((1 - np.tanh(self.fisher.common) ** 2) * self.fisher.between)

    @cached_property
    def fit(self) -> CopulaFit | None:
        if (fit := self._pooled) is None:
            return None
        freedom = np.mean(1 - 1 / self.ads["size"].to_numpy())
        between = (1 - fit.spearman**2) * self.fisher.common_se
        return replace(fit, spearman_se=float(np.hypot(fit.spearman_se / freedom**0.5, between)))

    def test(self, rng: np.random.Generator) -> FitTest | None:
        keyword, (values, relevance) = self.ads.filter("counts")[_KEYWORD].to_numpy(), self._counted
        return goodness_of_fit.copula_test(values, relevance, keyword, self.spearman, rng)

    def by_keyword(self, chosen: Ints) -> dict[str, Floats]:
        keyword, spearman = self.ads[_KEYWORD].to_numpy(), self.spearman[chosen]
        higher = self.shares.select(pl.max_horizontal("value", "relevance")).to_series().to_numpy()
        under = np.array([np.bincount(keyword, higher < cut, self.keywords) for cut in DIAGONAL])
        seen = under[:, chosen].T / np.bincount(keyword, minlength=self.keywords)[
            chosen, None
        ].clip(1)
        return {
            "spearman": spearman,
            "spearman_se": self.spearman_se[chosen],
            "copula_distance": np.abs(seen - diagonal_chances(spearman[:, None])).max(1),
        }


@dataclass(frozen=True)
class JointFit:
    """Each part is None if too few ads have what it needs."""

    value: ValuesWithin | None
    relevance: RelevanceWithin | None
    copula: CopulaWithin | None

    @classmethod
    def of(cls, ads: pl.DataFrame, keywords: int) -> "JointFit":
        value, relevance = ValuesWithin.of(ads, keywords), RelevanceWithin.of(ads, keywords)
        if not (value.fit and relevance.fit):
            return cls(value if value.fit else None, relevance if relevance.fit else None, None)
        copula = CopulaWithin.of(ads, value.levels, relevance.levels)
        return cls(value, relevance, copula if copula.fit else None)

    def shapes(self, keywords: int) -> KeywordShapes:
        shapes = KeywordShapes.alike(keywords, 0.0)
        if self.value:
            levels = self.value.levels
            shapes = shapes._replace(value_shift=levels.shift, value_spread=levels.spread)
        if self.relevance:
            levels = self.relevance.levels
            shapes = shapes._replace(relevance_shift=levels.shift, relevance_spread=levels.spread)
        return shapes._replace(spearman=self.copula.spearman) if self.copula else shapes


def _independent(one: Floats | float, other: Floats | float) -> Floats:
    """The (estimate × 2 × 2) covariances of two independent errors of these sizes."""
    return np.asarray(np.column_stack([one, other])[:, :, None] ** 2 * np.eye(2))


def _distances(shares: Floats, keyword: Ints, keywords: int) -> Floats:
    """Each keyword's largest gap between its ads' fitted `shares` and their ranks."""
    order, count = np.lexsort((shares, keyword)), np.bincount(keyword, minlength=keywords)
    own, largest = keyword[order], np.full(keywords, np.nan)
    rank = np.arange(len(own)) - (count.cumsum() - count)[own] + 0.5
    np.fmax.at(largest, own, np.abs(shares[order] - rank / count[own]) + 0.5 / count[own])
    return largest
