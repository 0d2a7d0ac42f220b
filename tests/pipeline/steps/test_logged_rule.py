"""Working out the logged rule, and saying why where that fails."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.steps.order import LOGGED_RULE, POLICIES
from replay import Policy, allocate
from tests.pipeline.studies import run_up_to


def logged(rule, seed=0, **keys):
    """A log whose prices are exactly the rule's."""
    market = MarketDesign(
        **{"auctions": 2500, "keywords": 12, "days": 1, "seed": seed, "rule": rule, **keys}
    )
    ads = draw_ads(market)
    [day] = draw_traffic(market, ads)
    price = pl.when(pl.col("position") > 0).then(allocate(day.auctions, rule).price)
    return run_auctions(market, ads, day).with_columns(price=price)


def inferred(folder, log, config=""):
    return run_up_to(LOGGED_RULE, folder, log, config)[LOGGED_RULE]


def random_rule(seed):
    rng = np.random.default_rng(seed)
    exponent, digits = rng.uniform(-0.3, 1.5), rng.choice([2, 2, 3])
    return Policy(
        slots=int(rng.integers(1, 7)),
        ranker=str(rng.choice(["score", "anchored"])),
        exponent=round(exponent, digits),
        reserve_price=round(rng.uniform(0.05, 0.9), 2),
        reserve_score=float(f"{rng.choice([0, rng.uniform(0.3, 0.9)]) * 0.09**exponent:.2g}"),
        increment=float(rng.choice([0, 0, 0.01, 0.05])),
        rounding=str(rng.choice(["none", "up", "down", "nearest"])),
    )


ANCHORED = Policy(slots=4, ranker="anchored", exponent=0.65, reserve_price=0.4, rounding="nearest")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(-1, 24))
def test_the_rule_is_recovered_without_a_config(tmp_path, seed):
    rule = ANCHORED if seed < 0 else random_rule(seed)
    result = inferred(tmp_path, logged(rule, abs(seed)))
    assert result.position_match > 0.99
    assert result.price_match > 0.99
    assert result.rule.slots == rule.slots
    assert result.rule.exponent == pytest.approx(rule.exponent, abs=0.02)
    if rule.anchored:
        assert (result.rule.ranker, result.rule.reserve_price) == (
            "anchored",
            pytest.approx(rule.reserve_price, abs=0.02),
        )
    assert result.policy.billing.surcharge == pytest.approx(rule.billing.surcharge, abs=1e-6)


@pytest.mark.parametrize(
    "rule",
    [
        Policy(slots=3, pricing="first_price", exponent=0.7, reserve_price=0.0),
        Policy(slots=4, reserve_price=0.35, reserve_score=0.04, increment=0.01, rounding="nearest"),
    ],
)
def test_every_setting_is_recovered_exactly(tmp_path, rule):
    assert inferred(tmp_path, logged(rule)).policy == rule


def test_one_ad_for_each_advertiser_is_noticed(tmp_path):
    rule = Policy(slots=3, reserve_price=0.2, one_per_advertiser=True)
    market = MarketDesign(auctions=1000, keywords=5, days=1)
    ads = draw_ads(market).with_columns(advertiser_id=pl.int_range(pl.len()) // 2)
    [day] = draw_traffic(market, ads)
    page = allocate(replace(day.auctions, advertiser=day.ad // 2), rule)
    log = run_auctions(market, ads, day).with_columns(position=page.position, price=page.price)
    assert inferred(tmp_path, log).policy == rule


def test_without_prices_the_order_gives_the_exponent(tmp_path):
    result = inferred(tmp_path, logged(replace(ANCHORED, ranker="score")).drop("price"))
    assert (result.rule.exponent, result.position_match) == (0.65, 1)


@pytest.mark.parametrize(
    ("hours", "said"),
    [(24, "The rule changed at about 2026-01-12 00:0"), (0, "Two rules are mixed")],
)
def test_a_second_rule_is_noticed(tmp_path, hours, said):
    old = logged(Policy(slots=4, reserve_price=0.1, rounding="nearest"))
    new = logged(ANCHORED, auctions=2000).with_columns(
        pl.col("auction_id") + "b", pl.col("timestamp") + timedelta(hours=hours)
    )
    result = inferred(tmp_path, pl.concat([old, new]))
    assert said in result.warnings[0]
    assert "anchored ranking with exponent 0.65" in result.warnings[0]
    assert result.rule.ranker == ("anchored" if hours else "score")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "config", "cause"),
    [
        (
            lambda log: log,
            "[auction]\nexponent = 1",
            "The log fits anchored ranking with exponent 0.65",
        ),
        (
            lambda log: log.with_columns(pl.col("quality").shuffle(0)),
            "",
            "does not follow bid and quality",
        ),
        (lambda log: log.with_columns(pl.col("price") * 1e6), "", "in one unit"),
        (lambda log: log.filter(pl.col("position") > 0), "", "missing from the log"),
    ],
)
def test_poor_fidelity_names_the_likely_cause_and_examples(tmp_path, spoil, config, cause):
    result = inferred(tmp_path, spoil(logged(ANCHORED)), config)
    assert result.warnings[0].startswith("POOR FIDELITY")
    assert cause in result.warnings[0]
    assert result.table["auction_id"][0] in result.warnings[0]


def test_a_log_of_top_candidates_supports_only_nearby_policies(tmp_path):
    log = logged(
        Policy(slots=2, reserve_price=0.1), ads_per_keyword=(16, 16), turnover=0.0, variation=0.5
    )
    config = "[[policies]]\nexponent = [0.95, -1]\n[[policies]]\nreserve_score = 0.3"
    assert run_up_to(POLICIES, tmp_path / "all", log, config)[POLICIES].table["supported"].all()
    place = (pl.col("bid") * pl.col("quality")).rank(descending=True).over("auction_id")
    study = run_up_to(POLICIES, tmp_path / "top", log.filter(place <= 5), config)
    assert study[LOGGED_RULE].coverage.top_candidates == 5
    assert study[POLICIES].table["supported"].to_list() == [True, True, False, True]


def test_a_fixed_number_of_candidates_is_not_taken_for_a_cut(tmp_path):
    log = logged(Policy(slots=2, reserve_price=0.1), ads_per_keyword=(16, 16))
    some = log.filter(pl.int_range(pl.len()).shuffle(0).over("auction_id") < 5).drop(
        "position", "price"
    )
    assert inferred(tmp_path, some).coverage.top_candidates is None
