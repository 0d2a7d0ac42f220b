"""Study random markets under random valid configs: python -m tests.benchmarks.sweep FIRST END.

Nothing may crash, and the logged rule may have no lift. Renaming ids, shuffling rows or scaling
money may move a lift by no more than its interval.
"""

import json
import random
import sys
import tempfile
import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.config import Settings
from pipeline.logs.ingest import ingest
from pipeline.memory import tune_process
from pipeline.report.summary import study_summary
from pipeline.steps.order import FRONTIER, STEPS
from pipeline.steps.study import Study
from pipeline.store.store import Store
from replay import Policy
from tests.pipeline.studies import run_steps_of, save, simulate

MONEY = ("bid", "price", "conversion_value", "max_bid", "score_bonus", "reserve_price")
SCALE = 10
NOISE = 1e-6


@dataclass(frozen=True)
class Case:
    log: pl.DataFrame
    config: dict
    budgets: pl.DataFrame | None

    def study(self, folder, steps):
        config = json.loads(json.dumps(self.config))
        config["input"]["logs"] = [str(save(self.log, folder / "log.parquet"))]
        if self.budgets is not None:
            config["study"]["budgets"] = str(save(self.budgets, folder / "budgets.csv"))
        study = Study(Settings.model_validate(config), Store(folder / "store"))
        ingest(study.settings, study.store)
        return run_steps_of(study, steps)

    def renamed(self):
        """Ads keep their order, which breaks ties."""
        ids = {name: "x" + pl.col(name) for name in ("ad_id", "keyword")}
        ids["auction_id"] = pl.col("auction_id").hash(1).cast(pl.String)
        return Case(self.log.with_columns(**ids), self.config, self.budgets)

    def shuffled(self):
        return Case(self.log.sample(fraction=1, shuffle=True, seed=0), self.config, self.budgets)

    def scaled(self):
        money = [name for name in MONEY if name in self.log]
        policies = [
            policy | {key: policy[key] * SCALE for key in policy.keys() & {"reserve_price"}}
            for policy in self.config["policies"]
        ]
        budgets = self.budgets
        return Case(
            self.log.with_columns((pl.col(money) * SCALE).round(10)),
            self.config | {"policies": policies},
            None if budgets is None else budgets.with_columns(pl.col("budget") * SCALE),
        )


def random_log(draw):
    rule = Policy(
        slots=draw.randint(1, 4),
        reserve_price=draw.choice([0.1, 0.4]),
        exponent=draw.choice([1.0, 1.0, 0.6]),
        pricing=draw.choice(["gsp", "gsp", "gsp", "first_price"]),
    )
    log, _ = simulate(
        seed=draw.randrange(10_000),
        auctions=2500,
        keywords=draw.randint(2, 6),
        rule=rule,
        users=draw.choice(["position", "cascade"]),
        has_app=draw.random() < 0.4,
        campaigns=draw.choice([None, 12]),
        bid_units=draw.choice([("click",), ("click",), ("click", "thousand", "conversion")]),
        bonus=draw.random() < 0.3,
        conversions=draw.random() < 0.3,
    )
    return log.with_columns(pl.col("auction_id", "ad_id").cast(pl.String))


def random_case(seed):
    draw, rng = random.Random(seed), np.random.default_rng(seed)
    log, config = random_log(draw), {"columns": {}, "input": {}, "clicks": {}, "study": {}}
    auction = pl.col("auction_id").rank("dense")

    def sometimes(chance=0.3):
        return draw.random() < chance

    log = log.with_columns(device=(auction % 3).cast(pl.String), margin=rng.normal(1, 1, len(log)))
    if sometimes():
        fits = pl.col("position") <= pl.col("room")
        log = log.with_columns(room=auction % 4).with_columns(
            pl.when(fits).then(pl.col("position", "price")), pl.col("clicked") & fits
        )
        if "converted" in log:
            log = log.with_columns(pl.col("converted") * pl.col("clicked"))
        config["columns" if sometimes(0.5) else "input"] |= {"slots": "room"}
        config["input"]["slots_as_shown"] = bool(config["input"].pop("slots", None))
    if sometimes():
        log = log.with_columns(rate=1 / (1 + auction % 2))
        config["columns"]["sample_rate"] = "rate"
    if sometimes():
        extra = log.gather_every(9).with_columns(
            ad_id="capped " + pl.col("ad_id"), position=None, price=None, clicked=False, out=True
        )
        log = pl.concat([log, extra], how="diagonal_relaxed")
        config["columns"]["capped"] = "out"
    if sometimes():
        config["input"]["where"] = "device <> 2"
    if sometimes():
        config["input"]["reshape"] = "SELECT * REPLACE (upper(keyword) AS keyword) FROM log"
    if sometimes(0.2):
        log = log.drop("price")
    config["input"]["keep"] = ["margin"]
    config["clicks"] = {"model": draw.choice(["auto", "auto", "position", "cascade"])}
    config["clicks"]["features"] = ["device"] * sometimes()
    config["study"] = {
        "bidders": draw.choice([["fixed"], ["fixed", "equilibrium"], ["fixed", "adaptive"]]),
        "slices": ["device"] * sometimes(),
        "max_price_rise": draw.choice([None, 0.3]),
    }
    config["policies"] = [{"name": "today"}, *random_policies(draw, log, config)]
    budgets = None
    if sometimes():
        paid = pl.col("bid").filter(pl.col("clicked")).sum()
        budgets = log.group_by("advertiser_id").agg(budget=0.1 + paid / 2).sort("advertiser_id")
    return Case(log, config, budgets)


def random_policies(draw, log, config):
    changes = [
        {"exponent": 0.5},
        {"reserve_price": 0.8},
        {"ranker": "anchored", "reserve_price": 0.6},
        {"pricing": draw.choice(["gsp", "vcg", "first_price"])},
        {"slots": draw.randint(1, 3)},
        {"one_per_advertiser": True},
        {"quality": draw.choice(["fitted", "margin"])},
        *[{"bonus_weight": 0.0}] * ("score_bonus" in log),
    ]
    if config["clicks"]["model"] != "position" and log["position"].max() > 1:
        changes.append({"ranker": draw.choice(["click_efficiency", "markov"])})
    policies = draw.sample(changes, 3)
    if "placement" in log:
        policies[0] = policies[0] | {"placements": ["app"]}
    return policies


def moved_too_far(before, after):
    """The rows whose lift of revenue or clicks moved by more than its interval or its range."""
    for metric in ("revenue", "clicks"):
        lift, low, high, least, most = (
            f"{metric}_lift{end}" for end in ("", "_low", "_high", "_min", "_max")
        )
        for old, new in zip(before.to_dicts(), after.to_dicts(), strict=True):
            ends = [old[key] for key in (low, high, least, most) if old[key] is not None]
            if ends and not min(ends) - NOISE <= new[lift] <= max(ends) + NOISE:
                yield (
                    old["policy"],
                    old["bidders"],
                    metric,
                    old[lift],
                    new[lift],
                    min(ends),
                    max(ends),
                )


def faults(seed, folder):
    """What is wrong with this seed's study. A crash is raised."""
    case = random_case(seed)
    results = case.study(folder / "as it is", STEPS).results()
    study_summary(results)
    frontier = results.frontier.table
    today = frontier.filter(policy="today").select(pl.col("^.*_lift$").abs().max())
    found = [("today has a lift", lift) for lift in today.row(0) if lift and lift > 1e-9]
    for change in (Case.renamed, Case.shuffled, Case.scaled):
        study = change(case).study(folder / change.__name__, FRONTIER.lineage())
        found += [(change.__name__, *row) for row in moved_too_far(frontier, study[FRONTIER].table)]
    return found


if __name__ == "__main__":
    tune_process()
    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as folder:
            try:
                print(seed, *faults(seed, Path(folder)) or ["holds"], sep="\n  ", flush=True)
            except Exception:
                print(seed, random_case(seed).config, traceback.format_exc(limit=-4), flush=True)
