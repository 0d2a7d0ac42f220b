"""The figures in docs/clicks.md: python -m tests.benchmarks.clicks [SECTION ...]"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from pipeline.config import Settings
from pipeline.fits.clicks.fitting import fit_clicks
from pipeline.fits.signals import Signals
from pipeline.logs.ingest import ingest
from pipeline.passes.batch import AD
from pipeline.schema import AUCTION_LOG, PAGE_LOG
from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.steps.order import CATALOGUE, CLICK_MODEL, LOGGED_RULE
from pipeline.steps.study import Study
from pipeline.store.store import Store
from replay import replay

DATA = Path(__file__).parents[3] / "shared" / "data"
MARKET = MarketDesign(
    auctions=400_000, keywords=20, ads_per_keyword=(9, 9), traffic_skew=0, turnover=0
)
CHANGES = {
    "rank by bid": {"exponent": 0.0},
    "exponent 0.5": {"exponent": 0.5},
    "reserve 1.00": {"reserve_price": 1.0},
    "anchored, reserve 0.50": {"ranker": "anchored", "reserve_price": 0.5},
}


@contextmanager
def stored(log):
    """A study of this log, ready for its click model."""
    with TemporaryDirectory() as name:
        path = Path(name) / "log.parquet"
        log.write_parquet(path)
        study = Study(Settings().changed("input", logs=[str(path)]), Store(Path(name) / "store"))
        ingest(study.settings, study.store, kind=AUCTION_LOG if "bid" in log else PAGE_LOG)
        study.run(CATALOGUE)
        if "bid" in log:
            study.run(LOGGED_RULE)
        yield study


def simulated(market):
    ads = draw_ads(market)
    return pl.concat(run_auctions(market, ads, traffic) for traffic in draw_traffic(market, ads))


def fitted(market):
    """The click model, and each ad's estimates beside its truth."""
    with stored(simulated(market)) as study:
        clicks = study.run(CLICK_MODEL)
        ads = study[CATALOGUE].table.select(*AD, "ad", "impressions").hstack(clicks.table)
    return clicks, draw_ads(market).join(ads, on=AD, suffix="_fitted", maintain_order="left")


def timed(function, runs=3):
    """The result, and the best of several runs by the clock and by the processor."""
    times = []
    for _ in range(runs):
        clock, processor = time.perf_counter(), time.process_time()
        result = function()
        times.append([time.perf_counter() - clock, time.process_time() - processor])
    return result, "{:.1f} s, {:.1f} s of CPU".format(*np.min(times, axis=0))


def describe(score):
    return f"log-likelihood {score.log_likelihood:.4f}, perplexity {score.perplexity:.4f}"


def yandex():
    """Fitted to the training file, and scored on the test file."""
    train, test = (pl.read_parquet(DATA / f"yandex_{part}.parquet") for part in ("train", "test"))
    with stored(train) as study, stored(test) as unseen:
        clicks, took = timed(
            lambda: fit_clicks(
                study, study[CATALOGUE], Signals(), test=(unseen, unseen[CATALOGUE])
            ),
            runs=5,
        )
    print(f"{clicks.name}: {describe(clicks.test)}; {took}")


def with_few_pages(log, pages):
    """Each query cut into pseudo-queries of so many pages, which share no result."""
    number = (pl.col("auction_id").rank("dense").over("keyword") - 1) // pages
    log = log.with_columns(keyword=pl.format("{}/{}", "keyword", number))
    return log.with_columns(ad_id=pl.format("{}/{}", "keyword", "ad_id"))


def sparse():
    """The training file alone, scored on its held-out fifth."""
    for pages in (2, 10):
        with stored(with_few_pages(pl.read_parquet(DATA / "yandex_train.parquet"), pages)) as study:
            clicks, took = timed(lambda: fit_clicks(study, study[CATALOGUE], Signals()))
        print(f"{pages} pages a query, {len(clicks.table):,} results: {took}")
        for name, score in clicks.held_out.items():
            print(f"  {name}: {describe(score)}")


def lift_errors(market, clicks, ads):
    """Fitted less true lifts at fixed bids, in points, as (revenue and clicks × change)."""
    policies = [market.rule, *(replace(market.rule, **keys) for keys in CHANGES.values())]
    number, usual = ads["ad"].to_numpy(), ads["log_quality"].to_numpy()
    totals = np.zeros((2, 2, len(policies)))
    for traffic in draw_traffic(market, draw_ads(market)):
        variation = np.log(traffic.auctions.quality) - usual[traffic.ad]
        believed = clicks.fits["all"].model.users(number[traffic.ad], variation, market.rule.slots)
        for total, users in zip(totals, (believed, traffic.users), strict=True):
            found = replay(traffic.auctions, users, policies)
            total += found.revenue, found.clicks
    believed, true = 100 * totals[..., 1:] / totals[..., :1]
    return believed - true


def cascade(seeds=20):
    """Simulated cascade users: abandonment, and lifts against the simulator's own."""
    correlations, errors = [], []
    for seed in range(seeds):
        market = replace(MARKET, users="cascade", seed=seed)
        clicks, ads = fitted(market)
        often = ads.filter(pl.col("impressions") >= 2000)
        correlations.append(often.select(pl.corr("abandonment", "abandonment_fitted")).item())
        errors.append(np.abs(lift_errors(market, clicks, ads)))
        print(f"seed {seed}: {clicks.name}, correlation {correlations[-1]:.3f},", end=" ")
        print(f"largest error {errors[-1].max():.2f} points")
    print(f"correlation: median {np.median(correlations):.3f}, least {min(correlations):.3f}")
    for name, (revenue, clicks) in zip(CHANGES, np.transpose(errors), strict=True):
        print(
            f"{name}: revenue median {np.median(revenue):.2f}, largest {revenue.max():.2f}; "
            f"clicks median {np.median(clicks):.2f}, largest {clicks.max():.2f}"
        )


def coverage(seeds=40):
    """How often `auto` is right, and 95% intervals hold the truth, in the default market."""
    for users in ("position", "cascade"):
        chosen, misses = [], {}
        for seed in range(seeds):
            market = MarketDesign(users=users, seed=seed, auctions=100_000)
            clicks, ads = fitted(market)
            chosen.append(clicks.name == users)
            seldom = ads["impressions"].to_numpy() < 100
            for name in ("ctr", "abandonment") if users == "cascade" else ("ctr",):
                off = ((ads[f"{name}_fitted"] - ads[name]) / ads[f"{name}_se"]).to_numpy()
                misses.setdefault(name, []).extend(off)
                misses.setdefault(f"{name}, shown under 100 times", []).extend(off[seldom])
            if clicks.position_effects_se:
                off = (clicks.position_effects - market.position_effects())[1:]
                misses.setdefault("position effects", []).extend(
                    off / clicks.position_effects_se[1:]
                )
        print(f"{users} users: auto is right on {sum(chosen)} of {seeds} markets")
        for name, off in misses.items():
            print(f"  {name}: {np.mean(np.abs(off) < 1.96):.1%} of {len(off):,}")


def _time_step(settings, store):
    study = Study(settings, store)
    clicks, took = timed(lambda: study.run(CLICK_MODEL), runs=2)
    # Not getrusage, whose peak a child inherits.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    state = "converged" if clicks.converged else "not converged"
    return f"{len(clicks.table):,} ads: {clicks.name}, {state}; {took}; peak {peak:.1f} GB"


def scale():
    """The whole step, in a process of its own so that the peak of memory is the step's."""
    million = replace(MARKET, auctions=1_000_000)
    many_ads = replace(million, users="cascade", keywords=112_000)
    for market in (million, replace(million, users="cascade"), many_ads):
        with (
            stored(simulated(market)) as study,
            ProcessPoolExecutor(1, get_context("spawn")) as child,
        ):
            print(
                "1,000,000 auctions,",
                child.submit(_time_step, study.settings, study.store).result(),
            )


SECTIONS = {section.__name__: section for section in (yandex, sparse, cascade, coverage, scale)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n## {name}: {SECTIONS[name].__doc__}")
        if name in ("yandex", "sparse") and not DATA.is_dir():
            print("Skipped: the public data is not in ../shared/data.")
        else:
            SECTIONS[name]()
