"""Formulas in lanes against the general kernel, and that against plain arithmetic."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from replay import Auctions, Policy, allocate
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets
from replay.engine import BidMultipliers, OwnBids, replay_groups
from replay.formula import Formula, Product
from replay.kernels import dispatch
from tests.replay.markets import awkward_market, with_units


def formula(a, b, k, m):
    """bid × x^a × y^b × (1 + k × z) + m × z × x^a"""
    weight = [Product(c, f, ("x", "y"), (a, b)) for c, f in ((1.0, None), (k, "z"))]
    return Formula(tuple(weight), (Product(m, "z", ("x",), (a,)),))


def market(kind, odd_cells=(0.0, np.nan)):
    rng = np.random.default_rng(0)
    auctions, users = awkward_market(rng, kind, 300, coarse=True)
    rows = len(auctions.bid)
    columns = {name: rng.choice([0.1, 0.5, 0.7, 2.0], rows) for name in "xy"}
    columns["y"][::9] = rng.choice(odd_cells, len(columns["y"][::9]))
    columns["z"] = rng.choice([-0.8, 0.0, 0.3, 1.0, 1.0, np.inf, np.nan], rows)
    columns["passes"] = 1.0 * (rng.random(rows) < 0.9)
    return replace(auctions, columns=columns), users


def grid(**keys):
    numbers = product((0.0, 0.8), (-1.0, 0.0, 0.5, 1.0, 2.0), (0.0, 1.5), (0.0, 0.2, -0.1))
    return [
        Policy(slots=3, formula=formula(*own), eligible="passes", **reserve, **keys)
        for own in numbers
        for reserve in ({}, {"reserve_price": 0.3, "ranker": "anchored"}, {"reserve_score": 0.1})
    ]


def test_lines_are_those_of_plain_arithmetic():
    auctions, _ = market("position", (0.0, np.nan, -2.0, np.inf))
    x, y, z = map(auctions.column, "xyz")
    for a, b, k, m in product((0, 0.8), (-1, 0, 0.5, 2), (0, 1.5), (0, -0.1)):
        with np.errstate(all="ignore"):
            weight, bonus = x**a * y**b * (1 + k * z), m * z * x**a
            competes = (weight > 0) & np.isfinite(weight + bonus) & ~np.isnan(y)
        lines = formula(a, b, k, m).lines(auctions)
        assert lines.competes.tolist() == competes.tolist()
        assert_allclose(lines.weight[competes], weight[competes], rtol=1e-13)
        assert_allclose(lines.bonus[competes], bonus[competes], rtol=1e-13)


def test_a_worked_auction():
    """The scores are 2 × 4^0.5 + 1, 3 × 1 and nothing. The winner needs a bid of 1 to score 3."""
    auctions = Auctions.of([2, 3, 9], columns={"x": [4, 1, np.nan], "z": [1, 0, 0]})
    rule = Formula((Product(1.0, None, ("x",), (0.5,)),), (Product(1.0, "z"),))
    page = allocate(auctions, Policy(slots=1, formula=rule))
    assert (page.position.tolist(), page.price.round(9).tolist()) == ([1, 0, 0], [1, 0, 0])
    with pytest.raises(ValueError, match="takes the place"):
        Policy(slots=1, formula=rule, exponent=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "keys", "bidders", "variant"),
    [
        ("position", {}, "fixed", "plain"),
        ("cascade", {"rounding": "up", "tick": 0.05, "one_per_advertiser": True}, "fixed", "units"),
        ("cascade", {}, "equilibrium", "plain"),
        ("position", {}, "fixed", "own bids"),
        ("position", {}, "fixed", "budgets"),
        ("position", {}, "fixed", "negative bases"),
    ],
)
def test_lanes_agree_with_the_general_kernel(
    kernels_used, monkeypatch, kind, keys, bidders, variant
):
    auctions, users = market(kind, (-2.0,) if variant == "negative bases" else (0.0, np.nan))
    rng, policies, group = np.random.default_rng(1), grid(**keys), np.arange(len(auctions)) % 3
    bidder = np.arange(len(auctions.bid)) % 5
    if variant == "units":
        auctions = with_units(rng, auctions, "click")
    multipliers = [BidMultipliers(*rng.random((2, 5))) for _ in policies]
    bids = OwnBids.of(bidder, multipliers) if variant == "own bids" else None

    def totals():
        if variant != "budgets":
            return replay_groups(auctions, users, policies, group, 3, bidders, 1, bids)
        timeline = Timeline([(auctions, users)], 0 * group, bidder[:, None])
        ledger = Ledger.unspent(np.full(5, 3.0), len(policies))
        return replay_within_budgets(timeline, [[p] for p in policies], bidders, ledger, group, 3)

    fast = totals()
    expected = {"budgets": set(), "negative bases": {"general"}}.get(variant, {"policy_batch"})
    assert kernels_used() == expected
    monkeypatch.setattr(dispatch, "_FEWEST_BATCHED", np.inf)
    assert_allclose(fast, totals(), rtol=1e-9, atol=1e-12)
