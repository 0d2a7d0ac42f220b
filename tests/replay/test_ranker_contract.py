"""What every registered ranker must do, and that its traits tell the truth."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from replay import Auctions, Policy, allocate, equilibrium_bids, is_equilibrium, replay
from replay.rankers.registry import RANKERS, TRAITS
from tests.replay.markets import KINDS, awkward_market, market, with_bid

every_ranker = pytest.mark.parametrize("name", TRAITS)
every_case = pytest.mark.parametrize(
    ("name", "kind"),
    [(n, k) for n in TRAITS for k in KINDS if k == "cascade" or not TRAITS[n].needs_continuation],
)


def policy_of(name, **keys):
    traits = TRAITS[name]
    make = traits.from_distributions
    ranker = make(stats.beta(2, 2), None, 0.0) if make else name
    return Policy(**{"slots": 4, "ranker": ranker, "pricing": traits.pricing or "gsp"} | keys)


def same_pages(one, other):
    return np.array_equal(one.order, other.order) and np.array_equal(one.price, other.price)


@every_ranker
def test_it_is_registered_under_its_name_and_can_be_sent_to_workers(name):
    policy = policy_of(name)
    assert policy.rule.name == name
    assert (name in RANKERS) != bool(TRAITS[name].from_distributions)
    auctions, users = market(np.random.default_rng(0), "cascade")
    sent = pickle.loads(pickle.dumps(policy))
    assert same_pages(allocate(auctions, sent, users), allocate(auctions, policy, users))


@every_case
@pytest.mark.parametrize("coarse", [True, False])
@pytest.mark.parametrize("keys", [{}, {"increment": 0.2}, {"rounding": "up", "tick": 0.25}])
def test_pages_are_well_formed_and_prices_lie_between_reserve_and_bid(name, kind, coarse, keys):
    auctions, users = awkward_market(np.random.default_rng(0), kind, 300, coarse=coarse)
    page = allocate(auctions, policy_of(name, **keys), users)
    shown = page.position > 0
    assert 0 < page.position.max() <= 4
    for first, end in zip(auctions.offsets, auctions.offsets[1:], strict=False):
        count = shown[first:end].sum()
        assert_array_equal(page.position[page.order[first : first + count]], np.arange(count) + 1)
        assert (page.order[first + count : end] == -1).all()
    assert (auctions.bid[shown] > 0).all()
    assert (page.price <= auctions.bid).all()
    assert (page.price[shown] >= auctions.floor[shown] * (1 - 1e-12)).all()
    assert not page.price[~shown].any()


@every_case
def test_position_and_clicks_rise_with_the_bid(name, kind):
    auctions, users = market(np.random.default_rng(0), kind, 200)
    policy, own = policy_of(name, slots=3, reserve_price=0.1), auctions.offsets[:-1]
    pages = [allocate(with_bid(auctions, own, b), policy, users) for b in np.linspace(0, 3, 60)]
    position = np.array([page.position[own] for page in pages])
    clicks = np.array([page.clicks(auctions, users)[own] for page in pages])
    assert (np.diff(np.where(position > 0, position, 4), axis=0) <= 0).all()
    assert (np.diff(clicks, axis=0) >= -1e-15).all()
    assert len(np.unique(position)) == 4


@every_case
@pytest.mark.parametrize("bidders", ["fixed", "equilibrium"])
@pytest.mark.parametrize(("count", "fast_kernel"), [(4, "policy_batch"), (24, "reserve_grid")])
def test_a_grid_totals_its_pages(name, kind, bidders, count, fast_kernel, kernels_used):
    auctions, users = market(np.random.default_rng(0), kind)
    policy = policy_of(name)
    grid = [replace(policy, reserve_price=step / 50) for step in range(count)]
    totals = replay(auctions, users, grid, bidders=bidders)
    is_fast = not policy.rule.whole_page and policy.scoring(auctions, users).proportional
    assert kernels_used() == {fast_kernel if is_fast else "general"}
    pages = [allocate(auctions, policy, users, bidders=bidders) for policy in grid]
    clicks = np.array([page.clicks(auctions, users) for page in pages])
    assert_allclose(totals.clicks, clicks.sum(1), rtol=1e-9)
    assert_allclose(totals.revenue, (clicks * [page.price for page in pages]).sum(1), rtol=1e-9)
    assert_allclose(totals.welfare, clicks @ auctions.value, rtol=1e-9)
    assert_array_equal(totals.impressions, [np.count_nonzero(page.position) for page in pages])


@every_ranker
def test_it_takes_a_batch_with_no_candidates(name):
    _, users = market(np.random.default_rng(0), "cascade")
    assert not replay(Auctions.of([], sizes=[0]), users[:0], [policy_of(name)]).array().any()


@every_ranker
def test_uses_quality_tells_whether_quality_and_exponent_matter(name):
    auctions, users = market(np.random.default_rng(0), "cascade")
    usual = allocate(auctions, policy_of(name), users)
    other = replace(auctions, quality=auctions.quality[::-1].copy())
    changed = allocate(other, policy_of(name, exponent=0.5), users)
    assert same_pages(usual, changed) != TRAITS[name].uses_quality


@every_ranker
def test_needs_continuation_tells_whether_position_users_are_refused(name):
    auctions, users = market(np.random.default_rng(0), "position")
    if TRAITS[name].needs_continuation:
        with pytest.raises(ValueError, match="cascade"):
            allocate(auctions, policy_of(name), users)
    else:
        assert allocate(auctions, policy_of(name), users).position.any()


@every_ranker
def test_a_launchable_ranker_does_not_see_the_values(name):
    auctions, users = market(np.random.default_rng(0), "cascade")
    cheaper = replace(auctions, value=auctions.value / 2)
    pages = [allocate(each, policy_of(name), users) for each in (auctions, cheaper)]
    assert same_pages(*pages) or not TRAITS[name].launchable


@every_ranker
@pytest.mark.parametrize("pricing", ["gsp", "vcg", "first_price"])
def test_pricing_tells_which_prices_it_takes(name, pricing):
    if TRAITS[name].pricing in (None, pricing):
        assert pricing == TRAITS[name].pricing or not TRAITS[name].whole_page
    else:
        with pytest.raises(ValueError, match="needs pricing"):
            policy_of(name, pricing=pricing)


@pytest.mark.parametrize("name", [name for name in TRAITS if TRAITS[name].plain])
def test_a_plain_ranker_weights_by_a_power_of_quality(name):
    auctions, users = market(np.random.default_rng(0), "position")
    scoring = policy_of(name, exponent=0.3).scoring(auctions, users)
    assert scoring.proportional
    assert_allclose(scoring.weight, auctions.quality**0.3, rtol=1e-12)


@pytest.mark.parametrize(
    "name", [n for n, t in TRAITS.items() if not (t.caveat or t.whole_page or t.pricing)]
)
def test_a_ranker_with_no_caveat_has_a_lowest_sne(name):
    kind = "cascade" if TRAITS[name].needs_continuation else "position"
    auctions, users = market(np.random.default_rng(0), kind)
    policy = policy_of(name, slots=6)
    settled = replace(auctions, bid=equilibrium_bids(auctions, policy, users))
    assert is_equilibrium(settled, policy, users).all()
