import numpy as np
import pytest

from replay.auctions import Auctions, Users
from replay.gsp import allocate, replay
from replay.policy import Policy
from tests.replay import reference

SLOTS = 5


def one_auction(bids, qualities):
    return Auctions.unweighted(
        np.array([0, len(bids)]), np.array(bids, float), np.array(qualities, float)
    )


def random_market(rng, auctions=40, *, coarse):
    """Coarse markets are full of ties, zero bids and bids exactly at a reserve."""
    offsets = np.append(0, rng.integers(0, 10, auctions).cumsum())
    rows = offsets[-1]
    if coarse:
        bid, quality = rng.integers(0, 10, rows) / 10, rng.integers(1, 7, rows) / 10
    else:
        bid, quality = rng.lognormal(-0.5, 0.8, rows), rng.beta(2, 6, rows)
    floor = rng.choice([0.0, 0.1, 0.3], rows)
    batch = Auctions(offsets, bid, quality, floor, rng.uniform(0.5, 3, auctions))
    return batch, bid * rng.uniform(1, 2, rows)


def random_users(rng, rows, kind):
    ctr = rng.uniform(0, 0.5, rows)
    if kind == "position":
        return Users(ctr, np.ones(rows), np.sort(rng.random(SLOTS))[::-1].copy())
    return Users(ctr, rng.random(rows), np.ones(SLOTS))


def random_policy(rng, *, coarse, slots=None):
    return Policy(
        slots=slots or int(rng.integers(1, SLOTS + 1)),
        ranker=rng.choice(["score", "anchored"]),
        exponent=float(rng.integers(-1, 3)) if coarse else rng.uniform(-1, 2),
        reserve_price=rng.choice([None, 0.0, 0.1, 0.3, 0.6, 100.0]),
        reserve_score=rng.choice([0.0, 0.0, 0.06, 0.12]),
    )


def as_rows(totals):
    return np.column_stack([totals.revenue, totals.clicks, totals.impressions, totals.welfare])


@pytest.mark.parametrize(
    ("keys", "prices"),
    [
        ({}, [4.8, 1.95]),
        ({"exponent": 0}, [2.4, 1.3]),
        ({"reserve_price": 2}, [4.8, 2]),
        ({"reserve_price": 2.4}, [4.8, 2.4]),
        ({"reserve_score": 0.45}, [4.8, 2.25]),
        ({"ranker": "anchored", "reserve_price": 1}, [3.8, 1.45]),
    ],
)
def test_worked_case(keys, prices):
    auction = one_auction([10, 2.4, 1.3], [0.1, 0.2, 0.3])
    policy = Policy(slots=2, **keys)
    page = allocate(auction, policy)
    assert page.position.tolist() == [1, 2, 0]
    assert page.price == pytest.approx([*prices, 0], rel=1e-12)
    users = Users(auction.quality, np.ones(3), np.array([1, 0.5]))
    revenue = replay(auction, users, auction.bid, [policy]).revenue
    assert revenue == pytest.approx([0.1 * prices[0] + 0.1 * prices[1]], rel=1e-12)


@pytest.mark.parametrize("ranker", ["score", "anchored"])
@pytest.mark.parametrize(("bid", "reserve"), [(0.3, 0.1 * 3), (0.1 * 3, 0.3), (0.3, 0.3)])
def test_bid_at_the_reserve_is_eligible_despite_float_noise(ranker, bid, reserve):
    page = allocate(
        one_auction([bid], [0.2]), Policy(slots=2, ranker=ranker, reserve_price=reserve)
    )
    assert page.position.tolist() == [1]
    assert page.price == pytest.approx([0.3])
    assert page.price[0] <= bid


def test_tied_ads_keep_their_order_when_pushed_down():
    page = allocate(one_auction([0.3, 3, 1, 9], [1, 0.1, 0.3, 1]), Policy(slots=3))
    assert page.position.tolist() == [2, 3, 0, 1]


@pytest.mark.parametrize("coarse", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_allocation_equals_the_reference(seed, coarse):
    rng = np.random.default_rng(seed)
    auctions, _ = random_market(rng, coarse=coarse)
    for _ in range(12):
        policy = random_policy(rng, coarse=coarse)
        position, price = np.zeros((2, len(auctions.bid)))
        for page in reference.pages(auctions, policy):
            for slot, (row, paid) in enumerate(page, 1):
                position[row], price[row] = slot, paid
        found = allocate(auctions, policy)
        np.testing.assert_array_equal(found.position, position)
        np.testing.assert_allclose(found.price, price, rtol=1e-9)
        assert (found.price <= auctions.bid).all()


@pytest.mark.parametrize("kind", ["position", "cascade"])
@pytest.mark.parametrize("coarse", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_totals_equal_the_reference(seed, coarse, kind):
    rng = np.random.default_rng(seed)
    auctions, values = random_market(rng, coarse=coarse)
    users = random_users(rng, len(values), kind)
    policies = [random_policy(rng, coarse=coarse) for _ in range(30)]
    expected = [reference.totals(auctions, users, values, policy) for policy in policies]
    np.testing.assert_allclose(
        as_rows(replay(auctions, users, values, policies)), expected, rtol=1e-9
    )


@pytest.mark.parametrize("coarse", [True, False])
def test_more_policies_than_one_block_holds(coarse):
    rng = np.random.default_rng(0)
    auctions, values = random_market(rng, 8, coarse=coarse)
    users = random_users(rng, len(values), "cascade")
    policies = [random_policy(rng, coarse=coarse, slots=3) for _ in range(531)]
    expected = [reference.totals(auctions, users, values, policy) for policy in policies]
    np.testing.assert_allclose(
        as_rows(replay(auctions, users, values, policies)), expected, rtol=1e-9
    )


def test_shuffled_rows_batches_and_threads_change_nothing():
    rng = np.random.default_rng(1)
    auctions, values = random_market(rng, 12_000, coarse=False)
    users = random_users(rng, len(values), "cascade")
    policies = [random_policy(rng, coarse=False) for _ in range(3)]
    found = as_rows(replay(auctions, users, values, policies, threads=1))
    np.testing.assert_allclose(
        found[0], reference.totals(auctions, users, values, policies[0]), rtol=1e-9
    )

    auction = np.repeat(np.arange(len(auctions)), np.diff(auctions.offsets))
    order = np.lexsort([rng.random(len(values)), auction])
    columns = (column[order] for column in (auctions.bid, auctions.quality, auctions.floor))
    shuffled = Auctions(auctions.offsets, *columns, auctions.weight)
    again = replay(shuffled, users[order], values[order], policies, threads=3)
    np.testing.assert_array_equal(as_rows(again), found)


def test_no_eligible_ad_and_no_auction_total_zero():
    policy = Policy(slots=1, reserve_price=5)
    for bids in ([1.0, 0.0], []):
        ones = np.ones(len(bids))
        totals = replay(one_auction(bids, ones), Users(ones, ones, np.ones(1)), ones, [policy])
        assert as_rows(totals).tolist() == [[0, 0, 0, 0]]


def test_arrays_that_do_not_fit_are_refused_before_the_kernel_reads_them():
    auction, two, three = one_auction([1, 2], [1, 1]), np.ones(2), np.ones(3)
    with pytest.raises(ValueError, match="3 position effects"):
        replay(auction, Users(two, two, two), two, [Policy(slots=3)])
    with pytest.raises(ValueError, match="ctr"):
        replay(auction, Users(three, three, two), two, [Policy(slots=1)])
    with pytest.raises(ValueError, match="values"):
        replay(auction, Users(two, two, two), three, [Policy(slots=1)])
    with pytest.raises(ValueError, match="each candidate"):
        Auctions.unweighted(np.array([0, 3]), two, two)
    with pytest.raises(ValueError, match="finite"):
        allocate(one_auction([1], [1e300]), Policy(slots=1, exponent=2))
