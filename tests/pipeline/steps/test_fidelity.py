"""The baseline is compared with the log both ways, and a miss gets a remedy that works."""

import random
import re

import numpy as np
import polars as pl
import pytest

from pipeline.report.advice import Advice
from pipeline.report.summary import study_summary
from pipeline.steps.order import LOGGED_RULE, POLICIES, REPLAYS
from tests.benchmarks.sweep import random_log
from tests.pipeline.studies import run_up_to, simulate, studied

EFFECTS = np.array([1, 0.6, 0.4])
GIVEN = f"[clicks]\nposition_effects = {EFFECTS.tolist()}\n"
FLOOR = "[study]\nbidders = 'fixed'\n[[policies]]\nreserve_price = 1.2\n"
AUCTIONS, ADS = 600, 5
RNG = np.random.default_rng(0)
BID = RNG.lognormal(0, 0.5, (AUCTIONS, ADS)).round(2)
QUALITY = RNG.uniform(0.05, 0.3, (AUCTIONS, ADS))
ROOM = RNG.integers(1, 4, AUCTIONS)


def plain(slots, floor=0.0, bid=BID, quality=QUALITY):
    """GSP in plain Python. Each auction has its own number of slots."""
    rows = []
    for auction, room in enumerate(np.broadcast_to(slots, AUCTIONS)):
        bids, weights = bid[auction], quality[auction]
        order = [ad for ad in np.argsort(-bids * weights) if bids[ad] >= floor]
        page = {}
        for slot, ad in enumerate(order[:room]):
            rival = max((bids[o] * weights[o] for o in order[slot + 1 :]), default=0)
            page[ad] = slot + 1, max(floor, rival / weights[ad])
        rows += [
            (auction, ad, bids[ad], weights[ad], *page.get(ad, (0, None))) for ad in range(ADS)
        ]
    names = ["auction_id", "ad_id", "bid", "quality", "position", "price"]
    return pl.DataFrame(rows, names, orient="row", infer_schema_length=None)


def revenue(log):
    shown = log.filter(pl.col("position") > 0)
    return (shown["price"] * shown["quality"] * EFFECTS[shown["position"] - 1]).sum()


def rule_of(folder, log, config=""):
    return run_up_to(LOGGED_RULE, folder, log, config)[LOGGED_RULE]


def remedy_in(warning):
    """The last setting that a warning spells out, as a config."""
    *_, (setting, section) = re.findall(r'(\w+ = (?:"\w+"|true)) under (\[\w+\])', warning)
    return f"{section}\n{setting}\n"


SHORT_PAGES = {
    "requests differ": (ROOM, "requests seem to differ in their slots"),
    "one stray page": (np.where(np.arange(AUCTIONS) == 7, 3, 2), "Only 0.17% of pages filled"),
    "another server takes the slot": (ROOM // 2, "of auctions had no winner"),
}


@pytest.mark.parametrize("trait", SHORT_PAGES)
def test_a_replay_that_shows_ads_which_the_log_did_not_is_poor_until_its_remedy(tmp_path, trait):
    slots, cause = SHORT_PAGES[trait]
    log = plain(slots)
    results = studied(tmp_path, log, GIVEN + FLOOR)
    fidelity = study_summary(results)["fidelity"]
    assert fidelity["impression_ratio"] > 1.2
    assert (fidelity["good"], results.recommendation.candidate) == (False, None)
    assert "good" not in Advice.of(results).checks[0]
    warning = results.warnings[0]
    assert cause in warning

    mended = studied(tmp_path / "mended", log, remedy_in(warning) + GIVEN + FLOOR)
    assert (mended.rule.impression_ratio, mended.has_poor_fidelity) == (1, False)
    expected = [revenue(log), revenue(plain(slots, 1.2))]
    assert mended.frontier.table["revenue"].to_list() == pytest.approx(expected)


def test_each_request_is_replayed_with_its_own_slots(tmp_path):
    room = ROOM * (np.arange(AUCTIONS) % 7 > 0)
    log = plain(room, 0.8).with_columns(n=np.repeat(room, ADS))
    policies = "[[policies]]\nreserve_price = 0\n[[policies]]\nslots = [2, 4]\n"
    study = run_up_to(REPLAYS, tmp_path, log, f"[columns]\nslots = 'n'\n{GIVEN}{FLOOR}{policies}")
    pages = [(room, 0.8), (room, 1.2), (room, 0), (np.minimum(room, 2), 0.8), (room, 0.8)]
    expected = [revenue(plain(*page)) for page in pages]
    assert study[REPLAYS].table["revenue"].to_list() == pytest.approx(expected)
    assert study[POLICIES].table["supported"].to_list() == [True] * 4 + [False]


def test_slots_that_are_only_as_shown_cannot_support_a_lower_floor(tmp_path):
    config = f"[input]\nslots_as_shown = true\n{GIVEN}[[policies]]\nreserve_price = [0.4, 1]"
    table = run_up_to(POLICIES, tmp_path, plain(ROOM, 0.8), config)[POLICIES].table
    assert table["supported"].to_list() == [True, False, True]


def test_a_placement_that_misses_is_not_hidden_by_one_that_fits(tmp_path):
    short = (
        plain(ROOM)
        .head(40 * ADS)
        .with_columns(pl.col("auction_id") + AUCTIONS, placement=pl.lit("app"))
    )
    rule = rule_of(tmp_path, pl.concat([plain(3).with_columns(placement=pl.lit("web")), short]))
    assert [each.is_poor for each in rule.each] == [False, True]
    assert rule.warnings[0].endswith("This is of the placement app.")


@pytest.mark.parametrize("tiles", [{1: 4, 2: 8, 3: 12}, {3: 4}])
def test_positions_that_are_tiles_get_a_remedy_that_works(tmp_path, tiles):
    tile = pl.when(pl.col("auction_id") % 2 == 0).then(pl.col("position").replace(tiles))
    log = plain(3).with_columns(tile.otherwise("position"))
    warning = rule_of(tmp_path, log).warnings[0]
    assert "tiles of a grid" in warning
    rule = rule_of(tmp_path / "mended", log, remedy_in(warning))
    assert (rule.rule.slots, rule.fidelity) == (3, 1)


def test_a_few_auctions_that_stand_for_many_can_spoil_the_baseline(tmp_path):
    is_unfilled = np.arange(AUCTIONS) < 5
    log = plain(3 * ~is_unfilled).with_columns(weight=np.repeat(1 + 99 * is_unfilled, ADS))
    rule = rule_of(tmp_path, log)
    assert (rule.page_match > 0.99, rule.poor_fidelity()) == (True, True)


@pytest.mark.parametrize(("slots", "is_poor"), [(3, False), (ROOM, True)])
def test_with_no_positions_the_priced_ads_count_as_shown(tmp_path, slots, is_poor):
    rule = rule_of(tmp_path, plain(slots).drop("position"), GIVEN)
    assert (rule.price_match, rule.poor_fidelity()) == (1, is_poor)


@pytest.mark.parametrize("paid", [1, 0.85])
def test_saying_vcg_does_not_turn_off_the_check_of_prices(tmp_path, paid):
    log = plain(3).with_columns(pl.col("price") * paid)
    assert rule_of(tmp_path, log, "[auction]\npricing = 'vcg'").poor_fidelity()


def test_a_log_of_lone_winners_is_told_to_add_the_losers(tmp_path):
    results = studied(tmp_path, plain(1).filter(position=1).drop("position"), FLOOR)
    assert "losing candidates" in Advice.of(results).risks[0]
    assert "Log the losing candidates" in Advice.of(results).next_step[1]


def test_prices_that_are_printed_to_six_digits_match(tmp_path):
    log = plain(3).with_columns(pl.col("price", "quality").round_sig_figs(6))
    assert rule_of(tmp_path, log).price_match == 1


def test_a_few_prices_that_are_far_off_are_not_lost_among_the_many_that_match(tmp_path):
    surcharge = pl.when(pl.col("auction_id") % 25 == 0).then(4).otherwise(1)
    rule = rule_of(tmp_path, plain(3).with_columns(pl.col("price") * surcharge))
    assert rule.price_match > 0.95
    assert "times the logged prices in all" in rule.warnings[0]


@pytest.mark.parametrize(("term", "is_poor"), [(0.0, False), (0.1, True)])
def test_the_order_is_checked_against_a_logged_score(tmp_path, term, is_poor):
    score = (pl.col("bid") * pl.col("quality") + term * pl.col("ad_id")) * 1000
    log = plain(1).drop("position", "price").with_columns(total_ecpm=score.round(2))
    rule = rule_of(tmp_path, log, "[columns]\nscore = 'total_ecpm'")
    assert (rule.score_match < 0.95, rule.poor_fidelity()) == (is_poor, is_poor)
    assert ("order of the logged score" in rule.warnings[0]) == is_poor


@pytest.mark.parametrize("floor", [0.0, 0.5])
def test_a_bonus_in_another_unit_is_noticed_even_where_a_floor_keeps_revenue_up(tmp_path, floor):
    log = plain(1).drop("position", "price").with_columns(score_bonus=1000 * pl.col("quality"))
    config = f"[auction]\nreserve_price = {floor}\n"
    assert "if it is per thousand, 0.001" in rule_of(tmp_path, log, config).warnings[0]
    assert not rule_of(tmp_path, log, f"{config}bonus_weight = 0.001").poor_fidelity()


def test_a_baseline_that_earns_next_to_nothing_stands_only_if_the_config_says_so(tmp_path):
    log = plain(1, bid=BID * [1, 0.01, 0.01, 0.01, 0.01]).drop("position", "price")
    assert "of what its winners bid" in rule_of(tmp_path, log).warnings[0]
    assert not rule_of(tmp_path, log, "[auction]\nreserve_price = 0").poor_fidelity()


def test_a_deal_under_the_floor_does_not_show_that_other_such_bids_are_logged(tmp_path):
    log = plain(3, 1.0).with_columns(reserve_price=1.0)
    deal = pl.col("ad_id") == 0
    shown = (pl.col("position") > 0).sum().over("auction_id")
    is_let_in = deal & (pl.col("bid") < 1) & (shown == 0)
    log = log.with_columns(position=pl.when(is_let_in).then(1).otherwise("position"))
    config = f"{GIVEN}[[policies]]\nreserve_price = 0.5"
    study = run_up_to(POLICIES, tmp_path, log.filter(deal | (pl.col("bid") >= 1)), config)
    assert study[POLICIES].table["supported"].to_list() == [True, False]
    assert "exempt" in " ".join(study[LOGGED_RULE].warnings)


def first_prices(price):
    log = plain(1, quality=np.ones_like(QUALITY)).drop("quality")
    return log.with_columns(price=pl.when(pl.col("position") > 0).then(price))


def test_first_prices_in_buckets_are_inferred(tmp_path):
    rule = rule_of(tmp_path, first_prices((pl.col("bid") * 10 + 1e-9).floor() / 10))
    assert (rule.rule.pricing, rule.rule.rounding, rule.rule.tick) == ("first_price", "down", 0.1)
    assert rule.price_match == 1


def test_first_prices_are_inferred_even_where_deals_win_out_of_order(tmp_path):
    log = first_prices(pl.col("bid"))
    is_deal = pl.col("auction_id") % 4 == 0
    log = log.with_columns(
        position=pl.when(is_deal).then(pl.col("ad_id") == 0).otherwise("position")
    )
    log = log.with_columns(
        price=pl.when(pl.col("position") > 0).then("bid"), deal_id=pl.when(is_deal).then(7)
    )
    rule = rule_of(tmp_path, log)
    assert rule.rule.pricing == "first_price"
    assert "may explain it: 'deal_id'" in rule.warnings[0]


def test_an_increment_that_is_also_added_to_the_floor_is_inferred(tmp_path):
    log = (
        plain(1, 1.5, quality=np.ones_like(QUALITY)).drop("quality").with_columns(reserve_price=1.5)
    )
    log = log.with_columns(price=(pl.col("price") + 0.01).clip(upper_bound="bid").round(2))
    rule = rule_of(tmp_path, log)
    assert (rule.rule.increment, rule.rule.increment_on_reserve, rule.price_match) == (
        0.01,
        True,
        1,
    )


def test_qualities_that_the_export_rounds_give_no_poor_fidelity_and_no_reserve(tmp_path):
    log = plain(2).with_columns(pl.col("quality", "price").round(4))
    rule = rule_of(tmp_path, log)
    assert (rule.rule.reserve_price, rule.rule.exponent, rule.warnings) == (0, 1, [])
    assert rule.price_match > 0.99


def test_rounded_qualities_are_no_excuse_for_prices_that_are_all_too_low(tmp_path):
    log = plain(2, quality=QUALITY.round(2)).with_columns((pl.col("price") * 0.98).round(4))
    assert rule_of(tmp_path, log).poor_fidelity()


def test_a_price_halfway_between_two_ticks_may_be_rounded_either_way(tmp_path):
    log = plain(3, quality=np.random.default_rng(1).choice([0.1, 0.2, 0.4], QUALITY.shape))
    log = log.with_columns(pl.col("price").map_elements(lambda price: round(price, 2), pl.Float64))
    rule = rule_of(tmp_path, log, "[auction]\nrounding = 'nearest'")
    assert (rule.price_match, rule.warnings) == (1, [])


@pytest.mark.slow
def test_expected_clicks_that_miss_those_of_the_log_are_poor_fidelity(tmp_path):
    log, _ = simulate(auctions=6000)
    config = "[clicks]\nposition_effects = [1, 0.7, 0.5, 0.35]\n" + FLOOR
    assert run_up_to(REPLAYS, tmp_path / "right", log, config)[REPLAYS].missed_placements == []
    budgets = log.select("advertiser_id", budget=1).unique()
    budgets.write_csv(tmp_path / "budgets.csv")
    config = config.replace("[study]", f"[study]\nbudgets = '{tmp_path}/budgets.csv'")
    results = studied(tmp_path, log, config)
    assert (results.has_poor_fidelity, results.recommendation.change) == (True, False)
    assert "The budgets stop campaigns" in results.warnings[0]


def test_no_more_clicks_are_expected_than_ads_are_shown(tmp_path):
    log = plain(3).with_columns(clicked=pl.col("position") > 0)
    results = studied(tmp_path, log, FLOOR)
    clicks, impressions = results.frontier.table["clicks", "impressions"].row(0)
    assert 0.99 * impressions < clicks <= impressions
    assert "mostly-clicked" in [text.code for text in results.warnings]


NEW_CODES = {
    *("poor-fidelity", "unused-column", "capped-rows", "mostly-clicked", "weight-inverted"),
    *("short-log", "shown-under-reserve", "older-filter", "floor-currency"),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(50))
def test_a_clean_market_raises_none_of_these_warnings(tmp_path, seed):
    config = "[study]\nbidders = 'fixed'\n[[policies]]\nexponent = 0.5"
    study = run_up_to(REPLAYS, tmp_path, random_log(random.Random(seed)), config)
    codes = {text.code for step in REPLAYS.lineage() for text in study[step].warnings}
    assert codes & NEW_CODES == set()
