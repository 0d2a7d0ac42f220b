"""What the click model alone does to launch-day lifts, with placements and on the long tail.

python -m tests.benchmarks.click_lifts SECTION [MARKETS]

The truth is the plain marketplace's, on the logged auctions, so no error is from sampling those.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.passes.batch import AD
from pipeline.steps.order import CATALOGUE, CLICK_MODEL, LOGGED_RULE
from replay import replay
from tests.benchmarks.clicks import stored
from tests.pipeline.plain_marketplace import WEB_AND_APP, Marketplace

AUCTIONS, DRAWS, DRAWN_AUCTIONS = 100_000, 40, 10_000
METRICS = ("revenue", "clicks")
CHANGES = {
    "rank by bid": {"exponent": 0.0},
    "exponent 0.5": {"exponent": 0.5},
    "reserve 0.80": {"reserve_price": 0.8},
    "anchored, reserve 0.80": {"ranker": "anchored", "reserve_price": 0.8},
}
SECTIONS = {
    "short": {},
    "placements": {"placements": WEB_AND_APP},
    "long-tail": {"keywords": 40_000},
    "both": {"placements": WEB_AND_APP, "keywords": 40_000},
}


def fitted_lifts(study, batches, model=None):
    """The (metric × change) lifts in points, as the click model has them."""
    totals = np.zeros((len(METRICS), 1 + len(CHANGES)))
    for batch in batches:
        rule = study[LOGGED_RULE].each[batch.placement].policy
        policies = [rule, *(replace(rule, **keys) for keys in CHANGES.values())]
        users = study[CLICK_MODEL].users(batch, rule.slots, model)
        found = replay(study[LOGGED_RULE].auctions(batch), users, policies)
        totals += found.revenue, found.clicks
    return 100 * (totals[:, 1:] / totals[:, :1] - 1)


def true_lifts(market):
    totals = [market.totals(market.rules(**keys))["all"] for keys in ({}, *CHANGES.values())]
    totals = np.array([[each[metric] for each in totals] for metric in METRICS])
    return 100 * (totals[:, 1:] / totals[:, :1] - 1)


def measured(market):
    """A row for each lift, and one for the fit."""
    with stored(market.log()) as study:
        start = time.process_time()
        clicks, log = study.run(CLICK_MODEL), study[CATALOGUE]
        seconds = time.process_time() - start
        whole = [
            part
            for batch in log.batches(study).map(lambda b: b)
            for _, part in batch.by_placement()
        ]
        sample = [part for _, part in log.sample.head(DRAWN_AUCTIONS).by_placement()]
        errors = fitted_lifts(study, whole) - true_lifts(market)
        draws = clicks.fits["all"].fit().draws(DRAWS, np.random.default_rng(0))
        spread = np.std([fitted_lifts(study, sample, draw) for draw in draws], axis=0, ddof=1)
    lifts = pl.DataFrame(
        {
            "users": market.users,
            "metric": np.repeat(METRICS, len(CHANGES)),
            "policy": np.tile(list(CHANGES), len(METRICS)),
            "error": errors.ravel(),
            "se": spread.ravel(),
        }
    )
    truth = market.truth().select(*AD, miscalibration=market.matches.miscalibration.ravel())
    ads = log.table.select(AD).hstack(clicks.table).join(truth, on=AD)
    ads = ads.with_columns(ctr_true=pl.col("log_quality").exp() / pl.col("miscalibration"))
    fit = ads.select(
        users=pl.lit(market.users),
        chosen=clicks.name == market.users,
        converged=clicks.converged,
        warned=bool(clicks.warnings),
        seconds=seconds,
        pairs=pl.len(),
        groups=clicks.groups.max() + 1,
        ctr_error=(pl.col("ctr") / pl.col("ctr_true")).log().abs().median(),
        ctr_covered=((pl.col("ctr") - pl.col("ctr_true")).abs() < 1.96 * pl.col("ctr_se")).mean(),
    )
    return lifts, fit


def show(section, count):
    markets = (
        Marketplace(seed, AUCTIONS, users=("position", "cascade")[seed % 2], **SECTIONS[section])
        for seed in range(count)
    )
    lifts, fits = map(pl.concat, zip(*map(measured, markets), strict=True))
    error = pl.col("error")
    figures = {
        "mean_error": error.mean(),
        "median_absolute": error.abs().median(),
        "worst": error.abs().max(),
        "median_se": pl.col("se").median(),
        "covered": (error.abs() < 1.96 * pl.col("se")).mean(),
        "lifts": pl.len(),
    }
    for keys in (["metric", "policy"], ["users"]):
        print(lifts.group_by(keys).agg(**figures).sort(keys))
    print(
        fits.group_by("users").agg(pl.exclude("seconds").mean(), pl.median("seconds")).sort("users")
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=SECTIONS)
    parser.add_argument("markets", type=int, nargs="?", default=20)
    arguments = parser.parse_args()
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=140, float_precision=3):
        show(arguments.section, arguments.markets)
