"""The distributions of value and relevance, over all ads and by keyword."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np
import polars as pl

from estimators import distributions as fits
from estimators.distributions import BetaFit, CopulaFit, LognormalFit, Mixture
from pipeline.errors import InputError
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model.step import CLICK_MODEL
from pipeline.steps.value_bounds import VALUE_BOUNDS
from pipeline.study.result import Figures, Result
from pipeline.study.step import Step, Study
from replay import Ranker

_KEYWORD_ADS = 10
_MOST_KEYWORDS = 500
_NEEDS = (
    ("distribution of values", "values"),
    ("distribution of relevance", "click chances"),
    ("copula", "values and click chances"),
)


class Distributions(Result):
    """The table has the same fits for each keyword with enough ads."""

    value: LognormalFit | None
    mixture: Mixture | None
    """Of lognormals, where that fits the values clearly better.

    It is then used in `value`'s place.
    """
    relevance: BetaFit | None
    copula: CopulaFit | None
    lower_bounds: LognormalFit | None
    """Lahaie and Pennock's fit, to Varian's lower bounds."""

    def ranker(self, name: str, make: Callable[..., Ranker]) -> Ranker:
        if self.value is None:
            raise InputError(
                f"{name} needs a distribution of values, and so at least "
                f"{fits.MIN_ADS} ads whose values differ. Remove that policy."
            )
        return make(
            self.mixture or self.value,
            self.relevance,
            self.copula.correlation if self.copula else 0.0,
        )

    def figures(self) -> Figures:
        return _flat(self.value, self.relevance, self.copula)


def distributions(study: Study) -> Distributions:
    """Lognormal values, beta relevance and a Gaussian copula, with each ad counted once."""
    log = study[CATALOGUE]
    ads = study[VALUE_BOUNDS].table.hstack(
        [log.table["keyword"], *study[CLICK_MODEL].table.select("ctr", "ctr_se")]
    )
    lowest = ads["sne_low"].filter(ads["sne_low"] > 0).to_numpy()
    if study.settings.values.fit == "lower_bounds":
        ads = ads.with_columns(value="sne_low")
    ads = ads.with_columns(
        low=pl.coalesce("value", "value_low"), high=pl.coalesce("value", "value_high", np.inf)
    )
    found = value, relevance, copula = _fit(ads)
    valued = ads.filter(pl.col("low") > 0)

    crowded = ads.filter(pl.len().over("keyword") >= _KEYWORD_ADS)
    busiest = log.markets.join(crowded, on="keyword", how="semi").sort(
        "auctions", "keyword", descending=True
    )
    chosen = crowded.filter(
        pl.col("keyword").is_in(busiest["keyword"].head(_MOST_KEYWORDS).implode())
    )
    by_keyword = [
        {"keyword": its["keyword"][0], "ads": len(its), **_flat(*_fit(its))}
        for its in chosen.partition_by("keyword")
    ]
    return Distributions(
        table=pl.DataFrame(by_keyword, infer_schema_length=None),
        value=value,
        mixture=fits.fit_mixture(valued["low"].to_numpy(), valued["high"].to_numpy(), value)
        if value
        else None,
        relevance=relevance,
        copula=copula,
        lower_bounds=fits.fit_lognormal(lowest, lowest),
        warnings=[
            (
                f"No {what} is fitted: it needs at least {fits.MIN_ADS} ads whose {inputs} are "
                "known and differ."
            )
            for fit, (what, inputs) in zip(found, _NEEDS, strict=True)
            if fit is None
        ],
    )


def _fit(ads: pl.DataFrame) -> tuple[LognormalFit | None, BetaFit | None, CopulaFit | None]:
    low, high, ctr, error = (
        ads.select("low", "high", "ctr", pl.col("ctr_se").fill_null(0.0)).to_numpy().T
    )
    valued, rated = low > 0, ctr > 0
    return (
        fits.fit_lognormal(low[valued], high[valued]),
        fits.fit_beta(ctr[rated], error[rated] ** 2),
        fits.fit_copula(low[valued & rated], ctr[valued & rated]),
    )


def _flat(*found: LognormalFit | BetaFit | CopulaFit | None) -> Figures:
    return {
        f"{name}_{key}" if key == "distance" else key: number
        for name, fit in zip(("value", "relevance", "copula"), found, strict=True)
        if fit
        for key, number in asdict(fit).items()
    }


DISTRIBUTIONS = Step(
    "distributions",
    "Fitting distributions",
    distributions,
    Distributions,
    (CATALOGUE, CLICK_MODEL, VALUE_BOUNDS),
)
