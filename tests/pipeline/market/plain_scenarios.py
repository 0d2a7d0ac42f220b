"""Scenarios as a market is asked them, each with its true lifts from plain code."""

from dataclasses import replace

import numpy as np

from pipeline.api import fit
from tests.pipeline import plain_pacing
from tests.pipeline.plain_autobidders import Autobidders
from tests.pipeline.plain_pacing import CLICKS, SPEND


def known_market(kind, seed=0, auctions=160_000):
    truth = Autobidders(kind, seed, auctions, campaign_count=40, keywords=30)
    return truth, fit(truth.log(), config={"study": {"campaigns": truth.campaigns()}})


def largest(truth, count):
    """The numbers and the ids of the campaigns that spend most."""
    numbers = np.argsort(-truth.exchange().serve(truth.multipliers)[SPEND])[:count]
    ids = truth.campaigns()["campaign_id"]
    assert len(ids) == truth.campaign_count
    return numbers, ids.gather(numbers).to_list()


def launch_totals(truth, numbers, scale):
    multipliers = truth.multipliers.copy()
    multipliers[numbers] *= scale
    days = len(truth.fresh) * truth.days // truth.auctions
    return plain_pacing.serve_with_caps(truth.exchange(), multipliers, truth.daily_budget, days)


def bids_scaled(truth, count, scale):
    """The largest campaigns change their bids on launch day, or at a scale of 0 they leave."""
    numbers, ids = largest(truth, count)
    chosen = f"campaign_id IN {ids}"
    keys = {"bid_scale": f"if({chosen}, {scale}, 1)"} if scale else {"without": chosen}
    return keys, _lifts(launch_totals(truth, numbers, scale), launch_totals(truth, numbers, 1))


def budgets_scaled(truth, scale):
    goals = replace(truth.goals, budget=scale * truth.goals.budget)
    after = plain_pacing.settle(truth.exchange(), goals, truth.multipliers)[1]
    return {"budget_scale": scale, "bidders": "adaptive"}, _lifts(after, truth.settle()[1])


def lifts(answer):
    return list(answer.frontier.select("revenue_lift", "clicks_lift").row(1))


def _lifts(after, before):
    return (after.sum(1) / before.sum(1) - 1)[[SPEND, CLICKS]].tolist()
