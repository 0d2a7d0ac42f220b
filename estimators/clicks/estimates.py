"""A fit's parameters as a reader wants them, with their standard errors."""

import polars as pl

from estimators.clicks.fit import Fit
from estimators.clicks.model import ClickModel, SlotEstimates


def by_ad(fit: Fit[ClickModel]) -> pl.DataFrame:
    """Tabulate `ctr`, `ctr_se` and the fields of `AdEstimates`, null where a model has none."""
    table = pl.DataFrame({"ctr": fit.model.usual_ctr(), "ctr_se": fit.ctr_se()})
    estimates = fit.model.ad_estimates(fit.posterior.standard_errors)
    return table.with_columns(
        **{
            name: pl.lit(None, pl.Float64) if column is None else column
            for name, column in estimates._asdict().items()
        }
    )


def by_position(fit: Fit[ClickModel], slots: int) -> SlotEstimates:
    """Return the effect of each of `slots` slots, with standard errors if they were fitted."""
    return fit.model.slot_estimates(fit.shared_covariance(), slots)
