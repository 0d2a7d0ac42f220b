from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from replay import Auctions, Policy, Users, allocate, optimal_reserve, virtual_value
from tests.replay.markets import KINDS, by_auction, market

VALUE, RELEVANCE = stats.lognorm(0.6), stats.beta(2, 6)
# Four values in five are uniform from 0 to 1, and the rest from 1 to 3.
BIMODAL = stats.rv_histogram(([0.8, 0.2], [0, 1, 3]), density=False)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pricing", ["gsp", "vcg"])
def test_uniform_values_give_the_anchored_rule(pricing, kind):
    auctions, users = market(np.random.default_rng(0), kind, 300)
    policy = Policy(slots=3, pricing=pricing, ranker="anchored", reserve_price=0.5)
    expected = allocate(auctions, policy, users)
    policy = replace(policy, ranker=virtual_value(stats.uniform()), reserve_price=None)
    page = allocate(auctions, policy, users)
    assert_array_equal(page.position, expected.position)
    assert_allclose(page.price, expected.price, rtol=1e-9)


def lone_bidders(ranker, bids, ctr=1.0):
    auctions = Auctions.of(bids, sizes=[1] * len(bids))
    users = Users.position(np.full(len(bids), ctr), [1])
    return allocate(auctions, Policy(slots=1, ranker=ranker), users)


def test_a_lone_bidder_pays_the_optimal_reserve():
    page = lone_bidders(virtual_value(stats.beta(2, 2)), [0.42, 0.43, 0.9, 5])
    assert page.price.round(4).tolist() == [0, 0.4215, 0.4215, 0.4215]


def test_a_bimodal_distribution_is_ironed():
    # The virtual value is 2v − 1.25 under 1 and 2v − 3 over it. Their common tangent has the slope
    # at which both parts earn alike: 0.8 (1.25 − s)² = 0.1 (3 − s)².
    level = (1.25 * 8**0.5 - 3) / (8**0.5 - 1)
    bids = np.linspace(0.65, 2.9, 46)
    expected = np.where(
        bids < 1, np.minimum(2 * bids - 1.25, level), np.maximum(2 * bids - 3, level)
    )
    # The tolerance is the width of one step of the table.
    assert_allclose(lone_bidders(virtual_value(BIMODAL), bids).score, expected, atol=0.005)
    assert optimal_reserve(BIMODAL) == pytest.approx(0.625)


def test_a_tie_on_the_ironed_stretch_is_priced_at_the_end_that_wins_it():
    level = (1.25 * 8**0.5 - 3) / (8**0.5 - 1)
    auctions = Auctions.of([0.9, 1.5, 1.5, 2.5], sizes=[2, 2])
    policy = Policy(slots=1, ranker=virtual_value(BIMODAL))
    page = allocate(auctions, policy, Users.position([1] * 4, [1]))
    assert page.position.tolist() == [1, 0, 0, 1]
    assert_allclose(page.price, [(level + 1.25) / 2, 0, 0, (level + 3) / 2], atol=0.01)


@pytest.mark.parametrize("correlation", [-0.6, 0.6])
@pytest.mark.parametrize("normal_score", [-1.5, 0, 1])
def test_the_reserve_is_that_of_the_values_given_the_relevance(normal_score, correlation):
    shape, scale = 0.6 * (1 - correlation**2) ** 0.5, np.exp(0.6 * correlation * normal_score)
    prices = np.linspace(0.1, 5, 49_001)
    expected = prices[np.argmax(prices * stats.lognorm.sf(prices, shape, scale=scale))]
    ctr = RELEVANCE.ppf(stats.norm.cdf(normal_score))
    page = lone_bidders(virtual_value(VALUE, RELEVANCE, correlation), [10], ctr)
    assert page.price == pytest.approx([expected], abs=1e-4)


@pytest.mark.parametrize("correlation", [-0.6, 0, 0.6])
def test_no_other_ranker_earns_as_much(correlation):
    count, ads = 40_000, 4
    first, noise = np.random.default_rng(0).normal(size=(2, count * ads))
    value = np.exp(0.6 * (correlation * first + (1 - correlation**2) ** 0.5 * noise))
    relevance = stats.uniform(0.05, 0.45)
    ctr = relevance.ppf(stats.norm.cdf(first))
    auctions, users = Auctions.of(value, ctr, sizes=[ads] * count), Users.position(ctr, [1, 0.6])

    def revenue(**keys):
        page = allocate(auctions, Policy(slots=2, **keys), users, bidders="equilibrium")
        return by_auction(auctions, page.price * page.clicks(auctions, users))

    optimal, reserve = (
        revenue(ranker=virtual_value(VALUE, relevance, correlation)),
        optimal_reserve(VALUE),
    )
    rivals = [
        {},
        {"exponent": 0},
        {"exponent": 0.5},
        {"reserve_score": 0.2},
        {"reserve_price": reserve},
    ]
    if correlation:
        # Without correlation these two are the same rule, or all but.
        rivals += [
            {"ranker": virtual_value(VALUE)},
            {"ranker": "anchored", "reserve_price": reserve},
        ]
    for keys in rivals:
        gain = optimal - revenue(**keys)
        assert gain.mean() > 3 * stats.sem(gain), keys
