"""What a policy would really do in a simulated market, with its true clicks and values."""

import json
from collections.abc import Callable
from dataclasses import fields, replace
from datetime import date
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from estimators.decision.lifts import lift
from estimators.shards import on_threads
from pipeline.config.policy_keys import FORMULA_KEYS, TABLE_KEYS
from pipeline.config.policy_spec import PolicySpec
from pipeline.simulation.bidders import sampled_market, settled_bids
from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.offers import bidder_numbers
from pipeline.simulation.traffic import draw_traffic
from replay import Policy, replay
from replay.arrays import Floats
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets
from replay.outcomes import METRICS, by_metric
from replay.policy import LOGGED

Lifts = dict[str, float | None]
_Rules = Callable[[str], Policy]
"""Gives a placement's rule by its name."""


def true_lifts(
    folder: Path, rule: PolicySpec, *, settles: bool
) -> tuple[Lifts | None, Lifts | None]:
    """Return the policy's true lifts on launch day and once bids settle.

    Each is None if the simulator cannot give it. `folder` is the market's `truth` folder.
    """
    market, ads = _read(folder)
    needs_the_study = any(
        not spec.is_plain
        or spec.quality != LOGGED
        or any(getattr(spec, key) for key in (*TABLE_KEYS, *FORMULA_KEYS))
        for spec in rule.each
    )
    placements, own = (
        {each.name: each.rule for each in market.placements()},
        dict(rule.by_placement),
    )
    if (
        ads is None
        or needs_the_study
        or market.bidders == "sne"
        or own.keys() != (placements.keys() if market.has_app else set())
    ):
        return None, None
    if any(spec.slots != placements[name].slots for name, spec in (own or {"web": rule}).items()):
        return None, None

    def as_billed(policy: Policy) -> Policy:
        return replace(policy, rounding="up", tick=10.0**-market.decimals)

    arms: list[_Rules] = [
        lambda name: as_billed(placements[name]),
        lambda name: as_billed(own.get(name, rule).policy()),
    ]
    has_long_run = settles and market.bidders == "best_response"
    settled = _lifts(_settled(market, ads, arms)) if has_long_run else None
    return _lifts(_at_launch(market, ads, arms)), settled


def _read(folder: Path) -> tuple[MarketDesign, pl.DataFrame | None]:
    """Read the saved market design, and draw its ads again from the seed.

    The ads are None if the draw does not match those on file.
    """
    saved, default = json.loads((folder / "market.json").read_bytes()), MarketDesign()
    keys: dict[str, Any] = {
        field.name: saved[field.name] for field in fields(default) if field.name in saved
    }
    keys |= {
        key: replace(getattr(default, key), **keys[key])
        for key in ("rule", "value", "relevance", "copula")
    }
    keys = {
        key: tuple(setting) if isinstance(setting, list) else setting
        for key, setting in keys.items()
    }
    keys["last_day"] = date.fromisoformat(saved["last_day"])
    market = MarketDesign(**keys)
    ads, on_file = draw_ads(market), pl.read_json(folder / "ads.json", infer_schema_length=None)
    if len(ads) != len(on_file) or not np.allclose(ads["value"], on_file["value"]):
        return market, None
    return market, ads.with_columns(on_file.select(pl.col("^(bid|budget)$").cast(pl.Float64)))


def _daily_budgets(ads: pl.DataFrame) -> Floats:
    bidder = bidder_numbers(ads)
    budgets = np.full(bidder.max() + 1, np.inf)
    if "budget" in ads:
        budgets[bidder] = ads["budget"].fill_null(np.inf).to_numpy()
    return budgets


def _at_launch(market: MarketDesign, ads: pl.DataFrame, arms: list[_Rules]) -> Floats:
    """Return the true (metric × arm) totals at the logged bids.

    As in a study, a campaign stops for the day once it has spent its budget.
    """
    bidder, totals, rng = bidder_numbers(ads), np.zeros(()), np.random.default_rng(market.seed)
    for _, traffic in groupby(draw_traffic(market, ads), lambda part: part.day):
        parts = list(traffic)
        order = rng.permutation(np.repeat(np.arange(len(parts)), [len(p.auctions) for p in parts]))
        account = np.zeros((sum(len(part.ad) for part in parts), 1), np.int64)
        timeline = Timeline([(part.auctions, part.users) for part in parts], order, account)
        for rows, part in zip(timeline.rows, parts, strict=True):
            account[rows, 0] = bidder[part.ad]
        policies = [[arm(part.placement.name) for part in parts] for arm in arms]
        ledger, together = Ledger.unspent(_daily_budgets(ads), len(arms)), np.zeros_like(order)
        totals = (
            totals + replay_within_budgets(timeline, policies, "fixed", ledger, together, 1)[:, 0]
        )
    return totals


def _settled(market: MarketDesign, ads: pl.DataFrame, arms: list[_Rules]) -> Floats:
    by_placement, days = sampled_market(market, ads)
    budgets = days * _daily_budgets(ads) if market.strategies else None

    def totals(arm: _Rules) -> Floats:
        segments = [
            submarket._replace(policy=arm(name)) for name, submarket in by_placement.items()
        ]
        bids, sums = settled_bids(market, ads, segments, budgets), np.zeros(())
        for part in draw_traffic(market, ads):
            policy = arm(part.placement.name)
            placed = bids.placed(part.auctions, policy, bidder_numbers(ads)[part.ad])
            sums = sums + replay(placed, part.users, [policy], threads=1).array()[:, 0]
        return sums

    return np.column_stack(list(on_threads(totals, arms)))


def _lifts(totals: Floats) -> Lifts:
    # Conversions and sales come last, and only some markets have them.
    lifts = by_metric(lift(totals), METRICS[: len(totals)])
    return {name: None if np.isnan(both[1]) else float(both[1]) for name, both in lifts.items()}
