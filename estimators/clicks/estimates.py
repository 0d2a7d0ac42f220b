"""Tables of a fitted click model's estimates, with standard errors by the delta method.

For an estimate f of an ad's logits, the standard error is √(gᵀ Σ g), where g is the gradient of f
and Σ is the posterior covariance of those logits. The click rate `ctr` is the logistic function of
the first logit, so its gradient is `ctr × (1 − ctr)` in that logit and 0 in the others.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from estimators.clicks.fit import Fit
from estimators.clicks.model import AdEstimates, ClickModel, SlotEstimates
from estimators.clicks.pooling import Pooling
from replay.arrays import Floats


def by_ad(fit: Fit[ClickModel]) -> pl.DataFrame:
    """Tabulate each ad's click rate once seen, at its usual quality on the busiest placement.

    There is a row for each ad of the fit. The columns are `ctr`, `ctr_se` and the fields of
    `AdEstimates`, which are null where the model has no such estimate.
    """
    estimates = fit.model.ad_estimates(fit.posterior.standard_errors)
    return _table(fit.model.usual_ctr(), fit.ctr_se(), estimates)


def by_pair(fit: Fit[ClickModel], pooling: Pooling) -> pl.DataFrame:
    """Tabulate the columns of `by_ad` for each (keyword, ad) pair, from a fit to groups of pairs.

    A pair has its group's logits, with `contrasts · slopes` added to the click logit. `contrasts`
    is (pair × contrast), and says how the pair's quality and bid differ from its ad's usual ones.
    The variance of an estimate whose gradient g is (pair × logit) is

        variance = gᵀ Σ g + apart × sum over logits of (g × pair_sd)²

    Σ is (pair × logit × logit), and covers the errors in the group's logits and in the slopes. The
    second term is the pair's own spread about its group, which the fit does not estimate.
    """
    model, posterior, group = fit.model, fit.posterior, pooling.group
    logits = model.ads[group]
    slopes = slice(model.first_contrast, model.first_contrast + pooling.contrasts.shape[1])
    logits[:, 0] += pooling.contrasts @ model.shared[slopes]

    # Var(logits + contrasts · slopes) has a term for each part, and their covariance `between`.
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
