"""The distributions of value and relevance over all ads."""

import polars as pl

from estimators.distributions import (
    MIN_ADS,
    Beta,
    Copula,
    Lognormal,
    fit_beta,
    fit_copula,
    fit_lognormal,
)
from pipeline.steps.clicks import CLICK_MODEL
from pipeline.steps.study import Figures, Result, Step, Study
from pipeline.steps.values import VALUE_BOUNDS


class Distributions(Result):
    value: Lognormal | None
    relevance: Beta | None
    copula: Copula | None

    def figures(self) -> Figures:
        fits = (self.value, self.relevance, self.copula)
        return {name: number for fit in fits if fit for name, number in vars(fit).items()}


def distributions(study: Study) -> Distributions:
    """Lognormal values, beta relevance and a Gaussian copula, with each ad counted once."""
    ads = study[VALUE_BOUNDS].table.hstack(study[CLICK_MODEL].table.select("ctr", "ctr_variance"))
    valued, rated = ads.filter(pl.col("value") > 0), ads.drop_nulls("ctr")
    both = valued.drop_nulls("ctr")
    value = fit_lognormal(
        valued["value"].to_numpy(), (valued["value_source"] == "lower_bound").to_numpy()
    )
    relevance = fit_beta(rated["ctr"].to_numpy(), rated["ctr_variance"].to_numpy())
    copula = fit_copula(both["value"].to_numpy(), both["ctr"].to_numpy())
    needs = [
        (value, "distribution of values", "values"),
        (relevance, "distribution of relevance", "click chances"),
        (copula, "copula", "values and click chances"),
    ]
    warnings = [
        f"No {what} is fitted: it needs at least {MIN_ADS} ads whose {inputs} are known and differ."
        for fit, what, inputs in needs
        if fit is None
    ]
    return Distributions(value=value, relevance=relevance, copula=copula, warnings=warnings)


DISTRIBUTIONS = Step(
    "distributions",
    "Fitting distributions",
    distributions,
    Distributions,
    (CLICK_MODEL, VALUE_BOUNDS),
)
