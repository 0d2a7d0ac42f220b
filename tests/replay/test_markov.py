from itertools import combinations, pairwise

import numpy as np
import pytest

from replay import Auctions, Policy, Users, allocate
from replay.rankers.markov.auction import HULLS_FROM_ADS, HULLS_FROM_SLOTS, choose_by_programme
from replay.rankers.markov.hulls import choose_by_hulls
from tests.replay import reference
from tests.replay.markets import awkward_market


def markov(slots, **keys):
    return Policy(slots=slots, ranker="markov", pricing="vcg", **keys)


def shown(page, first, end):
    return [row for row in page.order[first:end] if row >= 0]


@pytest.mark.parametrize("slots", [1, 2, 3])
@pytest.mark.parametrize("coarse", [True, False])
def test_page_and_vcg_prices_equal_brute_force(coarse, slots):
    auctions, users = awkward_market(np.random.default_rng(slots), "cascade", 40, coarse=coarse)
    if coarse:
        users.continuation[::7] = 1
    page = allocate(auctions, markov(slots, reserve_price=0), users)
    e, q = auctions.bid * users.ctr, users.continuation
    clicks = page.clicks(auctions, users)
    for first, end in pairwise(auctions.offsets):
        best = reference.best_worth(range(first, end), e, q, slots)
        assert reference.page_value(shown(page, first, end), e, q) == pytest.approx(best, rel=1e-9)
        for row in shown(page, first, end):
            without = reference.best_worth(set(range(first, end)) - {row}, e, q, slots)
            harm = without - (best - clicks[row] * auctions.bid[row])
            assert clicks[row] * page.price[row] == pytest.approx(harm, rel=1e-9)


def myerson_payment(row, ads, auctions, users, slots, reserve):
    """The ad's clicks step up where one page overtakes another. It pays that bid for each step."""
    q, own = users.continuation, np.arange(len(users.ctr)) == row
    others = np.where(own, 0, auctions.bid * users.ctr)
    lines = [
        (reference.page_value(page, others, q), reference.page_value(page, own * users.ctr, q))
        for page in reference.every_page(ads, slots)
    ]
    best = {}
    for rest, clicks in lines:
        best[clicks] = max(rest, best.get(clicks, 0))
    crossings = [(best[a] - best[b]) / (b - a) for a, b in combinations(best, 2)]
    bid = auctions.bid[row]
    paid = had = 0.0
    for low, high in pairwise(sorted([reserve, bid, *(z for z in crossings if reserve < z < bid)])):
        clicks = max(best, key=lambda clicks: best[clicks] + clicks * (low + high) / 2)
        paid, had = paid + low * (clicks - had), clicks
    return paid


@pytest.mark.parametrize("reserve", [None, 0.4])
@pytest.mark.parametrize("slots", [1, 2, 3])
def test_prices_with_a_reserve_are_myersons(slots, reserve):
    auctions, users = awkward_market(np.random.default_rng(slots), "cascade", 20, coarse=False)
    page = allocate(auctions, markov(slots, reserve_price=reserve), users)
    reserves = auctions.floor if reserve is None else np.full(len(auctions.bid), reserve)
    e, q = auctions.bid * users.ctr, users.continuation
    paid = page.price * page.clicks(auctions, users)
    for first, end in pairwise(auctions.offsets):
        ads = [row for row in range(first, end) if auctions.bid[row] >= reserves[row]]
        best = reference.best_worth(ads, e, q, slots)
        assert reference.page_value(shown(page, first, end), e, q) == pytest.approx(best, rel=1e-9)
        for row in shown(page, first, end):
            expected = myerson_payment(row, ads, auctions, users, slots, reserves[row])
            assert paid[row] == pytest.approx(expected, rel=1e-9)


def in_order(e, q):
    with np.errstate(divide="ignore"):
        order = np.lexsort([-e, -e / (1 - q)])
    return e[order], q[order]


def by_programme(e, q, slots):
    chosen = np.empty(slots, np.int64)
    return choose_by_programme(e, q, slots, np.empty((len(e) + 1, slots + 1)), chosen), chosen


@pytest.mark.parametrize("continuations", [None, [0.2, 0.5, 0.8], [0, 0.5, 1], [0], [1]])
def test_hulls_equal_the_programme(continuations):
    rng = np.random.default_rng(0)
    for _ in range(300):
        ads, slots = int(rng.integers(1, 70)), int(rng.integers(1, 12))
        if continuations is None:
            e, q = in_order(rng.random(ads), rng.random(ads))
        else:
            e, q = in_order(rng.integers(1, 6, ads) / 10, 1.0 * rng.choice(continuations, ads))
        best, expected = by_programme(e, q, slots)
        chosen = np.empty(slots, np.int64)
        assert choose_by_hulls(e, q, slots, chosen) == pytest.approx(best, rel=1e-9)
        page = chosen[chosen >= 0]
        assert len(page) == min(slots, ads)
        assert (np.diff(page) > 0).all()
        assert reference.page_value(page, e, q) == pytest.approx(best, rel=1e-9)
        assert continuations or chosen.tolist() == expected.tolist()


@pytest.mark.slow
def test_an_auction_large_enough_for_the_hulls():
    rng = np.random.default_rng(0)
    ads, slots = HULLS_FROM_ADS + 1, HULLS_FROM_SLOTS
    auction = Auctions.of(rng.lognormal(0, 0.5, ads))
    users = Users.cascade(rng.uniform(0.01, 0.05, ads), rng.uniform(0.9, 0.999, ads))
    page = allocate(auction, markov(slots), users)
    e, q = auction.bid * users.ctr, users.continuation
    best, _ = by_programme(*in_order(e, q), slots)
    rows, clicks = shown(page, 0, ads), page.clicks(auction, users)
    assert len(rows) == slots
    assert reference.page_value(rows, e, q) == pytest.approx(best, rel=1e-9)
    for row in rows[::9]:
        without, _ = by_programme(*in_order(np.delete(e, row), np.delete(q, row)), slots)
        assert page.price[row] == pytest.approx(
            auction.bid[row] - (best - without) / clicks[row], rel=1e-9
        )
