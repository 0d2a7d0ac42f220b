"""Conversions and their values, as they are stored and as the replay uses them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from estimators.conversions.hierarchy import Tree
from estimators.conversions.model import NestedAds, Predictions, RateFactors, RateFit
from estimators.conversions.regression import Regression
from pipeline.fits.clicks.stored import Part
from pipeline.fits.signals import Signals
from pipeline.passes.batch import Batch
from pipeline.passes.result import Array, Figures, Record, Result
from replay import Auctions
from replay.arrays import Floats

DelayBasis = Literal["estimated", "given", "not found", "unknown"]


@dataclass(frozen=True)
class ConversionModel:
    """A point estimate or posterior draw of conversion rates and values.

    Where a field is None, the log's own column is used.
    """

    calibration: RateFactors | None = None
    values: Floats | None = None
    """Each ad's mean sales per conversion."""


class StoredRegression(Record):
    numbers: dict[str, float]
    arrays: dict[str, Array]

    @classmethod
    def of(cls, fit: Regression) -> Self:
        arrays = {name: field for name, field in vars(fit).items() if np.ndim(field)}
        numbers = {name: field for name, field in vars(fit).items() if name not in arrays}
        return cls(numbers=numbers, arrays=arrays)

    @property
    def fit(self) -> Regression:
        fields: dict[str, Any] = {**self.numbers, **self.arrays}
        return Regression(**fields)


class StoredRates(Record):
    regression: StoredRegression
    span: Array
    delay_variance: float

    @classmethod
    def of(cls, fit: RateFit) -> Self:
        regression = StoredRegression.of(fit.regression)
        return cls(regression=regression, span=fit.span, delay_variance=fit.delay_variance)

    @property
    def fit(self) -> RateFit:
        return RateFit(self.regression.fit, self.span, self.delay_variance)


class ConversionLevel(Record):
    """How conversions on the logged clicks compare with the platform's prediction."""

    observed_conversions: float | None = None
    predicted_conversions: float | None = None
    eventual_conversions: float | None = None
    calibration_ratio: float | None = None
    """Eventual conversions over predicted ones."""
    calibration_ratio_se: float | None = None
    not_yet_arrived_share: float | None = None
    delay: DelayBasis = "unknown"
    mean_delay_days: float | None = None
    """The mean wait of the conversions that come late, where it was estimated."""


class ConversionFit(Result):
    metrics: list[str] = []
    """The metrics, of "conversions" and "sales", that the log has the data for."""
    parents: list[Array] = []
    features: Array | None = None
    signals: Signals = Signals()
    has_rates: bool = True
    rate_if_missing: Array | None = None
    rate_if_zero: float = 0.0
    rates: dict[str, StoredRates] = {}
    values: dict[str, StoredRegression] = {}
    has_order_values: bool = False
    """Whether `conversion_value` holds actual order values, rather than each row's expected one."""
    level: ConversionLevel = ConversionLevel()
    text: str = ""

    def converting(
        self, auctions: Auctions, batch: Batch, model: Part | ConversionModel = "all"
    ) -> Auctions:
        """Give the batch's auctions their `conversions` per click and `conversion_value`."""
        if not self.metrics:
            return auctions
        if isinstance(model, str):
            model = self._estimates["all" if model == "cascade" else model]
        predictions = Predictions(self.has_rates, self.rate_if_missing, self.rate_if_zero)
        rate, kind = predictions.of(batch.floats("conversion_rate"), batch.ad)
        if model.calibration is not None:
            placement = np.repeat(batch.placements, np.diff(batch.offsets))
            rate = model.calibration.of(
                rate, kind, batch.ad, placement, self.signals.variation(batch).T
            )
        value = batch.floats("conversion_value") if "sales" in self.metrics else None
        if value is not None and model.values is not None:
            value = np.where(self.has_order_values | np.isnan(value), model.values[batch.ad], value)
        return replace(auctions, conversions=rate, conversion_value=value)

    def draws(self, part: Part, count: int, rng: np.random.Generator) -> Iterator[ConversionModel]:
        """Draw models from the posterior of a part's fit. There are none if nothing was fitted."""
        for _ in range(count if self.rates or self.values else 0):
            yield self._model("all" if part == "cascade" else part, rng)

    def summary(self) -> dict[str, object] | None:
        if not self.metrics:
            return None
        return {"calibrated": bool(self.rates), **self.level.model_dump(), "text": self.text}

    def figures(self) -> Figures:
        known = self.level.model_dump(exclude_none=True) if self.metrics else {}
        metrics = ", ".join(self.metrics) or "none"
        return {"metrics": metrics, "calibrated": str(bool(self.rates)).lower(), **known}

    @cached_property
    def _estimates(self) -> dict[str, ConversionModel]:
        return {part: self._model(part, None) for part in ("all", "selection", "holdout")}

    def _model(self, part: str, rng: np.random.Generator | None) -> ConversionModel:
        if self.features is None:
            return ConversionModel()
        ads = NestedAds(Tree(self.parents), self.features)
        return ConversionModel(
            self.rates[part].fit.calibration(ads, rng) if self.rates else None,
            ads.factors(self.values[part].fit, rng)[0] if self.values else None,
        )
