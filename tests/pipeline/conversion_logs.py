"""Logs of single clicks, whose conversions, values and delay have a known truth."""

import numpy as np
import polars as pl

from pipeline.steps.order import CATALOGUE, CONVERSION_MODEL
from tests.pipeline.studies import run_up_to

TRUTH = ("true_rate", "true_value", "order_value", "age")


def clicks(count=20_000, seed=0, ads=60, keywords=5, days=7, wait=0.0, spread=0.3, tail=0.5):
    """An auction for each click. The platform predicts 1.25 times too many, and errs by ad."""
    rng = np.random.default_rng(seed)
    ad, age = rng.integers(ads, size=count), rng.uniform(0, days, count)
    predicted = 0.15 * rng.lognormal(0, 0.3, ads)[ad] * rng.lognormal(0, 0.2, count)
    rate = np.minimum(0.8 * predicted * rng.lognormal(-(spread**2) / 2, spread, ads)[ad], 1)
    value = 50 * rng.lognormal(0, 0.4, ads)[ad]
    end = np.datetime64("2026-02-01", "us")
    return pl.DataFrame(
        {
            "auction_id": np.arange(count),
            "timestamp": end - (age * 86_400e6).astype("timedelta64[us]"),
            "keyword": rng.integers(keywords, size=count),
            "ad_id": ad,
            "campaign_id": ad // 3,
            "bid": rng.lognormal(0, 0.4, ads)[ad],
            "position": np.ones(count, int),
            "clicked": np.ones(count, bool),
            "conversion_rate": predicted,
            "converted": 1.0 * ((rng.random(count) < rate) & (rng.exponential(wait, count) <= age)),
            "true_rate": rate,
            "true_value": value,
            "order_value": value * rng.lognormal(-(tail**2) / 2, tail, count),
            "age": age,
        }
    )


class Fitted:
    """The conversion model of a log, and what it says of each row, in the log's order."""

    def __init__(self, folder, log, config="", **keys):
        self.study = run_up_to(
            CONVERSION_MODEL, folder, log.drop(TRUTH, strict=False), config, **keys
        )
        self.fit = self.study[CONVERSION_MODEL]
        self.summary, self.warnings = self.fit.summary(), " ".join(self.fit.warnings)
        log_summary = self.study[CATALOGUE]
        self.batches = list(log_summary.batches(self.study, also=["auction_id"]).map(lambda b: b))

    def rows(self, model="all"):
        parts = []
        for batch in self.batches:
            auctions = self.fit.converting(batch.auctions(), batch, model)
            columns = {
                "auction_id": batch.ints("auction_id"),
                "ad": batch.ad,
                "in_selection": batch.in_selection,
                "rate": auctions.conversions,
                "value": auctions.conversion_value,
            }
            parts.append(pl.DataFrame(columns))
        return pl.concat(parts).sort("auction_id", "ad")

    def rates(self, model="all"):
        return self.rows(model)["rate"].to_numpy()

    def values(self, model="all"):
        return self.rows(model)["value"].to_numpy()

    def draws(self, count=100, part="all"):
        return list(self.fit.draws(part, count, np.random.default_rng(0)))
