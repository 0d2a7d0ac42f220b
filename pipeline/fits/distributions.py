"""The distributions of value and relevance, within keywords."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from estimators.distributions import MIN_ADS, BetaFit, CopulaFit, LognormalFit, Mixture
from estimators.joint_fit import JointFit, ValuesWithin
from estimators.keyword_levels import KeywordShapes
from estimators.virtual_values import virtual_value_by_keyword
from pipeline.config.document import ValueSettings
from pipeline.errors import InputError
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.values.stored import ValueFit
from pipeline.passes.result import Figures, Result, Table
from pipeline.warnings.notice import Notice
from replay import Ranker
from replay.arrays import Ints

_NEEDS = {
    "value": ("distribution of values", "values"),
    "relevance": ("distribution of relevance", "click chances"),
    "copula": ("copula", "values and click chances"),
}
_KEYWORD_ADS = 10
_MOST_KEYWORDS = 500
_MOST_POINTS = 600


@dataclass(frozen=True)
class Goodness:
    p_value: float
    """The chance of ads at least as far from the fitted shape, were it the true one."""
    ads: int


class Distributions(Result):
    """Distributions of value and relevance in a typical keyword.

    The table has them for each of the busiest keywords that have enough ads.
    """

    value: LognormalFit | None
    mixture: Mixture | None
    """A mixture of lognormals that is used in place of `value`, if it fits clearly better."""
    relevance: BetaFit | None
    copula: CopulaFit | None
    lower_bounds: LognormalFit | None
    """Lahaie and Pennock's fit, to Varian's lower bounds."""
    estimated_relevance: BetaFit | None = None
    """The narrower beta of the ads' estimated click chances, by which a platform would rank."""
    goodness_of_fit: dict[str, Goodness] = {}
    between_keywords: dict[str, float] = {}
    """The standard deviations across keywords of mean log value, mean log odds and correlation."""
    keywords: Table = pl.DataFrame()
    """Every keyword's `KeywordShapes`, and `spearman_se`. An older release's fit has none."""
    quantiles: Table = pl.DataFrame()
    """The points of each `fit`'s QQ plot."""
    ranks: Table = pl.DataFrame()
    """Some ads' ranks from 0 to 1, by how far `value` and `relevance` are from their keyword's."""

    def shapes(self, log: LogSummary) -> KeywordShapes:
        if self.keywords.is_empty():
            return KeywordShapes.alike(len(log.markets), self.copula.spearman if self.copula else 0)
        return KeywordShapes(*(self.keywords[name].to_numpy() for name in KeywordShapes._fields))

    def ranker(self, name: str, log: LogSummary) -> Ranker:
        if self.value is None:
            raise InputError(
                f"{name} needs a distribution of values, and so at least "
                f"{MIN_ADS} ads whose values differ within keywords. Remove that policy."
            )
        value = self.mixture or self.value
        return virtual_value_by_keyword(value, self.estimated_relevance, self.shapes(log))

    def figures(self) -> Figures:
        return {
            f"{name}_{key}" if key == "distance" else key: number
            for name in _NEEDS
            if (fit := getattr(self, name))
            for key, number in asdict(fit).items()
        }


def fit_distributions(
    settings: ValueSettings, log: LogSummary, clicks: ClickFit, values: ValueFit
) -> Distributions:
    ads = values.table.hstack([log.table["keyword_index"], *clicks.table.select("ctr", "ctr_se")])
    # An ad whose estimates are pooled over keywords counts once, by its busiest keyword.
    order = np.argsort(-log.table["auctions"].to_numpy(), kind="stable")
    firsts = order[np.unique(clicks.groups[order], return_index=True)[1]]
    ads = ads.with_columns(counts=np.isin(np.arange(len(ads)), firsts))
    at_lower_bounds, keywords = ads.with_columns(value="sne_low"), len(log.markets)
    joint = JointFit.of(at_lower_bounds if settings.fit == "lower_bounds" else ads, keywords)
    parts = {name: part for name, part in vars(joint).items() if part}

    rng, listed = np.random.default_rng(0), _listed_keywords(log)
    tests = {name: test for name, part in parts.items() if (test := part.test(rng))}
    table = log.markets.select("keyword", ads=np.bincount(ads["keyword_index"]))[listed]
    for part in parts.values():
        table = table.with_columns(**part.by_keyword(listed))
    fits: dict[str, Any] = {name: parts[name].fit if name in parts else None for name in _NEEDS}
    errors = {"spearman_se": joint.copula.spearman_se} if joint.copula else {}
    ranks = joint.copula.ranks if joint.copula else pl.DataFrame()
    return Distributions(
        table=table.fill_nan(None) if len(listed) else pl.DataFrame(),
        **fits,
        mixture=joint.value.mixture() if joint.value else None,
        estimated_relevance=joint.relevance.estimated if joint.relevance else None,
        lower_bounds=ValuesWithin.of(at_lower_bounds.drop_nulls("value"), keywords).fit,
        goodness_of_fit={name: Goodness(test.p_value, test.ads) for name, test in tests.items()},
        between_keywords={name: part.between for name, part in parts.items()},
        keywords=pl.DataFrame(joint.shapes(keywords)._asdict() | errors),
        quantiles=pl.concat(
            [test.quantiles.with_columns(fit=pl.lit(name)) for name, test in tests.items()]
            or [pl.DataFrame()]
        ),
        ranks=ranks.gather_every(len(ranks) // _MOST_POINTS + 1),
        warnings=[
            Notice(
                "no-distribution",
                f"No {what} is fitted: it needs at least {MIN_ADS} ads whose {inputs} are "
                "known, and differ within keywords.",
            )
            for name, (what, inputs) in _NEEDS.items()
            if name not in parts
        ],
    )


def _listed_keywords(log: LogSummary) -> Ints:
    """The numbers of the busiest keywords that have enough ads, in order of name."""
    crowded = np.flatnonzero(np.bincount(log.table["keyword_index"]) >= _KEYWORD_ADS)
    busiest = np.argsort(-log.markets["auctions"].to_numpy()[crowded], kind="stable")
    return np.sort(crowded[busiest[:_MOST_KEYWORDS]])
