"""The fast kernels against the general one, with a bonus, bid units and conversions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from replay import Auctions, Policy, Ranker, Scoring, Users, replay
from replay.engine import replay_groups
from replay.kernels import dispatch
from tests.replay.markets import awkward_market, with_units

# Each slot count, and for the grid each kind of user and of rounding, is a compilation.
SLOTS = 3
KERNELS = ["policy_batch", "reserve_grid"]
CHARGES = [("gsp", "fixed"), ("vcg", "fixed"), ("gsp", "equilibrium")]
ROUND_UP = {"increment": 0.1, "rounding": "up", "tick": 0.05}
BILLINGS = [
    ("position", {}),
    ("cascade", {"increment": 0.05}),
    ("position", ROUND_UP),
    ("position", {"rounding": "down"}),
    ("position", {"rounding": "nearest", "tick": 0.1}),
]
RESERVE_SCALES = {"click": 1, "impression": 0.2, "thousand": 200, "conversion": 2}
NO_UNITS = {"unit": None, "reserve_unit": "click"}
NO_CONVERSIONS = {"conversions": None, "conversion_value": None}


def mixed_market(kind, reserve_unit="click", *, coarse=True):
    rng = np.random.default_rng(0)
    auctions, users = awkward_market(rng, kind, 300, coarse=coarse)
    floor = auctions.floor * RESERVE_SCALES[reserve_unit]
    return replace(with_units(rng, auctions, reserve_unit), floor=floor), users


def grid(kernel, auctions, bonus_weights=(0, 1, -0.5), **keys):
    """Policies for `kernel`, with more weight sets than a vector holds."""
    scale = RESERVE_SCALES[auctions.reserve_unit]
    prices = [scale * price for price in (0.3, 0, 100, 0.1, 0.5, 0.6)]
    if kernel == "policy_batch":  # Too few for a grid.
        reserves = [{}, {"reserve_price": prices[0]}]
        reserves.append({"reserve_price": prices[3], "keep_floors": True})
    else:
        reserves = [{"reserve_price": price} for price in prices]
    return [
        Policy(slots=SLOTS, exponent=exponent, reserve_score=score, bonus_weight=b, **r | keys)
        for b in bonus_weights
        for exponent, score in ((0, 0.0), (1, 0.0), (1, 0.06), (2, 0.0))
        for r in reserves
    ]


@pytest.fixture
def check(kernels_used, monkeypatch):
    """A function that replays policies on the kernel named, and compares with the general one."""

    def compare(kernel, auctions, users, policies, bidders="fixed"):
        arguments = auctions, users, policies, np.arange(len(auctions)) // 7 % 3, 3, bidders, 1
        fast = replay_groups(*arguments)
        assert kernels_used() == {kernel}
        with monkeypatch.context() as patch:
            patch.setattr(dispatch, "_FEWEST_BATCHED", np.inf)
            general = replay_groups(*arguments)
        assert kernels_used() == {"general"}
        assert_allclose(fast, general, rtol=1e-9, atol=1e-12)

    return compare


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("pricing", "bidders"), CHARGES)
@pytest.mark.parametrize(("kind", "billing"), BILLINGS)
@pytest.mark.parametrize("reserve_unit", RESERVE_SCALES)
def test_all_extras_at_once(check, kernel, pricing, bidders, kind, billing, reserve_unit):
    for coarse in (True, False):
        auctions, users = mixed_market(kind, reserve_unit, coarse=coarse)
        for ranker in ("score", "anchored"):
            policies = grid(kernel, auctions, ranker=ranker, pricing=pricing, **billing)
            check(kernel, auctions, users, policies, bidders)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bidders", ["fixed", "equilibrium"])
@pytest.mark.parametrize("ranker", ["score", "anchored"])
@pytest.mark.parametrize(
    ("without", "bonus_weights"),
    [
        pytest.param(NO_UNITS | NO_CONVERSIONS, (0, 1, -0.5), id="bonus"),
        pytest.param(NO_CONVERSIONS, (0,), id="units"),
        pytest.param({"unit": None} | NO_CONVERSIONS, (0,), id="reserve unit"),
        pytest.param(NO_UNITS | {"conversion_value": None}, (0,), id="conversions"),
        pytest.param(NO_UNITS, (0,), id="sales"),
    ],
)
def test_each_extra_alone(check, kernel, bidders, ranker, without, bonus_weights):
    auctions, users = mixed_market("position", "thousand")
    if "unit" in without:
        plain, _ = awkward_market(np.random.default_rng(0), "position", 300, coarse=True)
        floor = plain.floor if "reserve_unit" in without else auctions.floor
        auctions = replace(auctions, bid=plain.bid, floor=floor)
    auctions = replace(auctions, **without)
    policies = grid(kernel, auctions, bonus_weights, ranker=ranker, **ROUND_UP)
    check(kernel, auctions, users, policies, bidders)


@pytest.mark.parametrize("bidders", ["fixed", "equilibrium"])
@pytest.mark.parametrize(
    "keys",
    [
        {"pricing": "first_price", "rounding": "up"},
        {"credits": "credit", "rounding": "down"},
        {"reserve_prices": "reserve", "ranker": "anchored"},
        {"quality": "fitted", "exponents": "exponent"},
        {"ranker": "click_efficiency"},
    ],
)
def test_extras_with_other_keys(check, keys, bidders):
    auctions, users = mixed_market("cascade", "conversion")
    check("policy_batch", auctions, users, grid("policy_batch", auctions, **keys), bidders)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bidders", ["fixed", "equilibrium"])
def test_a_bonus_that_dwarfs_the_bids_leaves_prices_exact(check, kernel, bidders):
    auctions, users = mixed_market("position", coarse=False)
    auctions = replace(auctions, bonus=np.ones(len(auctions.bid)))
    policies = grid(kernel, auctions, (100, 1000), exponents="flat")
    auctions = replace(auctions, columns={"flat": np.ones(len(auctions.bid))})
    check(kernel, auctions, users, policies, bidders)


@pytest.mark.parametrize(
    ("kernel", "count"), [("general", 1), ("policy_batch", 4), ("reserve_grid", 24)]
)
def test_a_score_that_a_bonus_cancels_is_shown(kernel, count, kernels_used):
    # As doubles, 0.7 × 0.1 is under 0.07. The last ad's score is really under 0.
    auctions = Auctions.of([0.7, 0.7], [0.1, 0.1], bonus=[-0.07, -0.0701])
    users = Users.position([1, 1], [1] * SLOTS)
    policies = [Policy(slots=SLOTS, bonus_weight=1, reserve_price=r / 100) for r in range(count)]
    totals = replay(auctions, users, policies)
    assert kernels_used() == {kernel}
    assert totals.impressions.tolist() == [1] * count
    assert totals.revenue == pytest.approx(0.7)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_bonus_weight_late_in_a_block_needs_a_bonus(kernel):
    auctions, users = mixed_market("position")
    with pytest.raises(ValueError, match="needs the bonus"):
        replay(replace(auctions, bonus=None), users, grid(kernel, auctions, (0, 1)))


def test_a_rankers_own_bonus_and_weights_of_zero_go_to_the_general_kernel(kernels_used):
    auctions, users = mixed_market("position")
    ranker = Ranker("own", lambda a, *_: Scoring(a.quality * (a.quality > 0.2), a.quality))
    policies = grid("policy_batch", auctions, ranker=ranker)
    together = replay(auctions, users, policies).revenue
    assert kernels_used() == {"general"}
    assert_allclose(together, [replay(auctions, users, [p]).revenue[0] for p in policies], 1e-9)


def test_rankers_that_put_bids_per_click_differently_share_no_block(check):
    def by_ctr(auctions, users, exponent):
        return users.ctr

    auctions, users = mixed_market("position")
    rankers = Ranker("logged", by_ctr), Ranker("fitted", by_ctr, uses_quality=False)
    policies = [p for ranker in rankers for p in grid("policy_batch", auctions, ranker=ranker)]
    check("policy_batch", auctions, users, policies)
