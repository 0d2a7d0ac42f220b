"""A fit's parameters as a reader wants them, with their standard errors."""

from typing import Any

import numpy as np
import polars as pl

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.fit import Fit
from estimators.clicks.model import ClickModel
from estimators.clicks.position import PositionModel
from replay.arrays import Floats


def by_ad(found: Fit[ClickModel]) -> pl.DataFrame:
    """`continuation_se` is of the log of the chance that a user reads on."""
    model, errors = found.model, found.posterior.standard_errors
    table = pl.DataFrame({"ctr": model.usual_ctr(), "ctr_se": found.ctr_se()})
    if not isinstance(model, CascadeModel):
        nothing = pl.lit(None, pl.Float64)
        return table.with_columns(
            abandonment=nothing, abandonment_se=nothing, continuation_se=nothing
        )
    abandonment, gradient = model.abandonment()
    return table.with_columns(
        abandonment=abandonment,
        abandonment_se=errors(gradient),
        continuation_se=errors(model.continuation_gradient()),
    )


def by_position(found: Fit[ClickModel], slots: int) -> dict[str, Any]:
    """The fields of `Clicks` that have an entry for each slot."""
    model = found.model
    if not isinstance(model, PositionModel):
        return {"position_effects": [1.0] * slots}
    effects = model.position_effects(slots)
    if model.known is not None:
        return {"position_effects": effects.tolist()}
    # Each row is the gradient of a log ratio of neighbouring effects. The top effect is exactly 1.
    covariance = found.shared_covariance()
    steps = np.eye(len(covariance)) - np.eye(len(covariance), k=-1)
    steps[:, 0] = 0
    steps = steps[np.minimum(np.arange(slots), len(steps) - 1)]

    def errors(gradients: Floats) -> Floats:
        return np.asarray(np.sqrt(np.sum(gradients @ covariance * gradients, axis=1)))

    return {
        "position_effects": effects.tolist(),
        "position_effects_se": (effects * errors(steps.cumsum(axis=0))).tolist(),
        "decay_se": errors(steps).tolist(),
    }
