"""The plain marketplace is the truth for other tests, so it is held to worked examples."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from tests.pipeline.plain_auction import UNITS, Candidates, Rule, expected, run
from tests.pipeline.plain_marketplace import WEB_AND_APP, Marketplace


def auction(bid, quality, units=("click",) * 3, bonus=0.0, rate=0.06):
    ones = np.ones((1, len(bid)))
    return Candidates(
        bid=ones * bid,
        unit=np.array([[UNITS.index(unit) for unit in units]]),
        quality=ones * quality,
        bonus=ones * bonus,
        predicted_rate=ones * rate,
        rate=ones * rate,
        ctr=ones * quality,
        continuation=ones,
        value=ones,
        conversion_value=ones,
    )


MIXED = auction([1, 40, 10], [0.05, 0.02, 0.05], ["click", "thousand", "conversion"])


@pytest.mark.parametrize(
    ("keys", "prices"),
    [
        ({}, [4.8, 1.95]),
        ({"exponent": 0}, [2.4, 1.3]),
        ({"reserve_price": 2}, [4.8, 2]),
        ({"reserve_price": 2.4}, [4.8, 2.4]),
        ({"reserve_score": 0.45}, [4.8, 2.25]),
        ({"ranker": "anchored", "reserve_price": 1}, [3.8, 1.45]),
        ({"pricing": "first_price"}, [10, 2.4]),
    ],
)
def test_prices_per_click(keys, prices):
    pages = run(auction([10, 2.4, 1.3], [0.1, 0.2, 0.3]), Rule(slots=2, **keys))
    assert pages.filled.all()
    assert pages.price[0] == pytest.approx(prices)


@pytest.mark.parametrize(
    ("bonus", "winners", "prices", "revenue", "clicks"),
    [(0, [0, 1], [0.8, 30], 0.07, 0.06), (0.015, [0, 2], [0.9, 25 / 3], 0.0575, 0.075)],
)
def test_mixed_units_and_a_bonus(bonus, winners, prices, revenue, clicks):
    candidates = replace(MIXED, bonus=np.array([[0, 0, bonus]]))
    pages = run(candidates, Rule(slots=2))
    metrics = expected(candidates, pages, [1, 0.5])
    assert pages.winner[0].tolist() == winners
    assert pages.price[0] == pytest.approx(prices)
    assert metrics["revenue"].sum() == pytest.approx(revenue)
    assert metrics["clicks"].sum() == pytest.approx(clicks)


def test_a_reserve_per_thousand_is_the_same_for_every_impression():
    pages = run(MIXED, Rule(slots=3, reserve_price=35), "thousand")
    assert pages.positions(MIXED).tolist() == [[1, 2, 0]]
    assert pages.price[0, :2] == pytest.approx([0.8, 35])


@pytest.mark.parametrize("users", ["position", "cascade"])
def test_the_log_bears_out_the_expected_totals(users):
    market = Marketplace(
        0, 40_000, WEB_AND_APP, users, units=UNITS, bonus=0.05, conversions=True, keywords=500
    )
    shown = pl.col("position") > 0
    events = {
        "click": pl.col("clicked"),
        "impression": shown,
        "thousand": shown / 1000,
        "conversion": pl.col("converted"),
    }
    rows = market.log().select(
        "placement",
        revenue=pl.col("price").fill_null(0)
        * pl.sum_horizontal(
            pl.when(bid_unit=unit).then(n.cast(float)) for unit, n in events.items()
        ),
        clicks=pl.col("clicked").cast(int),
        conversions="converted",
        sales=pl.col("converted") * pl.col("conversion_value"),
    )
    totals = market.totals()
    for name in WEB_AND_APP:
        for seen in rows.filter(placement=name).drop("placement"):
            assert abs(seen.sum() - totals[name][seen.name]) < 4 * (seen**2).sum() ** 0.5


def test_late_conversions_are_missing_from_the_newest_days():
    market = Marketplace(0, 40_000, conversions=True)
    last_day = pl.col("timestamp").dt.date() == pl.col("timestamp").dt.date().max()
    prompt, late = (
        replace(market, delay_days=delay).log().filter(last_day)["converted"].sum()
        for delay in (0, 2)
    )
    assert 0 < late < prompt / 2


@pytest.mark.slow
def test_settled_campaigns_have_little_to_gain():
    shaded = Marketplace(0, placements=WEB_AND_APP, keywords=4, ads=12, campaigns=6)
    traffic = shaded.fresh(5000)

    def regret(multipliers):
        profits = np.array(
            [
                shaded.profits(
                    shaded.rules(), traffic, multipliers, campaign, [own, *np.linspace(0.1, 1, 10)]
                )
                for campaign, own in enumerate(multipliers)
            ]
        )
        return 1 - profits[:, 0].sum() / profits.max(axis=1).sum()

    assert regret(shaded.settle()) < 0.01 < regret(shaded.multipliers)
