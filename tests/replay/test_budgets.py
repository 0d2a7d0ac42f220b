"""Budgets as hard caps, against a replay of one auction at a time."""

from dataclasses import replace

import numpy as np
import pytest

from replay import Policy, allocate
from replay.bidding import budgets
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets, within_budgets
from replay.outcomes import METRICS, by_candidate, by_metric
from tests.replay.markets import KINDS, awkward_market, with_units

GROUPS = 3


def one_by_one(timeline, rules, bidders, budget):
    """Who takes part, the (metric × auction) totals, and what each account spends."""
    spent, takes_part, totals = np.zeros(len(budget)), [], []
    held = [0] * len(timeline.parts)
    for part in timeline.placement:
        auctions, users = timeline.parts[part]
        rows, auction = auctions.part(held[part], held[part] + 1)
        held[part] += 1
        account = timeline.account[len(takes_part) :][: len(auction.bid)]
        has_money = (spent[account] < budget[account]).all(axis=1)
        auction = replace(auction, bid=np.where(has_money, auction.bid, 0.0))
        page = allocate(auction, rules[part], users[rows], bidders=bidders)
        amounts = by_candidate(auction, users[rows], page)
        np.add.at(spent, account, auction.weight * amounts["revenue"][:, None])
        takes_part += has_money.tolist()
        totals.append([auction.weight[0] * np.sum(amounts.get(name, 0)) for name in METRICS])
    return takes_part, np.transpose(totals), spent


def two_placements(rng, kind, *, coarse):
    """Auctions in all units, and the budgets of 4 advertisers, 10 campaigns and an idle account."""
    parts = [awkward_market(rng, kind, count, coarse=coarse) for count in (50, 30)]
    parts = [(with_units(rng, auctions), users) for auctions, users in parts]
    campaign = rng.integers(10, size=sum(len(auctions.bid) for auctions, _ in parts))
    account = np.column_stack([1 + campaign % 4, 5 + campaign])
    budget = np.array([1, np.inf, np.inf, *rng.uniform(1, 3, 2), 0, *rng.uniform(0, 3, 9)])
    return Timeline(parts, rng.permutation([0] * 50 + [1] * 30), account), budget


def policies(first, second):
    """Six that share a kernel, though their placements differ, and then two that are too few."""
    first = Policy(slots=3, credits="credit", bonus_weight=1.0, **first)
    second = Policy(slots=2, increment=0.01, rounding="up", **second)
    return [
        *(
            [replace(first, exponent=exponent, reserve_price=0.2), replace(second, **keys)]
            for keys in ({}, {"ranker": "anchored", "reserve_price": 0.3}, {"exponent": 0.5})
            for exponent in (0, 1)
        ),
        [replace(first, one_per_advertiser=True), second],
        [first, Policy(slots=2, ranker="equalizing")],
    ]


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("bidders", "first", "second", "alone"),
    [
        ("fixed", {}, {"pricing": "first_price"}, 2),
        ("equilibrium", {}, {}, 2),
        ("fixed", {}, {"one_per_advertiser": True}, 2),
        ("fixed", {"pricing": "vcg"}, {}, 8),
    ],
)
def test_equals_a_replay_one_auction_at_a_time(
    monkeypatch, kind, coarse, bidders, first, second, alone
):
    rng = np.random.default_rng(0)
    timeline, budget = two_placements(rng, kind, coarse=coarse)
    grid, group = policies(first, second), rng.integers(GROUPS, size=80)
    ledger, calls = Ledger.unspent(budget, len(grid)), []
    monkeypatch.setattr(budgets, "within_budgets", lambda *a: calls.append(a) or within_budgets(*a))
    sums = replay_within_budgets(timeline, grid, bidders, ledger, group, GROUPS)
    assert len(calls) == alone
    assert np.isnan(by_metric(sums)["highest_revenue"]).all()

    for index, rules in enumerate(grid):
        takes_part, totals, spent = one_by_one(timeline, rules, bidders, budget)
        assert 2 < (spent >= budget).sum() < 13
        expected = totals @ np.eye(GROUPS)[group]
        assert np.nan_to_num(sums[..., index]) == pytest.approx(expected, rel=1e-9, abs=1e-12)
        assert ledger.spent[:, index] == pytest.approx(spent, rel=1e-9, abs=1e-12)
        found = within_budgets(timeline, rules, bidders, Ledger.unspent(budget, 1))
        assert found.tolist() == takes_part


def test_accounts_and_groups_are_checked():
    timeline, budget = two_placements(np.random.default_rng(0), "position", coarse=True)
    grid, group = policies({}, {})[:1], np.zeros(80, np.int64)
    with pytest.raises(ValueError, match="an entry for each account"):
        replay_within_budgets(timeline, grid, "fixed", Ledger.unspent(budget[:-1], 1), group, 1)
    with pytest.raises(ValueError, match="needs a group"):
        replay_within_budgets(timeline, grid, "fixed", Ledger.unspent(budget, 1), group + 1, 1)
    with pytest.raises(ValueError, match="a row of accounts"):
        replace(timeline, account=timeline.account[1:])
    with pytest.raises(ValueError, match="a place in time"):
        replace(timeline, placement=group)
