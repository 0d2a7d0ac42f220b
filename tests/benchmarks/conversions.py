"""Do the intervals of conversions and sales cover, for each way in which a log may hold them?

python -m tests.benchmarks.conversions [MARKETS [AUCTIONS]]

Errors and widths of lifts are in points.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.config import Settings
from pipeline.steps.order import FRONTIER
from tests.benchmarks.marketplaces import markets, policies_of, true_lifts
from tests.pipeline.studies import ingested


def with_orders(log, spread, rng):
    noise = pl.Series(rng.lognormal(-(spread**2) / 2, spread, len(log)))
    order = pl.when(pl.col("converted") > 0).then(pl.col("conversion_value") * noise)
    return log.with_columns(conversion_value=order)


def frontier(log, policies):
    with tempfile.TemporaryDirectory() as folder:
        study = ingested(Path(folder), log)
        config = {"study": {"bidders": "fixed"}, "policies": policies}
        study.settings = Settings.model_validate(config)
        for step in FRONTIER.lineage():
            study.run(step)
        return study[FRONTIER].table


def errors(market):
    log, rng = market.log(), np.random.default_rng(market.seed)
    logs = {
        "rates and values": log,
        "orders alone": with_orders(log, 0.7, rng).drop("conversion_rate"),
        "heavy-tailed orders": with_orders(log, 2.0, rng),
    }
    policies = [{"name": name, **keys} for name, keys in policies_of(market).items()]
    truths = true_lifts(market, "fixed")
    for case, its_log in logs.items():
        table = frontier(its_log, policies)
        for policy, truth in truths.items():
            (row,) = table.filter(policy=policy, bidders="fixed").iter_rows(named=True)
            for metric in ("conversions", "sales"):
                lift, low, high = (row[f"{metric}_lift{end}"] for end in ("", "_low", "_high"))
                yield {
                    "case": case,
                    "metric": metric,
                    "covered": low <= truth[metric] <= high,
                    "absolute_error": 100 * abs(lift - truth[metric]),
                    "width": 100 * (high - low),
                }


def main(count=20, auctions=40_000):
    drawn = markets(count, auctions, conversions=True, delay_days=1.0)
    rows = pl.DataFrame([row for market in drawn for row in errors(market)])
    figures = pl.col("covered", "absolute_error").mean(), pl.col("width").median(), pl.len()
    print(rows.group_by("case", "metric", maintain_order=True).agg(figures))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
