"""Conversions and their values, as they are stored and as the replay uses them."""

from dataclasses import replace

import numpy as np

from pipeline.fitted.clicks import Part
from pipeline.study.batch import Batch
from pipeline.study.result import Result
from replay import Auctions


class ConversionModel:
    pass


class ConversionFit(Result):
    metrics: list[str] = []
    """Those of "conversions" and "sales" that the log allows."""

    def converting(
        self, auctions: Auctions, batch: Batch, model: Part | ConversionModel = "all"
    ) -> Auctions:
        """Give the batch's auctions their `conversions` per click and `conversion_value`."""
        if not self.metrics:
            return auctions
        value = batch.floats("conversion_value", 0.0) if "sales" in self.metrics else None
        return replace(
            auctions, conversions=batch.floats("conversion_rate", 0.0), conversion_value=value
        )

    def draws(self, part: Part, count: int, rng: np.random.Generator) -> list[ConversionModel]:
        """Draw models from the posterior of a part's fit. There are none if nothing was fitted."""
        return []

    def summary(self) -> dict[str, object] | None:
        return None
