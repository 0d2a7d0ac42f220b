"""Logs with units, a bonus and placements, against plain code that shares nothing with ours."""

from dataclasses import replace

import polars as pl
import pytest

from pipeline.steps.order import FRONTIER, LOGGED_RULE
from tests.pipeline.marketplaces.markets import EFFECTS, everything, toml
from tests.pipeline.plain_auction import Rule
from tests.pipeline.plain_marketplace import APP, WEB, Marketplace
from tests.pipeline.studies import run_up_to

METRICS = ["revenue", "clicks", "impressions", "welfare", "conversions", "sales"]
POLICIES = [
    {"exponent": 0.5},
    {"bonus_weight": 0.0},
    {"bonus_weight": 2.0, "ranker": "anchored"},
    {"pricing": "first_price", "placements": ["web"]},
    {"slots": 1, "reserve_score": 0.05},
    # The busiest placement's own reserve, which changes only the other.
    {"reserve_price": "web"},
    {"reserve_price": "high", "placements": ["app"]},
]


@pytest.mark.slow
@pytest.mark.parametrize(("reserve_unit", "scale"), [("click", 1), ("thousand", 80)])
def test_a_study_equals_the_slow_twin(tmp_path, reserve_unit, scale):
    market = everything(reserve_unit=reserve_unit, scale=scale)
    prices = {"web": market.placements["web"].rule.reserve_price, "high": 0.9 * scale}
    policies = [{key: prices.get(str(its), its) for key, its in p.items()} for p in POLICIES]
    config = toml(policies, f'[input]\nbid_unit = "{reserve_unit}"\n' + EFFECTS)
    study = run_up_to(FRONTIER, tmp_path, market.log(clicks=False, values=True), config)
    for keys, row in zip([{}, *policies], study[FRONTIER].table.to_dicts(), strict=True):
        truth = market.totals(market.rules(**keys), as_predicted=True)["all"]
        assert [row[m] for m in METRICS] == pytest.approx([truth[m] for m in METRICS], rel=1e-9)
    assert study[FRONTIER].table["placements"].gather([0, 1, 4, 7]).to_list() == [
        None,
        None,
        "web",
        "app",
    ]


RULES = {
    "plain": (Rule(), Rule(slots=2, exponent=0.7, reserve_price=0.75)),
    "weighted": (
        Rule(exponent=0.8, reserve_price=0.4, bonus_weight=0.35),
        Rule(slots=2, exponent=0.5, reserve_price=0.6, bonus_weight=2.5),
    ),
    "anchored": (
        Rule(ranker="anchored", reserve_price=0.3, bonus_weight=0.6),
        Rule(slots=1, reserve_price=0.7, bonus_weight=1.5),
    ),
    "rounded": (
        Rule(reserve_price=0.5, bonus_weight=0.0, tick=0.001),
        Rule(slots=3, exponent=0.6, reserve_price=0.5, bonus_weight=-0.5, tick=0.001),
    ),
    "first price": (
        Rule(slots=3, pricing="first_price", reserve_price=0.0, bonus_weight=0.5),
        Rule(slots=2, reserve_price=0.5, reserve_score=0.08),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", RULES)
def test_each_placements_rule_is_recovered_unaided(tmp_path, name, seed):
    web, app = RULES[name]
    placements = {"web": replace(WEB, rule=web), "app": replace(APP, rule=app, effects=(1, 1, 1))}
    market = replace(everything(), seed=seed, placements=placements, bid_tick=web.tick)
    found = run_up_to(LOGGED_RULE, tmp_path, market.log(clicks=False))[LOGGED_RULE]
    for truth, its in zip((web, app), found.each, strict=True):
        keys = ["slots", "ranker", "pricing", "exponent", "bonus_weight", "reserve_score"]
        assert [getattr(its.rule, key) for key in keys] == [getattr(truth, key) for key in keys]
        assert its.position_match == 1
        # The two differ on how near a tick a price must be to count as on it.
        assert its.price_match > 0.999 if truth.tick else its.price_match == 1
    assert found.each[1].rule.reserve_price == app.reserve_price
    assert found.warnings == []


def test_a_rare_placement_gets_its_own_rule_from_a_sample_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.fits.log.fitting._SAMPLE_AUCTIONS", 300)
    placements = {"web": WEB, "app": replace(APP, share=0.004)}
    log = Marketplace(auctions=10_000, placements=placements).log(clicks=False)
    app = run_up_to(LOGGED_RULE, tmp_path, log)[LOGGED_RULE].each[1]
    assert (app.rule.slots, app.rule.exponent, app.price_match) == (2, 0.7, 1)


def test_floors_may_be_logged_on_one_placement_alone(tmp_path):
    web = replace(WEB, rule=Rule(reserve_price=0.7))
    log = Marketplace(auctions=3000, placements={"web": web, "app": APP}).log(clicks=False)
    log = log.with_columns(reserve_price=pl.when(placement="app").then(0.25))
    found = run_up_to(LOGGED_RULE, tmp_path, log)[LOGGED_RULE]
    assert [its.rule.reserve_price for its in found.each] == [0.7, None]
    assert found.price_match == 1


def test_a_wrong_rule_on_a_small_placement_is_poor_fidelity_and_named(tmp_path):
    placements = {"web": WEB, "app": replace(APP, share=0.03)}
    log = Marketplace(auctions=4000, placements=placements).log(clicks=False)
    found = run_up_to(LOGGED_RULE, tmp_path, log, "[auction]\nexponent = 1.0")[LOGGED_RULE]
    assert found.price_match > 0.95
    assert found.poor_fidelity()
    assert "check [placements.app]" in found.warnings[0]
    assert found.warnings[0].endswith("This is of the placement app.")
