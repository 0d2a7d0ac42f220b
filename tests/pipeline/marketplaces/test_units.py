"""Bids per impression, and logs that only look like something else."""

import numpy as np
import polars as pl
import pytest

from pipeline.api import InputError, study
from pipeline.steps.order import CATALOGUE, LOGGED_RULE, VALUE_BOUNDS
from tests.pipeline.plain_auction import Rule
from tests.pipeline.plain_marketplace import Marketplace, Placement
from tests.pipeline.studies import EXACT, run_up_to

CPM = {"input": {"bid_unit": "thousand"}}


def header_bids(first_price, auctions=6000, bidders=4):
    """Values per thousand are uniform from 0 to 10, and bids are those of the known equilibrium."""
    rng = np.random.default_rng(0)
    bid = rng.uniform(0, 10, (auctions, bidders)) * (1 - first_price / bidders)
    floor = np.repeat(rng.choice([0.05, 0.1], auctions), bidders).reshape(bid.shape)
    wins = (bid == bid.max(1, keepdims=True)) & (bid >= floor)
    price = bid if first_price else np.maximum(np.sort(bid)[:, -2:-1], floor)
    log = {
        "auction_id": np.repeat(np.arange(auctions), bidders),
        "ad_id": np.tile(np.arange(bidders), auctions),
        "bid": bid.ravel(),
        "reserve_price": floor.ravel(),
        "position": wins.ravel().astype(int),
        "price": np.where(wins, price, np.nan).ravel(),
    }
    return pl.DataFrame(log, nan_to_null=True), bid


@pytest.mark.parametrize("first_price", [False, True])
def test_header_bids_give_a_study_of_floors(first_price):
    log, bid = header_bids(first_price)
    pricing = ["gsp", "first_price"]
    results = study(log, config=CPM | {"policies": [{"reserve_price": 5.0, "pricing": pricing}]})
    assert results.summary["logged_rule"]["pricing"] == pricing[first_price]
    assert results.summary["fidelity"] == EXACT | {"good": True}
    logged = log["price"].sum() / 1000
    assert results.summary["observed"] == {"revenue": pytest.approx(logged), "clicks": None}

    second, top = np.sort(bid)[:, -2:].T
    sold = [np.maximum(second, 5) @ (top >= 5) / 1000, top @ (top >= 5) / 1000]
    launch = results.frontier.filter(bidders="fixed")
    assert launch["revenue"].to_list() == pytest.approx([logged, *sold], rel=1e-9)
    # Myerson: with four such bidders, a floor of 5 raises the revenue from 6 to 6.125.
    settled = results.frontier.filter(bidders="equilibrium")
    markups = results.ads["value"] / results.ads["bid_per_click"]
    assert markups.to_list() == pytest.approx([4 / 3 if first_price else 1] * 4, rel=0.1)
    assert settled["revenue_lift"][1:].to_list() == pytest.approx([0.0208] * 2, abs=0.012)


@pytest.mark.slow
def test_the_default_grid_for_header_bids_has_floors_in_their_unit_under_both_pricings():
    frontier = study(header_bids(False, 2000)[0], config=CPM).frontier
    for pricing in ("gsp", "first_price"):
        floors = frontier.filter(pricing=pricing, bidders="fixed", ranker="score")["reserve_price"]
        assert floors.drop_nulls().is_between(2, 10).sum() >= 10


def test_a_column_of_units_sets_that_of_floors_where_there_is_no_click_chance(tmp_path):
    log = header_bids(False, 500)[0].with_columns(bid_unit=pl.lit("CPM"))
    found = run_up_to(LOGGED_RULE, tmp_path, log)
    assert found[LOGGED_RULE].price_match == 1
    assert any("taken to be per thousand" in text for text in found[CATALOGUE].warnings)


def per_impression(**options):
    page = Placement(1, Rule(slots=1, reserve_price=0.0), (1.0,))
    options = {"units": ("impression",), "reserve_unit": "impression", **options}
    return Marketplace(auctions=4000, placements={"web": page}, **options)


def warns_of_impressions(folder, log, config=""):
    warnings = run_up_to(LOGGED_RULE, folder, log, config)[LOGGED_RULE].warnings
    return any("they look per impression" in warning for warning in warnings)


@pytest.mark.slow
def test_bids_per_impression_that_are_read_per_click_get_a_warning(tmp_path):
    log = per_impression(cpm_moves=True).log()
    assert warns_of_impressions(tmp_path / "misread", log)
    assert not warns_of_impressions(tmp_path / "told", log, '[input]\nbid_unit = "impression"')
    by_bid = Placement(1, Rule(slots=1, exponent=0.0), (1.0,))
    per_click = Marketplace(auctions=4000, placements={"web": by_bid}).log()
    assert not warns_of_impressions(tmp_path / "per click", per_click)


def test_a_bid_per_impression_is_worth_what_its_clicks_cost(tmp_path):
    market = per_impression(cpm_moves=True, ad_miscalibration=0, pair_miscalibration=0)
    config = '[input]\nbid_unit = "impression"'
    found = run_up_to(VALUE_BOUNDS, tmp_path, market.log(clicks=False), config)
    ads = found[CATALOGUE].table.select("keyword", "ad_id").hstack(found[VALUE_BOUNDS].table)
    ads = ads.join(market.truth(), on=["keyword", "ad_id"])
    assert ads["value"].to_list() == pytest.approx(ads["value_right"] * ads["multiplier"])


MIXED = pl.DataFrame(
    {"auction_id": 1, "ad_id": ["a", "b"], "bid": [1.0, 40.0], "bid_unit": ["cpc", "cpm"]}
)


@pytest.mark.parametrize(
    ("log", "config", "message"),
    [
        (MIXED, {}, r"per click and thousand.*the log has no quality.*under \[columns\]"),
        (MIXED.with_columns(quality=7), {}, "has qualities above 1"),
        (MIXED.with_columns(bid_unit=pl.lit("cpv")), {}, "bid_unit.*'cpv'.*thousand"),
        (
            MIXED.with_columns(bid_unit=pl.lit("cpa")),
            {},
            "Ad 'a' in auction '1' has no conversion_r",
        ),
        (MIXED[:1], {"policies": [{"bonus_weight": 2.0}]}, r"policies\[1\].*no score_bonus"),
        (MIXED[:1], {"auction": {"bonus_weight": 2.0}}, "no score_bonus"),
        (MIXED[:1], {"study": {"max_sales_loss": 0.1}}, "needs conversion_value and a conv"),
        (MIXED[:1], {"policies": [{"placements": ["app"]}]}, "the log has no placement column"),
        (
            MIXED[:1].with_columns(placement=pl.lit("apps")),
            {"policies": [{"placements": ["app"], "slots": 1}]},
            r"policies\[1\]: the log has no placement 'app'. Did you mean 'apps'",
        ),
        (
            MIXED[:1].with_columns(placement=pl.lit("web")),
            {"placements": {"app": {"slots": 1}}},
            r"\[placements\]: the log has no placement 'app'. Choose from web",
        ),
    ],
)
def test_mistakes_get_their_remedy(log, config, message):
    with pytest.raises(InputError, match=message):
        study(log, config=config)


def fixed_size(rng, keep_top, size, participation, auctions=3000, ads=24):
    """Auctions of one size: the best of all the ads, or a draw that favours the strong ones."""
    bid, quality = rng.lognormal(0, 0.6, ads), rng.lognormal(-3, 0.3, (auctions, ads))
    key = np.log(bid * quality) if keep_top else 1.5 * np.log(bid) + rng.gumbel(size=quality.shape)
    key -= 100 * (rng.random(key.shape) > participation)
    ad = np.argsort(-key)[:, :size].ravel()
    auction = np.repeat(np.arange(auctions), size)
    return pl.DataFrame(
        {"auction_id": auction, "ad_id": ad, "bid": bid[ad], "quality": quality[auction, ad]}
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("participation", [0.7, 1])
@pytest.mark.parametrize(("keep_top", "size"), [(True, 6), (False, 6), (False, 2)])
def test_auctions_of_one_size_count_as_cut_only_if_the_scores_show_it(
    tmp_path, seed, participation, keep_top, size
):
    log = fixed_size(np.random.default_rng(seed), keep_top, size, participation)
    found = run_up_to(LOGGED_RULE, tmp_path, log)[LOGGED_RULE]
    assert found.coverage.top_candidates == (size if keep_top else None)
    is_noted = any("taken to be all that competed" in warning for warning in found.warnings)
    assert is_noted != keep_top
