"""Like markets that are thicker, thinner or otherwise correlated than the log's."""

from collections.abc import Sequence
from itertools import product
from typing import Annotated, Any

import polars as pl
from pydantic import Field

from estimators.distributions import MIN_ADS
from pipeline.config.section import OneOrMore, Section, validate
from pipeline.errors import InputError
from pipeline.fits.fits import Fits

_Size = Annotated[int, Field(ge=1, le=1000)]


class _Asked(Section):
    candidates: OneOrMore[_Size] | None
    slots: OneOrMore[_Size] | None
    spearman: OneOrMore[Annotated[float, Field(ge=-1, le=1)]] | None


def other_markets(fits: Fits, arguments: dict[str, Any]) -> pl.DataFrame:
    asked, like = validate(_Asked, arguments, "monte_carlo"), fits.like_markets
    if not fits.distributions.copula:
        raise InputError(
            f"monte_carlo needs distributions, and so at least {MIN_ADS} ads whose values and "
            "click chances are known, and differ within keywords."
        )
    candidates: Sequence[int | None] = asked.candidates or (None,)
    sizes = product(candidates, asked.slots or [fits.rule.rule.slots])
    with fits.progress.stage("Drawing like markets"):
        return pl.concat(like.outcomes(*size, asked.spearman or [None]) for size in sizes)
