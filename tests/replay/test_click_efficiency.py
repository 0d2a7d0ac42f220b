from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from replay import Policy, Users, allocate, click_efficiency, equilibrium_bids
from tests.replay import reference
from tests.replay.markets import market

ADS = 5
EFFICIENCY = Policy(slots=ADS, ranker="click_efficiency")
VCG = Policy(slots=ADS, ranker="markov", pricing="vcg")


@pytest.fixture(params=range(2))
def cascade(request):
    rng = np.random.default_rng(request.param)
    auctions, users = market(rng, "cascade", 15, ADS)
    return replace(auctions, quality=rng.uniform(0.1, 0.9, len(auctions.bid))), users


def payments(auctions, policy, users):
    page = allocate(auctions, policy, users)
    return page.price * page.clicks(auctions, users)


@pytest.mark.parametrize("utility", ["bid", "value", "relevance"])
def test_no_order_earns_more_utility(cascade, utility):
    auctions, users = cascade
    auctions = replace(auctions, value=auctions.bid[::-1].copy())
    page = allocate(auctions, Policy(slots=ADS, ranker=click_efficiency(utility)), users)
    utilities = {"bid": auctions.bid, "value": auctions.value, "relevance": auctions.quality}
    e, q = utilities[utility] * users.ctr, users.continuation
    for first, end in pairwise(auctions.offsets):
        best = reference.best_worth(range(first, end), e, q, ADS)
        assert reference.page_value(page.order[first:end], e, q) == pytest.approx(best, rel=1e-9)


def test_every_ad_pays_at_least_its_vcg_payment_at_equal_bids(cascade):
    auctions, users = cascade
    excess = payments(auctions, EFFICIENCY, users) - payments(auctions, VCG, users)
    assert excess.min() >= -1e-12
    assert excess.sum() > 0.01


def test_theorem_4_bids_pay_what_truthful_vcg_does(cascade):
    auctions, users = cascade
    c, stopping = users.ctr, 1 - users.continuation
    bids = equilibrium_bids(auctions, EFFICIENCY, users)
    for first, end in pairwise(auctions.offsets):
        rising = sorted(range(first, end), key=lambda i: auctions.value[i] * c[i] / stopping[i])
        below = 0.0
        # The top bid sets no price.
        for i in rising[:-1]:
            expected = stopping[i] / c[i] * (auctions.value[i] * c[i] + (1 - stopping[i]) * below)
            assert bids[i] == pytest.approx(expected, rel=1e-9)
            below = expected * c[i] / stopping[i]
    settled = payments(replace(auctions, bid=bids), EFFICIENCY, users)
    assert_allclose(settled, payments(auctions, VCG, users), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("utility", "assume"),
    [
        ("bid", "no_abandonment"),
        ("bid", "equal_stopping"),
        ("relevance", "no_abandonment"),
        ("relevance", "equal_stopping"),
        ("relevance", "clicks_follow_relevance"),
    ],
)
def test_reduced_forms(cascade, utility, assume):
    auctions, users = cascade
    c, relevance = users.ctr, auctions.quality
    per_click = auctions.bid if utility == "bid" else relevance
    abandonment = 1 - users.continuation - c
    key, assumed = {
        "no_abandonment": (per_click, Users.cascade(c, 1 - c)),
        "equal_stopping": (per_click * c, Users.cascade(c, np.full(len(c), 0.4))),
        "clicks_follow_relevance": (
            relevance**2 / (relevance + abandonment),
            # Halving both chances keeps their ratio, and keeps their sum under 1.
            Users.cascade(relevance / 2, 1 - (relevance + abandonment) / 2),
        ),
    }[assume]
    expected = (-key).reshape(-1, ADS).argsort().argsort().ravel() + 1
    reduced = Policy(slots=ADS, ranker=click_efficiency(utility, assume))
    assert_array_equal(allocate(auctions, reduced, users).position, expected)
    full = Policy(slots=ADS, ranker=click_efficiency(utility))
    assert_array_equal(allocate(auctions, full, assumed).position, expected)


def test_an_ad_at_which_nobody_stops_goes_first(cascade):
    auctions, users = cascade
    users.continuation[2::ADS] = 1
    assert (allocate(auctions, EFFICIENCY, users).position[2::ADS] == 1).all()
