"""Settled bids, against a plain market and against what theory says."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from replay import Auctions, Policy, Users, replay
from replay.bidding.dynamics import ROUNDS, Submarket, settle
from tests.replay.markets import KINDS
from tests.replay.plain_market import Keyword, Rule

VALUES = np.array([3.0, 2.4, 2.0, 1.6, 1.2, 0.8])
RULES = [
    Rule(),
    Rule(exponent=0.5),
    Rule(reserve_price=1.0),
    Rule(reserve_price=1.0, ranker="anchored"),
    Rule(pricing="first_price"),
]


def keyword(kind, auctions=3000):
    rng = np.random.default_rng(0)
    shape = auctions, len(VALUES)
    ctr = rng.uniform(0.05, 0.15, len(VALUES)) * rng.lognormal(0, 0.25, shape)
    onward = (1 - ctr) * rng.uniform(0.5, 0.9, len(VALUES))
    if kind == "position":
        return Keyword(
            rng.random(shape) < 0.7, ctr, ctr, np.ones(shape), VALUES, 0.7 ** np.arange(3)
        )
    return Keyword(rng.random(shape) < 0.7, ctr, ctr, onward, VALUES, np.ones(3))


def as_rows(plain, bids):
    present, ad = plain.present, np.nonzero(plain.present)[1]
    auctions = Auctions.of(bids[ad], plain.quality[present], sizes=present.sum(1), value=VALUES[ad])
    return auctions, Users(plain.ctr[present], plain.continuation[present], plain.effects), ad


def settled(plain, rule, start=0.8 * VALUES, reacts=(True,) * 6):
    auctions, users, ad = as_rows(plain, start)
    settlement = settle(
        [Submarket(auctions, users, Policy(slots=3, **asdict(rule)), ad)], np.array(reacts)
    )
    return settlement, settlement.bids.amounts(np.arange(6), start, VALUES)


def profits(plain, rule, bids):
    clicks, cost = plain.outcome(rule, bids)
    return clicks * VALUES - cost


def alone(bids, values, effects, **keys):
    """One auction, ranked by bid, and the bids that it settles at."""
    auctions, ad = Auctions.of(bids, value=values), np.arange(len(bids))
    users, policy = Users.position(np.ones(len(bids)), effects), Policy(slots=len(effects), **keys)
    settlement = settle([Submarket(auctions, users, policy, ad)], np.ones(len(bids), bool))
    return settlement, settlement.bids.placed(auctions, policy, ad).bid


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rule", RULES, ids=str)
def test_the_plain_markets_profits_are_those_of_its_auctions(kind, rule):
    plain, tried = keyword(kind, 200), np.linspace(0.05, 3, 12)
    for ad in range(6):
        really = [profits(plain, rule, np.where(np.arange(6) == ad, b, VALUES))[ad] for b in tried]
        assert plain.profits(rule, VALUES, ad, tried) == pytest.approx(really, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rule", RULES, ids=str)
def test_it_settles_where_the_plain_market_does(kind, rule):
    plain = keyword(kind)
    settlement, bids = settled(plain, rule)
    launch, end, truth = (
        plain.outcome(rule, its)[1].sum()
        for its in (0.8 * VALUES, bids, plain.settle(rule, 0.8 * VALUES))
    )
    # At first prices there is no exact rest: the plain market's revenue moves 2% with its turns.
    rests = rule.pricing == "gsp"
    assert end == pytest.approx(truth, rel=0.02 if rests else 0.05)
    assert settlement.path.shape == (ROUNDS + 1, 3)
    assert settlement.path[[0, -1], 0] == pytest.approx([launch, end])

    best = [
        plain.profits(rule, bids, ad, np.arange(1, 101) / 100 * value).max()
        for ad, value in enumerate(VALUES)
    ]
    regret = np.maximum(best - profits(plain, rule, bids), 0)
    assert settlement.regret == pytest.approx(regret, abs=1e-6)
    assert regret.sum() < (0.002 if rests else 0.02) * sum(best)


@pytest.mark.parametrize("kind", KINDS)
def test_under_truthful_prices_ads_come_to_bid_their_values(kind):
    assert settled(keyword(kind), Rule(pricing="vcg"))[1] == pytest.approx(VALUES, rel=0.02)


def test_at_first_prices_the_best_bid_against_a_uniform_rival_is_half_the_value():
    rival = (np.arange(2000) + 0.5) / 2000
    bid, ad = np.column_stack([np.full(2000, 0.8), rival]).ravel(), np.tile([0, 1], 2000)
    auctions, users = Auctions.of(bid, sizes=[2] * 2000), Users.position(np.ones(4000), [1])
    policy = Policy(slots=1, pricing="first_price")
    bids = settle([Submarket(auctions, users, policy, ad)], np.array([True, False])).bids
    assert bids.placed(auctions, policy, ad).bid[0] == pytest.approx(0.4, abs=0.01)


def test_those_who_never_react_keep_their_bids_and_have_no_regret():
    reacts = np.array([True, False] * 3)
    settlement, bids = settled(keyword("position"), Rule(pricing="first_price"), reacts=reacts)
    assert (bids[~reacts] == 0.8 * VALUES[~reacts]).all()
    assert (bids[reacts] < 0.79 * VALUES[reacts]).all()
    assert not settlement.regret[~reacts].any()


def test_an_ad_among_equally_good_bids_stays_and_a_loser_bids_its_value():
    assert alone([7, 1], [10, 4], [1])[1].tolist() == [7, 4]


def test_an_ad_that_is_out_jumps_to_the_middle_of_its_best_bids():
    assert alone([1, 2], [10, 2], [1], reserve_price=6)[1] == pytest.approx([8, 2])


def test_a_credit_lets_an_ad_bid_over_its_value():
    auctions = Auctions.of([1, 3], value=[2, 3], columns={"credit": [0.5, 1]})
    users, policy, ad = Users.position([1, 1], [1]), Policy(slots=1, credits="credit"), np.arange(2)
    settlement = settle([Submarket(auctions, users, policy, ad)], np.ones(2, bool))
    assert 3 < settlement.bids.placed(auctions, policy, ad).bid[0] <= 4
    assert settlement.profit == pytest.approx([2 - 0.5 * 3, 0])


def test_first_prices_for_several_slots_cycle_where_second_prices_settle():
    """Each outbids the other until the top costs too much, drops back, and is followed down."""
    cycle, _ = alone([10, 9, 2], [10, 9, 2], [1, 0.7], pricing="first_price")
    assert cycle.regret.sum() > 0.02 * cycle.profit.sum()
    assert not alone([10, 9, 2], [10, 9, 2], [1, 0.7])[0].regret.round(9).any()


def test_weights_count_as_repeated_auctions():
    plain = keyword("position", 300)
    twice = np.append(np.arange(300), np.arange(100))
    repeated = Keyword(*(part[twice] if part.ndim == 2 else part for part in vars(plain).values()))
    auctions, users, ad = as_rows(plain, 0.8 * VALUES)
    weighted = replace(auctions, weight=np.bincount(twice).astype(float))
    policy = Policy(slots=3, reserve_price=0.1)
    settlement = settle([Submarket(weighted, users, policy, ad)], np.ones(6, bool))
    assert settlement.path == pytest.approx(settled(repeated, Rule())[0].path, rel=1e-9)
    end = replay(settlement.bids.placed(weighted, policy, ad), users, [policy])
    assert settlement.path[-1] == pytest.approx(np.ravel([end.revenue, end.clicks, end.welfare]))
