"""Seeded auctions and users."""

from dataclasses import replace

import numpy as np

from replay import Auctions, Users

KINDS = ["position", "cascade"]


def awkward_market(rng, kind, count=12, *, coarse):
    """Coarse markets are full of ties, zero bids and bids exactly at a reserve."""
    sizes = rng.integers(0, 9, count)
    sizes[:2] = 0, 1
    rng.shuffle(sizes)
    rows = sizes.sum()

    def chances():
        return rng.integers(1, 7, rows) / 10 if coarse else rng.beta(2, 6, rows)

    bid = rng.integers(0, 10, rows) / 10 if coarse else rng.lognormal(-0.5, 0.8, rows)
    auctions = Auctions.of(
        bid,
        chances(),
        sizes=sizes,
        value=(bid + rng.integers(0, 4, rows) / 10).round(1 if coarse else 12),
        floor=rng.choice([0.0, 0.1, 0.3], rows),
        weight=rng.uniform(0.5, 3, count),
        advertiser=rng.integers(0, 5, rows),
        columns={
            "challenger": chances(),
            "credit": rng.choice([0.25, 0.5, 1], rows),
            "reserve": rng.choice([np.nan, 0, 0.2, 0.5], rows),
            "exponent": rng.choice([np.nan, 0, 2], rows),
            "bonus": rng.choice([-0.06, 0, 0.06, 0.12], rows),
        },
    )
    if kind == "position":
        effects = [1, 0.5, 0.5, 0.2] if coarse else -np.sort(-rng.random(4))
        return auctions, Users.position(chances(), np.append(effects, [effects[-1] / 2] * 10))
    onward = rng.choice([0, 0.2, 0.5, 0.8], rows) if coarse else rng.random(rows)
    return auctions, Users.cascade(chances(), onward)


def with_units(rng, auctions, reserve_unit="click"):
    """The same auctions in all four units, with a bonus and miscalibrated conversion rates."""
    rows, quality = len(auctions.bid), auctions.quality
    unit, rate = rng.integers(0, 4, rows), rng.integers(0, 9, rows) / 8
    in_unit = np.array([np.ones(rows), quality, 1000 * quality, 1 / np.maximum(rate, 0.1)])
    return replace(
        auctions,
        bid=auctions.bid * in_unit[unit, np.arange(rows)],
        unit=unit,
        reserve_unit=reserve_unit,
        bonus=rng.choice([-0.06, 0, 0.06, 0.12], rows),
        conversion_rate=rate,
        conversions=rate * rng.uniform(0.5, 1.5, rows),
        conversion_value=rng.uniform(5, 50, rows),
    )


def market(rng, kind, count=30, ads=6):
    """Truthful bids, uniform from 0 to 1, and qualities that are the click chances."""
    rows = count * ads
    ctr = rng.uniform(0.05, 0.5, rows)
    auctions = Auctions.of(rng.random(rows), ctr, sizes=[ads] * count)
    if kind == "position":
        return auctions, Users.position(ctr, np.cumprod([1, *rng.uniform(0.4, 0.9, ads)]))
    return auctions, Users.cascade(ctr, (1 - ctr) * rng.uniform(0.2, 1, rows))


def with_bid(auctions, rows, bid):
    bids = auctions.bid.copy()
    bids[rows] = bid
    return replace(auctions, bid=bids)


def by_auction(auctions, amounts):
    """Sums over auctions of equal size."""
    return amounts.reshape(len(auctions), -1).sum(axis=1)
