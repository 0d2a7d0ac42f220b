"""A fit's parameters as a reader wants them, with their standard errors."""

from dataclasses import replace

import numpy as np
import polars as pl

from estimators.clicks.fit import Fit
from estimators.clicks.model import AdEstimates, ClickModel, SlotEstimates
from estimators.clicks.pooling import Pooling
from replay.arrays import Floats


def by_ad(fit: Fit[ClickModel]) -> pl.DataFrame:
    """Tabulate `ctr`, `ctr_se` and the fields of `AdEstimates`, null where a model has none."""
    estimates = fit.model.ad_estimates(fit.posterior.standard_errors)
    return _table(fit.model.usual_ctr(), fit.ctr_se(), estimates)


def by_pair(fit: Fit[ClickModel], pooling: Pooling) -> pl.DataFrame:
    """Tabulate the same for each keyword and ad, from a fit to their groups.

    A pair's errors include how far it may be from the rest of its group.
    """
    model, posterior, group = fit.model, fit.posterior, pooling.group
    logits, slopes = model.ads[group], slice(model.first_contrast, len(model.shared))
    logits[:, 0] += pooling.contrasts @ model.shared[slopes]

    loading = posterior.loading.reshape(*model.ads.shape, -1)
    of_groups = posterior.own_covariance(logits.shape[1]) + loading @ loading.swapaxes(1, 2)
    of_slopes = posterior.border[slopes] @ posterior.border[slopes].T
    between = np.einsum(
        "plc,pc->pl", (loading @ posterior.border[slopes].T)[group], pooling.contrasts
    )
    covariance = of_groups[group]
    covariance[:, 0] += between
    covariance[:, :, 0] += between
    covariance[:, 0, 0] += np.sum(pooling.contrasts @ of_slopes * pooling.contrasts, axis=1)
    assert fit.prior.inherited
    apart = np.outer(pooling.apart(), fit.prior.inherited.pair_sd**2)

    def standard_errors(gradient: Floats) -> Floats:
        variance = np.einsum("pa,pab,pb->p", gradient, covariance, gradient)
        return np.asarray(np.sqrt(variance + np.sum(gradient**2 * apart, axis=1)))

    pairs = replace(model, ads=logits)
    ctr = pairs.usual_ctr()
    gradient = np.zeros(logits.shape)
    gradient[:, 0] = ctr * (1 - ctr)
    return _table(ctr, standard_errors(gradient), pairs.ad_estimates(standard_errors))


def by_position(fit: Fit[ClickModel], slots: int, placement: int = 0) -> SlotEstimates:
    """Return the effect of each of `slots` slots, with standard errors if they were fitted."""
    return fit.model.slot_estimates(fit.shared_covariance(), slots, placement)


def _table(ctr: Floats, ctr_se: Floats, estimates: AdEstimates) -> pl.DataFrame:
    return pl.DataFrame({"ctr": ctr, "ctr_se": ctr_se}).with_columns(
        **{
            name: pl.lit(None, pl.Float64) if column is None else column
            for name, column in estimates._asdict().items()
        }
    )
