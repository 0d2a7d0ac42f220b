"""The inverse of each strategy, and the range of a lift, on cases worked by hand."""

import numpy as np
import pytest

from estimators.decision.ranges import Margins, lift_range
from estimators.values.limits import Logged, assign_by_spend, explain_bids
from replay.strategies.registry import STRATEGIES

INF, NAN = np.inf, np.nan


def explained(strategy, side="estimate", *, budget=INF, target=NAN, max_bid=None, shared=False):
    """A campaign that spends 100 on 50 conversions, which would cost 150 at its bids."""
    logged = Logged(
        *np.array([[100.0], [1e6], [150.0]]), *np.array([[max_bid is not None], [max_bid == "met"]])
    )
    found = explain_bids(
        STRATEGIES[strategy],
        logged,
        np.array([50.0]),
        target=np.array([target]),
        budget=np.array([budget], float),
        shares_spent_budget=np.array([shared]),
        side=side,
    )
    return {name: field.item() for name, field in vars(found).items()}


@pytest.mark.parametrize(
    ("strategy", "given", "expected"),
    [
        ("target_cpa", {}, {"price": 2, "budget": INF, "is_capped": False}),
        ("target_cpa", {"target": 2.1}, {"price": 2, "is_doubtful": False}),
        ("target_roas", {"target": 0.45}, {"price": 2, "is_doubtful": False}),
        ("target_cpa", {"target": 1.0}, {"price": 2, "is_doubtful": True}),
        ("target_cpa", {"target": 5, "budget": 104}, {"price": 5, "budget": 100}),
        ("target_cpa", {"target": 1.9, "budget": 104}, {"price": 2, "budget": 104}),
        ("target_cpa", {"target": 5, "shared": True}, {"price": 5, "is_capped": False}),
        ("target_cpa", {"target": 5, "max_bid": "met"}, {"price": 5, "is_doubtful": False}),
        ("target_cpa", {"max_bid": "met"}, {"price": 3}),
        ("target_cpa", {"target": 5}, {"price": 5, "is_capped": True, "is_doubtful": True}),
        ("target_cpa", {"target": 5, "side": "high"}, {"price": 2, "is_capped": False}),
        ("target_cpa", {"target": 2.4, "side": "low"}, {"price": 2.4, "is_capped": True}),
        ("target_cpa", {"budget": 100}, {"fills_budget": True, "budget_binds": True}),
        ("budget", {}, {"budget": 100, "budget_binds": True}),
        ("budget", {"budget": 105}, {"budget": 100, "is_doubtful": False}),
        ("budget", {"budget": 60}, {"budget": 60, "budget_binds": True}),
        ("budget", {"budget": 300}, {"budget": 300, "is_capped": True, "is_doubtful": True}),
        ("budget", {"budget": 300, "side": "high"}, {"budget": 100, "is_capped": False}),
        ("budget", {"budget": 300, "max_bid": "met"}, {"budget": 300, "budget_binds": False}),
        ("budget", {"budget": 300, "max_bid": "unmet"}, {"budget": 100, "is_doubtful": True}),
        ("budget", {"max_bid": "met"}, {"budget": 100}),
        ("budget", {"max_bid": "met", "side": "high"}, {"budget": INF}),
        ("manual", {"budget": 300}, {"budget": 300, "fills_budget": False}),
        ("manual", {"budget": 103}, {"budget": 100, "fills_budget": True}),
        ("manual", {"budget": 103, "side": "low"}, {"budget": 103, "fills_budget": False}),
        ("manual", {"budget": 50}, {"budget": 50, "fills_budget": False}),
        ("fixed", {"budget": 98}, {"budget": 100, "fills_budget": False}),
    ],
)
def test_what_explains_the_logged_bids(strategy, given, expected):
    found = explained(strategy, **given)
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("count", [40, 5000])
def test_strategies_get_their_shares_of_spend(count):
    rng, shares = np.random.default_rng(0), np.array([0.2, 0.5, 0.3])
    spend = rng.lognormal(0, 1, count)
    draws = [assign_by_spend(spend, shares, rng.random(count)) for _ in range(2)]
    for drawn in draws:
        assert np.bincount(drawn, spend) / spend.sum() == pytest.approx(shares, abs=0.02)
    assert (draws[0] != draws[1]).mean() > 0.3


def test_a_range_is_its_causes_end_to_end_and_then_the_other_worlds():
    lift, margin, two = np.array([10, 10, NAN]), np.array([1, NAN, 1]), np.full(3, 2.0)
    values = Margins.of(lift, two, -two / 2, NAN * two)
    worlds = np.array([0, 9, 0]), np.array([3, NAN, 3])
    found = lift_range(lift, margin, np.full(3, 0.25), values, Margins(two, 0 * two), worlds)
    assert found.least == pytest.approx([-1, 7, NAN], nan_ok=True)
    assert found.most == pytest.approx([13, 12, NAN], nan_ok=True)
    assert [width[0] for width in found.widths.values()] == [0.5, 1.5, 3, 2, 7]
