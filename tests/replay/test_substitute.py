"""What is said to be computed where the theory gives no equilibrium, and that it is."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from replay import Policy, allocate, equilibrium_bids, is_equilibrium, replay, virtual_value
from replay.equilibrium import equilibrium_caveat
from tests.replay.markets import KINDS, market

MYERSON = virtual_value(stats.uniform())
UPPER_BOUND = "an upper bound"


def setting(kind="position"):
    rng = np.random.default_rng(0)
    auctions, users = market(rng, kind, 100)
    rows = len(auctions.bid)
    columns = {"reserve": rng.uniform(0, 0.5, rows), "exponent": np.ones(rows)}
    return replace(auctions, advertiser=rng.integers(0, 4, rows), columns=columns), users


def settles(auctions, policy, users):
    settled = replace(auctions, bid=equilibrium_bids(auctions, policy, users))
    return is_equilibrium(settled, policy, users).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"reserve_price": 0},
        {"exponent": 0.5, "reserve_score": 0.2},
        {"exponent": 0, "reserve_price": 0.3},
        {"ranker": "anchored", "reserve_price": 0.3},
        {"ranker": "anchored", "reserve_prices": "reserve"},
    ],
)
def test_nothing_is_substituted_where_there_is_an_sne(keys, kind):
    (auctions, users), policy = setting(kind), Policy(slots=3, **keys)
    assert equilibrium_caveat(policy, auctions) is None
    assert settles(auctions, policy, users)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("position", {"reserve_price": 0.3}),
        ("position", {"exponent": 0, "reserve_prices": "reserve"}),
        ("position", {"exponent": 0, "exponents": "exponent", "reserve_price": 0.3}),
        ("cascade", {"ranker": "click_efficiency", "reserve_price": 0.3}),
    ],
)
def test_a_plain_reserve_that_breaks_the_sne_is_marked(kind, keys):
    (auctions, users), policy = setting(kind), Policy(slots=3, **keys)
    assert UPPER_BOUND in equilibrium_caveat(policy, auctions)
    assert not settles(auctions, policy, users)


def test_logged_floors_count_as_a_reserve():
    auctions, _ = setting()
    floored = replace(auctions, floor=np.full(len(auctions.bid), 0.3))
    assert UPPER_BOUND in equilibrium_caveat(Policy(slots=3), floored)
    assert equilibrium_caveat(Policy(slots=3, reserve_price=0), floored) is None
    assert UPPER_BOUND in equilibrium_caveat(
        Policy(slots=3, reserve_price=0, keep_floors=True), floored
    )


def test_equal_qualities_make_a_plain_reserve_harmless_only_if_they_rank():
    auctions, users = setting()
    alike = replace(auctions, quality=np.ones(len(auctions.bid)))
    policy = Policy(slots=3, reserve_price=0.3)
    assert equilibrium_caveat(policy, alike) is None
    assert settles(alike, policy, users)
    assert UPPER_BOUND in equilibrium_caveat(replace(policy, quality="fitted"), alike)


@pytest.mark.parametrize(
    "keys",
    [
        {"pricing": "vcg"},
        {"pricing": "vcg", "ranker": MYERSON},
        {"pricing": "vcg", "ranker": "markov"},
        {"ranker": "equalizing"},
    ],
)
def test_rules_under_which_ads_bid_their_values_need_no_substitute(keys):
    auctions, users = setting("cascade")
    policy = Policy(slots=3, reserve_price=0.3, **keys)
    assert equilibrium_caveat(policy, auctions) is None
    settled = replay(auctions, users, [policy], bidders="equilibrium")
    assert_allclose(settled.array(), replay(auctions, users, [policy]).array(), rtol=1e-9)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pricing": "first_price"}, "First price"),
        ({"ranker": MYERSON}, "Myerson"),
        ({"reserve_price": 0.3}, UPPER_BOUND),
    ],
)
def test_the_substitute_is_the_truthful_payments(keys, words):
    (auctions, users), policy = setting(), Policy(slots=3, **keys)
    assert words in equilibrium_caveat(policy, auctions)
    page = allocate(auctions, policy, users, bidders="equilibrium")
    truthful = allocate(auctions, replace(policy, pricing="vcg"), users)
    assert_array_equal(page.position, truthful.position)
    assert_allclose(page.price, truthful.price, rtol=1e-9)
    assert not np.allclose(page.price, allocate(auctions, policy, users).price)


def test_one_per_advertiser_is_the_sne_among_each_advertisers_best_ad():
    (auctions, users), policy = setting(), Policy(slots=3, one_per_advertiser=True)
    assert "each advertiser's best ad" in equilibrium_caveat(policy, auctions)
    owner = auctions.spread(np.arange(len(auctions))) * 4 + auctions.advertiser
    score, best = auctions.value * auctions.quality, np.zeros(owner.max() + 1)
    np.maximum.at(best, owner, score)
    thinned = replace(auctions, bid=np.where(score == best[owner], auctions.bid, 0))
    page = allocate(auctions, policy, users, bidders="equilibrium")
    expected = allocate(thinned, Policy(slots=3), users, bidders="equilibrium")
    assert_allclose(page.price, expected.price, rtol=1e-9)
