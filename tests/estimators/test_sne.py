from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize, nnls

from estimators.values.pooling import pool_bounds, sum_bounds
from estimators.values.repair import repair
from estimators.values.sne import value_bounds
from replay import Auctions, Policy, Users, allocate, equilibrium_bids
from tests.replay.markets import KINDS, market, with_bid


def incremental_costs(attention, to_beat):
    spend, attention = np.append(attention * to_beat, 0), np.append(attention, 0)
    return np.diff(spend) / np.diff(attention)


def bounds_of(bids, qualities, effects, **keys):
    auction = Auctions.of(bids, qualities)
    users = Users(auction.quality, np.ones(len(bids)), np.array(effects, float))
    return value_bounds(auction, users, Policy(slots=len(effects), **keys))


def test_worked_repair():
    attention, to_beat = np.array([1, 0.6, 0.3]), np.array([1, 0.95, 0.5])
    d = repair(attention, to_beat, np.ones(3, bool))
    assert d == pytest.approx([1.04628, 0.93845, 1.00926], abs=1e-5)
    bounds = bounds_of([2, 1, 0.95, 0.5], [1] * 4, attention)
    assert bounds.deviation == pytest.approx([0.03903], abs=1e-5)
    assert bounds.low[:3] == pytest.approx([1.27842, 1.27842, 0.50463], abs=1e-5)
    assert bounds.high[:3] == pytest.approx([np.inf, 1.27842, 1.27842], abs=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_repair_equals_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    slots = rng.integers(2, 9)
    attention = np.cumprod(rng.uniform(0.4, 0.95, slots))
    to_beat = np.sort(rng.uniform(0.1, 1, slots))[::-1].copy()
    movable = np.append(np.ones(slots - 1, bool), seed % 2 == 0)
    falls = np.array(
        [-np.diff(incremental_costs(attention, to_beat * unit)) for unit in np.eye(slots)]
    ).T
    solved = minimize(
        lambda d: (np.sum((d - 1) ** 2), 2 * (d - 1)),
        np.ones(slots),
        jac=True,
        method="SLSQP",
        bounds=[(None, None) if free else (1, 1) for free in movable],
        constraints=LinearConstraint(falls, 0),
        options={"ftol": 1e-15},
    )
    assert repair(attention, to_beat, movable) == pytest.approx(solved.x, abs=1e-9)


def test_the_repair_of_a_long_page_is_that_of_a_dense_solver():
    rng, slots = np.random.default_rng(0), 120
    attention, to_beat = 0.97 ** np.arange(slots), np.sort(rng.uniform(0.1, 1, slots))[::-1].copy()
    falls = np.array(
        [-np.diff(incremental_costs(attention, to_beat * unit)) for unit in np.eye(slots)]
    )
    # The nearest point of a cone is what is left after projecting on its polar cone.
    dual, _ = nnls(falls, -np.ones(slots), maxiter=10_000)
    assert (dual > 0).sum() > 50
    assert repair(attention, to_beat, np.ones(slots, bool)) == pytest.approx(1 + falls @ dual)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("reserve", [0.0, 0.05])
def test_in_the_lowest_equilibrium_the_upper_bound_is_the_value(seed, reserve):
    rng = np.random.default_rng(seed)
    values, qualities = reserve + rng.lognormal(0, 0.7, 6), rng.uniform(0.05, 0.3, 6)
    order = np.argsort(-(values - reserve) * qualities)
    values, qualities = values[order], qualities[order]
    x = np.append(np.cumprod(rng.uniform(0.5, 0.9, 4)), 0)
    scores = (values - reserve) * qualities
    for slot in (3, 2, 1):
        scores[slot] = (scores[slot] * (x[slot - 1] - x[slot]) + scores[slot + 1] * x[slot]) / x[
            slot - 1
        ]
    bounds = bounds_of(
        reserve + scores / qualities, qualities, x[:4], ranker="anchored", reserve_price=reserve
    )
    assert bounds.high[1:] == pytest.approx(values[1:], rel=1e-9)
    assert (bounds.low <= values * (1 + 1e-9)).all()
    assert bounds.deviation == [0]


def test_equal_position_effects_give_finite_lower_bounds():
    bounds = bounds_of([4, 3, 2, 1], [1] * 4, [1, 1, 0.5])
    assert bounds.low.tolist() == [3, 3, 1, 1]


RULES = [
    {},
    {"exponent": 0.5},
    {"reserve_score": 0.05},
    {"ranker": "anchored", "reserve_price": 0.15},
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", RULES, ids=str)
def test_every_lowest_equilibrium_is_recognised_and_gives_its_values(kind, keys):
    truthful, users = market(np.random.default_rng(0), kind, 300)
    policy = Policy(slots=4, **keys)
    auctions = replace(truthful, bid=equilibrium_bids(truthful, policy, users))
    bounds, top = value_bounds(auctions, users, policy), allocate(auctions, policy).position == 1
    assert bounds.high[~top] == pytest.approx(auctions.value[~top], rel=1e-9)
    assert np.isinf(bounds.high[top]).all()
    assert (bounds.low <= auctions.value * (1 + 1e-9)).all()
    assert np.nanmax(bounds.deviation) == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", [*RULES, {"reserve_price": 0.15}], ids=str)
def test_at_its_lower_bound_an_ad_would_as_soon_really_drop_a_slot(kind, keys):
    rng, policy, checked = np.random.default_rng(1), Policy(slots=4, **keys), 0
    for _ in range(60):
        auction, users = market(rng, kind, 1)
        bounds, page = value_bounds(auction, users, policy), allocate(auction, policy)
        if bounds.deviation[0] > 0:
            continue
        for row in np.flatnonzero(page.position):
            lower = with_bid(auction, row, page.price[row] * (1 - 1e-9))
            dropped = allocate(lower, policy)
            clicks, fewer = page.clicks(auction, users)[row], dropped.clicks(lower, users)[row]
            saved = clicks * page.price[row] - fewer * dropped.price[row]
            indifferent = saved / (clicks - fewer)
            assert bounds.low[row] <= indifferent * (1 + 1e-9)
            # Under this rule alone, the last slot's reserve in score depends on who is in it.
            if keys != {"reserve_price": 0.15} or page.position[row] != page.position.max() - 1:
                assert bounds.low[row] == pytest.approx(indifferent)
            checked += 1
    assert checked > 20


@pytest.mark.parametrize("kind", KINDS)
def test_after_the_repair_no_interval_is_empty(kind):
    auctions, users = market(np.random.default_rng(2), kind, 500)
    bounds = value_bounds(auctions, users, Policy(slots=4), np.full(3000, 1.05), tick=0.01)
    assert (bounds.deviation > 0).mean() > 0.3
    assert (bounds.low <= bounds.high * (1 + 1e-9)).all()
    assert (bounds.wide_low <= bounds.low).all()
    assert (bounds.wide_high >= bounds.high).all()


def test_pooling_takes_weighted_means_and_flags_the_ad_that_is_always_on_top():
    auctions = Auctions.of([9, 3, 2, 9, 4, 2], sizes=[3, 3])
    bounds = value_bounds(auctions, Users.position(np.ones(6), [1, 0.5]), Policy(slots=2))
    sums = sum_bounds(np.tile(np.arange(3), 2), bounds, np.repeat([3.0, 1.0], 3), 3)
    assert pool_bounds(sums, np.array([9, 3.25, 2]), 0.0).rows() == [
        (9, None, None, "always_top", 4.5, None),
        (3.25, 4.5, 4.5, "upper_bound", 2, 4.5),
        (2, 2, 2, "bid", 2, None),
    ]
