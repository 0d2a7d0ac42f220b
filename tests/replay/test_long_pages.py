from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from replay import Auctions, Policy, Users, allocate, replay


@pytest.mark.parametrize("seed", range(24))
def test_shared_sums_give_the_prices_of_a_pass_over_each_ad_s_rivals(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    sizes, slots = np.append(rng.integers(1, 90, 12), 500), int(rng.choice([40, 400]))
    count = sizes.sum()
    value, quality = rng.lognormal(0, 0.7, count).round(1), rng.uniform(0.01, 0.3, count).round(2)
    auctions = Auctions.of(value, quality, sizes=sizes, value=value)
    # Some users stop for certain, and the chance of reaching the last slot underflows.
    onward = rng.choice([0, 1e-4, 0.5, 0.7], count, p=[0.01, 0.4, 0.2, 0.39])
    effects = np.append(1, rng.uniform(0.5, 1, slots - 1) * 0.99 ** np.arange(slots - 1))
    users = Users.cascade(quality, onward) if seed % 2 else Users.position(quality, effects)
    policy = Policy(
        slots=slots,
        ranker=str(rng.choice(["score", "anchored"])),
        pricing=str(rng.choice(["gsp", "vcg"])),
        reserve_price=float(rng.choice([0, 0.6])),
        reserve_score=float(rng.choice([0, 0.05])),
        increment=float(rng.choice([0, 0.01])),
    )
    quick = replay(auctions, users, [policy], bidders="equilibrium").array()
    monkeypatch.setattr("replay.kernels.general.LONG_PAGE", slots)
    assert np.isfinite(quick).all()
    assert_allclose(quick, replay(auctions, users, [policy], bidders="equilibrium").array(), 1e-10)


@pytest.mark.parametrize("slots", [1, 5, 6, 32, 33, 400])
@pytest.mark.parametrize("widest", [64, 65, 500])
def test_pages_of_any_length_are_in_order_of_score_and_then_of_row(slots, widest):
    rng = np.random.default_rng([slots, widest])
    sizes = np.append(rng.integers(0, 30, 8), widest)
    cents, tenths = rng.integers(0, 30, sizes.sum()), rng.integers(1, 5, sizes.sum())
    # Many products are equal but for rounding, and anchored ones at the reserve are 0.
    auctions = Auctions.of(cents / 100, tenths / 10, sizes=sizes)
    order = allocate(auctions, Policy(slots=slots, ranker="anchored", reserve_price=0.03)).order
    for first, end in pairwise(auctions.offsets):
        eligible = [row for row in range(first, end) if cents[row] >= 3]
        page = sorted(eligible, key=lambda row: -(cents[row] - 3) * tenths[row])[:slots]
        assert order[first:end].tolist() == page + [-1] * (end - first - len(page))
