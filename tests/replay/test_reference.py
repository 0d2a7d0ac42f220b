"""The kernels against the reference. Four like policies take a fast kernel, and one does not."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from replay import Auctions, Policy, Ranker, Scoring, Users, allocate, replay
from replay.engine import BidMultipliers, OwnBids, replay_groups
from replay.kernels import policy_batch
from replay.outcomes import known_metrics
from tests.replay import reference
from tests.replay.markets import KINDS, awkward_market, market, with_units


def with_bonus(auctions, users, exponent):
    return Scoring(auctions.quality, auctions.columns["bonus"])


OWN = [Ranker("bonus", with_bonus), Ranker("anchored bonus", with_bonus, anchored=True)]
SETTINGS = {
    "plain": {},
    "increment": {"increment": 0.05},
    "increment_on_reserve": {"increment": 0.05, "increment_on_reserve": True},
    "round_up": {"rounding": "up", "tick": 0.05},
    "round_down": {"rounding": "down"},
    "round_nearest": {"rounding": "nearest", "tick": 0.1, "increment": 0.01},
    "credits": {"credits": "credit", "rounding": "down"},
    "one_per_advertiser": {"one_per_advertiser": True},
    "reserve_column": {"reserve_prices": "reserve", "reserve_price": 0.1, "keep_floors": False},
    "reserve_column_or_floor": {
        "reserve_prices": "reserve",
        "reserve_price": None,
        "keep_floors": True,
    },
    "click_efficiency": {"ranker": "click_efficiency"},
    "bonus": {"ranker": OWN[0]},
    "anchored_bonus": {"ranker": OWN[1], "increment": 0.01},
}
CHARGES = [("gsp", "fixed"), ("vcg", "fixed"), ("first_price", "fixed"), ("gsp", "equilibrium")]


def random_policy(rng, *, coarse, **keys):
    drawn = {
        "ranker": str(rng.choice(["score", "anchored"])),
        "exponent": float(rng.integers(-1, 3)) if coarse else rng.uniform(-1, 2),
        "reserve_price": rng.choice([None, None, 0.0, 0.1, 0.3, 0.6, 100.0]),
        "reserve_score": rng.choice([0.0, 0.0, 0.06, 0.12]),
        "keep_floors": rng.random() < 0.3,
        "quality": str(rng.choice(["logged", "logged", "fitted", "challenger"])),
        "exponents": rng.choice([None, None, "exponent"]),
    }
    return Policy(**drawn | keys)


def kernel_for(like_policies):
    return {"general" if like_policies == 1 else "policy_batch"}


def cases(setting, pricing):
    """A market and four like policies, for each kind of market and of user."""
    rng = np.random.default_rng([list(SETTINGS).index(setting), len(pricing)])
    for kind in ["cascade"] if setting == "click_efficiency" else KINDS:
        for coarse, slots in [(True, 1), (True, 2), (True, 4), (False, 4)]:
            keys = SETTINGS[setting] | {"slots": slots, "pricing": pricing}
            policies = [random_policy(rng, coarse=coarse, **keys) for _ in range(4)]
            yield *awkward_market(rng, kind, coarse=coarse), policies


@pytest.mark.parametrize("bidders", ["fixed", "equilibrium"])
@pytest.mark.parametrize("ranker", ["score", "anchored"])
@pytest.mark.parametrize(
    "setting", ["plain", "increment", "round_up", "round_nearest", "one_per_advertiser"]
)
def test_a_reserve_grid_equals_the_reference(setting, ranker, bidders, kernels_used):
    for auctions, users, (*_, like) in cases(setting, "gsp"):
        if like.slots == 2 or (like.slots == 1 and setting != "plain"):  # Each is a compilation.
            continue
        policies = [
            replace(
                like,
                ranker=ranker,
                keep_floors=False,
                exponent=exponent,
                reserve_score=score,
                reserve_price=price,
            )
            for price in (0.3, 0.0, 100.0, 0.1, 0.33, 0.6)
            for exponent, score in ((0, 0.0), (1, 0.0), (1, 0.06), (-1, 1.5))
        ]
        totals = replay(auctions, users, policies, bidders=bidders).array()
        assert kernels_used() == {"reserve_grid"}
        assert_totals(totals, auctions, users, policies, bidders)


@pytest.mark.parametrize(("candidates", "kernel"), [(20, "reserve_grid"), (70, "policy_batch")])
def test_a_large_grid_equals_its_policies_one_by_one(candidates, kernel, kernels_used):
    rng = np.random.default_rng(0)
    auctions, users = market(rng, "position", 12, candidates)
    grid = [
        Policy(slots=4, exponent=e / 10, reserve_price=r / 10) for e in range(18) for r in range(53)
    ]
    group = np.arange(12) % 3
    together = replay_groups(auctions, users, grid, group, 3)
    assert kernel in kernels_used()
    for index in range(0, len(grid), 7):
        alone = replay_groups(auctions, users, [grid[index]], group, 3)[..., 0]
        assert_allclose(together[..., index], alone, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", [{}, {"pricing": "first_price", "one_per_advertiser": True}])
@pytest.mark.parametrize("has_units", [False, True])
def test_policies_with_their_own_bids_equal_replays_at_those_bids(
    kind, keys, has_units, kernels_used, monkeypatch
):
    rng = np.random.default_rng([len(kind), len(keys)])
    auctions, users = awkward_market(rng, kind, 40, coarse=False)
    auctions = replace(with_units(rng, auctions) if has_units else auctions, forecast=users)
    auctions = replace(auctions, max_bid=auctions.bid * rng.uniform(1, 2, len(auctions.bid)))
    bidder, group = 2 * rng.integers(0, 5, len(auctions.bid)), np.arange(len(auctions)) % 2
    like = {"slots": 4, "quality": "logged", "credits": "credit", **keys}
    policies = [random_policy(rng, coarse=False, **like) for _ in range(5)]
    each = [BidMultipliers(*rng.random((2, 10)) * rng.integers(0, 2, (2, 10))) for _ in policies]
    expected = [
        replay(bids.placed(auctions, policy, bidder), users, [policy]).array()[:, 0]
        for policy, bids in zip(policies, each, strict=True)
    ]
    assert kernels_used() == {"general"}
    for fewest, kernel in ((1, "policy_batch"), (10**9, "general")):
        monkeypatch.setattr("replay.kernels.dispatch._FEWEST_BATCHED", fewest)
        sums = replay_groups(auctions, users, policies, group, 2, bids=OwnBids.of(bidder, each))
        assert kernels_used() == {kernel}
        assert_allclose(sums.sum(1)[: len(expected[0])].T, expected, rtol=1e-9, atol=1e-12)


def assert_totals(totals, auctions, users, policies, bidders="fixed"):
    expected = [reference.metrics(auctions, users, policy, bidders) for policy in policies]
    assert_allclose(totals.T, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("pricing", "bidders"), CHARGES)
@pytest.mark.parametrize("setting", SETTINGS)
def test_both_paths_equal_the_reference(setting, pricing, bidders, kernels_used):
    is_fast = setting not in ("bonus", "anchored_bonus", "increment_on_reserve")
    for auctions, users, policies in cases(setting, pricing):
        expected = [reference.metrics(auctions, users, policy, bidders) for policy in policies]
        alone = [replay(auctions, users, [p], bidders=bidders).array()[:, 0] for p in policies]
        assert_allclose(alone, expected, rtol=1e-9, atol=1e-12, err_msg="alone")
        assert kernels_used() == {"general"}
        together = replay(auctions, users, policies, bidders=bidders).array().T
        assert_allclose(together, expected, rtol=1e-9, atol=1e-12, err_msg="together")
        assert kernels_used() == {"policy_batch" if is_fast else "general"}


@pytest.mark.parametrize(("pricing", "bidders"), CHARGES)
@pytest.mark.parametrize("setting", SETTINGS)
def test_allocation_equals_the_reference(setting, pricing, bidders):
    for auctions, users, (policy, *_) in cases(setting, pricing):
        position, price = np.zeros((2, len(auctions.bid)))
        order = np.full(len(price), -1)
        pages = reference.pages(auctions, policy, users, bidders)
        for first, page in zip(auctions.offsets[:-1], pages, strict=True):
            for slot, (row, paid) in enumerate(page):
                position[row], price[row], order[first + slot] = slot + 1, paid, row
        allocation = allocate(auctions, policy, users, bidders=bidders)
        assert_array_equal(allocation.position, position)
        assert_array_equal(allocation.order, order)
        assert_allclose(allocation.price, price, rtol=1e-9, atol=1e-12)
        assert (allocation.price <= (auctions.bid if bidders == "fixed" else auctions.value)).all()


@pytest.mark.parametrize("pricing", ["gsp", "vcg"])
@pytest.mark.parametrize("copies", [1, 4])
def test_a_price_of_zero_is_not_rounded_up(copies, pricing, kernels_used):
    # The rival bids its own floor, so its anchored score is 0.
    auctions = Auctions.of([1, 0.3], floor=[0, 0.3])
    policy = Policy(slots=1, ranker="anchored", rounding="up", pricing=pricing)
    totals = replay(auctions, Users.position([1, 1], [1]), [policy] * copies)
    assert totals.revenue.tolist() == [0] * copies
    assert kernels_used() == kernel_for(copies)


@pytest.mark.parametrize("coarse", [True, False])
def test_more_policies_than_one_block_holds(coarse, kernels_used):
    rng = np.random.default_rng(0)
    auctions, users = awkward_market(rng, "cascade", 6, coarse=coarse)
    policies = [
        random_policy(rng, coarse=coarse, slots=4) for _ in range(2 * policy_batch.LANES + 19)
    ]
    assert_totals(replay(auctions, users, policies).array(), auctions, users, policies)
    assert kernels_used() == {"policy_batch"}


@pytest.mark.parametrize("bidders", ["fixed", "equilibrium"])
def test_unlike_policies_keep_their_places(bidders, kernels_used):
    rng = np.random.default_rng(0)
    auctions, users = awkward_market(rng, "cascade", 8, coarse=True)
    policies = [
        random_policy(rng, coarse=True, slots=slots, pricing=pricing, **keys)
        for slots in (2, policy_batch.MOST_SLOTS + 1)
        for pricing in ("gsp", "vcg", "first_price")
        for keys in ({}, {"credits": "credit"}, {"reserve_prices": "reserve"})
        for _ in range(4)
    ]
    rng.shuffle(policies)
    totals = replay(auctions, users, policies, bidders=bidders).array()
    assert kernels_used() == {"policy_batch", "general"}
    assert_totals(totals, auctions, users, policies, bidders)


@pytest.mark.parametrize("keys", [{"quality": "fitted"}, {"ranker": "click_efficiency"}])
@pytest.mark.parametrize("count", [1, 4])
def test_the_forecast_ranks_and_the_users_click(count, keys, kernels_used):
    rng = np.random.default_rng(0)
    auctions, users = awkward_market(rng, "cascade", coarse=False)
    auctions = replace(auctions, forecast=users[rng.permutation(len(users.ctr))])
    policies = [Policy(slots=2, reserve_price=step / 10, **keys) for step in range(count)]
    assert_totals(replay(auctions, users, policies).array(), auctions, users, policies)
    assert kernels_used() == kernel_for(count)


@pytest.mark.parametrize("bidders", ["fixed", "equilibrium"])
@pytest.mark.parametrize("count", [1, 5])
def test_each_group_totals_its_own_auctions(count, bidders, kernels_used):
    rng = np.random.default_rng(0)
    auctions, users = awkward_market(rng, "position", 20, coarse=True)
    policies = [random_policy(rng, coarse=True, slots=2, reserve_price=0.1) for _ in range(count)]
    group = rng.choice([0, 1, 3], len(auctions))
    totals = replay_groups(auctions, users, policies, group, 4, bidders)
    assert kernels_used() == kernel_for(count)
    known = len(known_metrics(auctions))
    assert not totals[known:].any()
    for number in range(4):
        own = replace(auctions, weight=auctions.weight * (group == number))
        assert_totals(totals[:known, number], own, users, policies, bidders)


@pytest.mark.parametrize("count", [1, 4])
def test_shuffled_rows_batches_and_threads_change_nothing(count, kernels_used):
    rng = np.random.default_rng(1)
    small, users = awkward_market(rng, "cascade", 40, coarse=False)
    policies = [random_policy(rng, coarse=False, slots=4, reserve_price=0.1) for _ in range(count)]
    copies = 150_000 // len(small.bid)
    sizes = np.tile(small.sizes, copies)
    auction = np.repeat(np.arange(len(sizes)), sizes)
    rows = np.lexsort([rng.random(len(auction)), auction]) % len(small.bid)
    large = Auctions.of(
        small.bid[rows],
        small.quality[rows],
        sizes=sizes,
        value=small.value[rows],
        floor=small.floor[rows],
        weight=np.tile(small.weight, copies),
        columns={name: column[rows] for name, column in small.columns.items()},
    )
    totals = replay(large, users[rows], policies, threads=1).array()
    assert kernels_used() == kernel_for(count)
    assert_totals(totals / copies, small, users, policies)
    assert_array_equal(replay(large, users[rows], policies, threads=3).array(), totals)


@pytest.mark.parametrize("keys", [{}, {"ranker": "markov", "pricing": "vcg"}])
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(("bids", "sizes"), [([1, 0], [2]), ([1], [0, 1, 0]), ([], [0]), ([], [])])
def test_no_eligible_ad_and_no_auction_total_zero(bids, sizes, count, keys):
    auctions = Auctions.of(bids, sizes=sizes)
    users = Users.cascade(auctions.quality, auctions.quality / 2)
    policy = Policy(slots=1, reserve_price=5, **keys)
    assert replay(auctions, users, [policy] * count).array().tolist() == [[0] * count] * 5
    assert allocate(auctions, policy, users).position.tolist() == [0] * len(bids)
