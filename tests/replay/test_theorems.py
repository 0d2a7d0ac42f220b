"""What the papers prove about whole families of rules."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from replay import Policy, allocate, replay, virtual_value
from tests.replay.markets import KINDS, by_auction, market

RULES = {
    "score": {"exponent": 0.5},
    "anchored": {"ranker": "anchored"},
    "virtual_value": {"ranker": virtual_value(stats.beta(2, 2))},
    "equalizing": {"ranker": "equalizing"},
    "click_efficiency": {"ranker": "click_efficiency"},
    "markov": {"ranker": "markov", "pricing": "vcg"},
}
CASES = [("cascade", rule) for rule in RULES] + [("position", rule) for rule in list(RULES)[:4]]


@pytest.mark.parametrize("seed", range(3))
def test_clicks_rise_with_the_exponent_and_welfare_peaks_at_1(seed):
    auctions, users = market(np.random.default_rng(seed), "position", 200)
    exponents = np.arange(-8, 13) / 4
    policies = [Policy(slots=4, exponent=exponent) for exponent in exponents]
    totals = replay(auctions, users, policies, bidders="equilibrium")
    assert (np.diff(totals.clicks) > 0).all()
    assert_array_equal(np.diff(totals.welfare) > 0, exponents[1:] <= 1)


@pytest.mark.parametrize("kind", KINDS)
def test_credits_equal_weights(kind):
    auctions, users = market(np.random.default_rng(0), kind, 200)
    # Credits of w^(1 − 0.4) turn ranking by revenue into ranking by w^0.4.
    auctions = replace(auctions, columns={"credit": auctions.quality**0.6})
    policies = [Policy(slots=4, credits="credit"), Policy(slots=4, exponent=0.4), Policy(slots=4)]
    credited, weighted, plain = replay(auctions, users, policies, bidders="equilibrium").array().T
    assert_allclose(credited, weighted, rtol=1e-9)
    assert credited[1] < plain[1]


@pytest.mark.parametrize("reserve", [0.3, 0.4, 0.5])
def test_anchoring_beats_the_plain_reserve_for_uniform_values(reserve):
    auctions, users = market(np.random.default_rng(0), "position", 50_000)
    policies = [Policy(slots=2, ranker=r, reserve_price=reserve) for r in ("anchored", "score")]
    pages = [allocate(auctions, policy, users, bidders="equilibrium") for policy in policies]
    anchored, plain = (by_auction(auctions, p.price * p.clicks(auctions, users)) for p in pages)
    assert (anchored - plain).mean() > 4 * stats.sem(anchored - plain)


@pytest.mark.parametrize("kind", KINDS)
def test_equalizing_is_a_ceiling_in_equilibrium(kind):
    auctions, users = market(np.random.default_rng(0), kind, 300)

    def outcome(**keys):
        page = allocate(auctions, Policy(slots=3, **keys), users, bidders="equilibrium")
        clicks = page.clicks(auctions, users)
        return by_auction(auctions, clicks * page.price), by_auction(
            auctions, clicks * auctions.value
        )

    ceiling, welfare = outcome(ranker="equalizing")
    assert_allclose(ceiling, welfare, rtol=1e-9)
    best = RULES["markov"] if kind == "cascade" else {}
    assert_allclose(ceiling, outcome(**best)[1], rtol=1e-9)
    for rule in (rule for users_kind, rule in CASES if users_kind == kind):
        for reserve in (0, 0.5):
            revenue, _ = outcome(reserve_price=reserve, **RULES[rule])
            assert (revenue <= ceiling * (1 + 1e-9)).all()
