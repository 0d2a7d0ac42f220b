from dataclasses import replace

import numpy as np
import pytest

from replay import Auctions, Policy, Users, allocate
from replay.bidding.budgets import within_budgets


def one_by_one(auctions, users, policy, account, left):
    """Each candidate's position and price, and what each account has left."""
    left, positions, prices = left.copy(), [], []
    for number in range(len(auctions)):
        rows, auction = auctions.part(number, number + 1)
        auction = replace(auction, bid=np.where(left[account[rows]] > 0, auction.bid, 0.0))
        page = allocate(auction, policy, users[rows])
        np.subtract.at(left, account[rows], page.clicks(auction, users[rows]) * page.price)
        positions += page.position.tolist()
        prices += page.price.tolist()
    return positions, prices, left


@pytest.mark.parametrize("seed", range(6))
def test_equals_a_replay_one_auction_at_a_time(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 13, 3000 if seed < 2 else 300)
    account = np.concatenate([rng.choice(15, size, replace=False) for size in sizes])
    ctr = rng.uniform(0.02, 0.4, len(account))
    auctions = Auctions.of(rng.lognormal(0, 0.6, 15).round(1)[account], ctr, sizes=sizes)
    users = (
        Users.cascade(ctr, rng.uniform(0.2, 0.6, len(ctr)))
        if seed % 2
        else Users.position(ctr, [1, 0.6, 0.3])
    )
    policy = (
        Policy(slots=3, reserve_price=0.3, ranker="markov", pricing="vcg")
        if seed == 3
        else Policy(slots=3, reserve_price=0.3)
    )
    budgets = np.append(rng.uniform(0, len(sizes) / 30, 13), [0.0, np.inf])

    positions, prices, expected_left = one_by_one(auctions, users, policy, account, budgets)
    left = budgets.copy()

    def spending(cut, takes_part):
        rows, part = auctions.part(*cut)
        part = replace(part, bid=part.bid * takes_part)
        return allocate(part, policy, users[rows]).spend(part, users[rows])

    takes_part = within_budgets(auctions, spending, account, left)
    page = allocate(replace(auctions, bid=auctions.bid * takes_part), policy, users)
    assert page.position.tolist() == positions
    assert page.price == pytest.approx(prices, rel=1e-9)
    assert left == pytest.approx(expected_left, abs=1e-9)
    assert 2 < (left <= 0).sum() < 15
    spend = np.bincount(account, page.clicks(auctions, users) * page.price)
    assert (spend <= budgets + [page.price[account == a].max() for a in range(15)]).all()
