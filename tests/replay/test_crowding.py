"""Every kernel gives a page's ads more clicks when the page shows fewer of them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from replay import Auctions, Policy, Users, replay
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets
from tests.replay import reference
from tests.replay.markets import KINDS, awkward_market
from tests.replay.test_response import assert_equals_replays, numbered

CROWDING = np.array([1.5, 1.2, 1.1, 0.9])


def crowded(kind, count=40):
    auctions, users = awkward_market(np.random.default_rng(len(kind)), kind, count, coarse=False)
    return auctions, replace(users, crowding=CROWDING)


def test_a_lone_ad_gets_the_clicks_of_a_page_of_one():
    users = replace(Users.position([0.1, 0.1], [1, 0.5]), crowding=np.array([1.2, 1.0]))
    policies = [Policy(slots=2), Policy(slots=1), Policy(slots=2, reserve_price=2)]
    totals = replay(Auctions.of([3, 1]), users, policies)
    assert totals.clicks == pytest.approx([0.15, 0.12, 0.12])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("slots", [3, 4])
@pytest.mark.parametrize(
    ("kernel", "exponents"), [("general", 0), ("policy_batch", 1), ("reserve_grid", 4)]
)
def test_totals_equal_the_reference(kind, slots, kernel, exponents, kernels_used):
    auctions, users = crowded(kind)
    policies = [
        Policy(slots=slots, exponent=exponent / 2, reserve_price=price)
        for exponent in range(exponents)
        for price in (0.0, 0.2, 0.4, 0.6, 1.0, 2.0)
    ] or [Policy(slots=slots, reserve_price=0.4)]
    totals = replay(auctions, users, policies).array()
    assert kernels_used() == {kernel}
    expected = [reference.metrics(auctions, users, policy, "fixed") for policy in policies]
    assert_allclose(totals.T, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_budgets_that_never_bind_change_nothing(kind):
    auctions, users = crowded(kind)
    policies = [Policy(slots=3, reserve_price=price) for price in (0.0, 0.3, 0.6, 1.0)]
    together, account = np.zeros(len(auctions), np.int64), np.zeros((len(users.ctr), 1), np.int64)
    timeline, ledger = (
        Timeline([(auctions, users)], together, account),
        Ledger.unspent(np.full(1, 1e9), 4),
    )
    capped = replay_within_budgets(timeline, [[p] for p in policies], "fixed", ledger, together, 1)
    expected = [reference.totals(auctions, users, policy) for policy in policies]
    assert_allclose(capped[:4, 0].T, expected, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pricing", ["gsp", "vcg", "first_price"])
@pytest.mark.parametrize("one_each", [False, True])
def test_bidders_curves_equal_replays(kind, pricing, one_each):
    auctions, users = crowded(kind)
    policy = Policy(slots=3, pricing=pricing, reserve_price=0.4, one_per_advertiser=one_each)
    for bidder in (numbered(auctions), numbered(auctions) % 3):
        assert_equals_replays(auctions, users, policy, bidder)
