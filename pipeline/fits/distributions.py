"""The distributions of value and relevance, over all ads and by keyword."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np
import polars as pl

from estimators.distributions import MIN_ADS, BetaFit, CopulaFit, LognormalFit, Mixture
from estimators.joint_fit import (
    JointFit,
    fit_by_keyword,
    fit_joint,
    fit_lower_bounds,
    fit_value_mixture,
)
from pipeline.config.document import ValueSettings
from pipeline.errors import InputError
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.values.stored import ValueFit
from pipeline.passes.result import Figures, Result
from pipeline.warnings.notice import Notice
from replay import Ranker

_NEEDS = (
    ("distribution of values", "values"),
    ("distribution of relevance", "click chances"),
    ("copula", "values and click chances"),
)


class Distributions(Result):
    """Distributions of value and relevance, fitted to all the ads.

    The table has the same fits for each keyword with enough ads.
    """

    value: LognormalFit | None
    mixture: Mixture | None
    """A mixture of lognormals that is used in place of `value`, if it fits clearly better."""
    relevance: BetaFit | None
    copula: CopulaFit | None
    lower_bounds: LognormalFit | None
    """Lahaie and Pennock's fit, to Varian's lower bounds."""

    def ranker(self, name: str, make: Callable[..., Ranker]) -> Ranker:
        if self.value is None:
            raise InputError(
                f"{name} needs a distribution of values, and so at least "
                f"{MIN_ADS} ads whose values differ. Remove that policy."
            )
        return make(
            self.mixture or self.value,
            self.relevance,
            self.copula.correlation if self.copula else 0.0,
        )

    def figures(self) -> Figures:
        return _flat(JointFit(self.value, self.relevance, self.copula))


def fit_distributions(
    settings: ValueSettings, log: LogSummary, clicks: ClickFit, values: ValueFit
) -> Distributions:
    ads = values.table.hstack([log.table["keyword"], *clicks.table.select("ctr", "ctr_se")])
    if settings.fit == "lower_bounds":
        ads = ads.with_columns(value="sne_low")
    by_keyword = fit_by_keyword(ads, log.markets)
    # An ad whose estimates are pooled over keywords counts once, by its busiest keyword.
    order = np.argsort(-log.table["auctions"].to_numpy(), kind="stable")
    ads = ads[np.sort(order[np.unique(clicks.groups[order], return_index=True)[1]])]
    joint = fit_joint(ads)
    rows = [{"keyword": keyword, "ads": count, **_flat(fit)} for keyword, count, fit in by_keyword]
    return Distributions(
        table=pl.DataFrame(rows, infer_schema_length=None),
        value=joint.value,
        mixture=fit_value_mixture(ads, joint.value) if joint.value else None,
        relevance=joint.relevance,
        copula=joint.copula,
        lower_bounds=fit_lower_bounds(ads["sne_low"]),
        warnings=[
            Notice(
                "no-distribution",
                f"No {what} is fitted: it needs at least {MIN_ADS} ads whose {inputs} are "
                "known and differ.",
            )
            for fit, (what, inputs) in zip(joint, _NEEDS, strict=True)
            if fit is None
        ],
    )


def _flat(joint: JointFit) -> Figures:
    return {
        f"{name}_{key}" if key == "distance" else key: number
        for name, fit in joint._asdict().items()
        if fit
        for key, number in asdict(fit).items()
    }
