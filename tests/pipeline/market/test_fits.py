"""An auction economist's questions, against the separate, plain market of keywords."""

import json
from dataclasses import replace

import polars as pl
import pytest

from pipeline.api import InputError, fit, load
from pipeline.report.charts.gallery import gallery
from pipeline.report.results import StudyResults
from tests.benchmarks import fits
from tests.pipeline.market.shops import ONE_SLOT, TWO_AUCTIONS, assert_same
from tests.pipeline.plain_keywords import Keywords

SIMPSON = Keywords(
    auctions=20_000, keywords=30, slots=1, spearman=-0.6, value_levels=0.6, click_levels=0.5
)
CROWDED = Keywords(auctions=60_000, slots=4, candidates=(1, 8), floor=0.3, crowding=0.15)


def codes(answer):
    return {warning.code: warning for warning in answer.warnings}


@pytest.fixture(scope="module")
def simpson():
    return SIMPSON.fit()


def test_keywords_that_differ_in_level_mislead_no_fit():
    errors = pl.DataFrame(fits.distribution_errors(replace(SIMPSON, seed=n)) for n in range(4))
    assert errors["Spearman"].abs().max() < 0.1
    assert errors["Monte Carlo"].abs().max() < 5
    # On one market's own ads, even the true distributions' ranker may lose a point to a reserve.
    assert errors["virtual_value over the best reserve"].mean() > 0


def test_the_monte_carlo_asks_about_thicker_and_thinner_markets(simpson):
    table = simpson.monte_carlo(candidates=[2, 12], slots=[1, 2], spearman=[-0.5, 0.8])
    markets = table.partition_by("candidates", "slots", "spearman", as_dict=True)
    assert len(markets) == 8

    def of(market, column, **keys):
        return markets[market].filter(**keys)[column].max()

    thin, thick = (2, 1, 0.8), (12, 1, 0.8)
    assert of(thick, "revenue", policy="squash") > 1.5 * of(thin, "revenue", policy="squash")
    assert of(thin, "revenue_lift", policy="anchored") > of(
        thick, "revenue_lift", policy="anchored"
    )
    assert of(thick, "revenue_lift", exponent=0) > 0 > of((12, 1, -0.5), "revenue_lift", exponent=0)
    assert of((12, 2, 0.8), "clicks") > 1.3 * of(thick, "clicks")
    assert_same(simpson.monte_carlo(), simpson._fits.monte_carlo.table.filter("fitted"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"candidates": 0}, "candidates: should be greater than or equal to 1"),
        ({"slots": []}, "slots: .* at least 1 item"),
        ({"spearman": [0, 2]}, r"spearman\[2\]: should be less than or equal to 1"),
    ],
)
def test_a_market_that_cannot_be_is_refused(simpson, keys, message):
    with pytest.raises(InputError, match=message):
        simpson.monte_carlo(**keys)


def test_the_monte_carlo_needs_distributions():
    with pytest.raises(InputError, match="needs distributions"):
        fit(TWO_AUCTIONS, config=ONE_SLOT).monte_carlo()


def test_the_monte_carlo_says_when_the_replay_disagrees(simpson):
    assert not simpson._fits.monte_carlo.warnings
    [noisy] = replace(SIMPSON, quality_error=0.8).fit()._fits.monte_carlo.warnings
    assert noisy.code == "monte-carlo-differs"
    assert "logged reserves and quality" in noisy
    # The cheapest and the dearest ads are clicked most, which no Gaussian copula allows.
    log = SIMPSON.log()
    far = (pl.col("bid").log() - pl.col("bid").log().mean().over("keyword")).abs()
    bent = log.select("auction_id", "keyword", "ad_id", "bid", quality=(0.02 + far / 5).clip(0, 1))
    [unlike] = fit(bent, config=ONE_SLOT)._fits.monte_carlo.warnings
    assert "unlike the fitted distributions" in unlike


def test_each_large_keyword_has_its_lifts_by_exponent():
    errors = fits.squashing_errors(Keywords(spearman=(-0.7, 0.7), in_equilibrium=True))
    assert errors["error"].abs().max() < 3
    assert errors["covers"].mean() >= 0.85


def test_a_table_that_was_tuned_for_another_ranker_is_warned_of(simpson):
    table = pl.DataFrame({"keyword": ["k00000"], "exponent": [1.5], "ranker": ["anchored"]})
    assert "tuned-for-other-ranker" in codes(simpson.what_if(by_keyword=table))
    assert "tuned-for-other-ranker" not in codes(
        simpson.what_if(by_keyword=table, ranker="anchored")
    )
    with pytest.raises(InputError, match="needs a column reserve_price or exponent"):
        simpson.what_if(by_keyword=table.drop("exponent"))


@pytest.mark.parametrize("users", ["position", "cascade"])
@pytest.mark.parametrize("gain", [0.0, 0.15])
def test_crowding_is_learned_where_there_is_any(users, gain):
    plain = replace(CROWDED, users=users, crowding=gain)
    market = plain.fit()
    assert market.clicks.summary()["crowding"]["is_clear"] == bool(gain)
    row = market.what_if(slots=2).frontier.row(1, named=True)
    for metric, true in plain.lifts(slots=2).items():
        assert row[f"{metric}_lift_low"] < true < row[f"{metric}_lift_high"]
        assert row[f"{metric}_lift_high"] - row[f"{metric}_lift_low"] < (0.1 if gain else 0.025)


def test_crowding_is_saved_and_works_with_campaigns_and_placements(tmp_path):
    log = CROWDED.log().with_columns(
        campaign_id=pl.col("ad_id").str.tail(1),
        placement=pl.when(pl.col("auction_id") % 3 == 0)
        .then(pl.lit("app"))
        .otherwise(pl.lit("web")),
    )
    market = fit(log)
    market.save(tmp_path)
    answer, again = (
        each.what_if(slots=2, bidders=["fixed", "adaptive"]) for each in (market, load(tmp_path))
    )
    assert_same(answer.frontier, again.frontier)
    row = answer.frontier.row(1, named=True)
    assert row["clicks_lift_low"] < CROWDED.lifts(slots=2)["clicks"] < row["clicks_lift_high"]
    assert "Lifts allow for that" in codes(answer)["crowding"].text


def test_thin_keywords_that_are_clicked_more_are_not_taken_for_crowding():
    thick = Keywords(slots=4, candidates=(3, 8), keywords=50, ads=10)
    thin = replace(thick, seed=1, candidates=(1, 2)).log()
    thin = thin.with_columns(
        pl.col("auction_id") + 10**6, pl.col("keyword") + " thin", pl.col("quality") / 2
    )
    log = pl.concat([thick.log(), thin])
    answer = fit(log).what_if(slots=2)
    assert "no clear effect" in codes(answer)["crowding-assumed"].text
    assert codes(answer)["crowding-assumed"].is_assumption


def test_a_slot_that_the_log_never_showed_gets_a_stated_range_or_the_users_own():
    plain = Keywords(slots=1)
    true, answer = plain.lifts(slots=2), plain.fit().what_if(slots=2)
    row, warning = answer.frontier.row(1, named=True), codes(answer)["further-slots"]
    assert warning.is_assumption
    assert "65% of the attention of the one above, and intervals span 40% to 100%" in warning.text
    assert row["clicks_lift_low"] < true["clicks"] < row["clicks_lift"] < row["clicks_lift_high"]

    given = plain.fit(clicks={"position_effects": [1, 0.55]}).what_if(slots=2)
    assert given.frontier["clicks_lift"][1] == pytest.approx(true["clicks"], abs=0.02)
    assert "as given: 0.55" in codes(given)["further-slots"].text
    assert "further-slots" not in codes(plain.fit().what_if(reserve_price=1))


def test_conversions_are_said_to_count_ads_alone_if_the_number_of_ads_changes():
    market = fit(Keywords(auctions=2000).log().with_columns(conversion_rate=0.1))
    answer = market.what_if(policies=[{"slots": 1}, {"exponent": 0.5}])
    assert ["ads alone" in (note or "") for note in answer.frontier["note"]] == [False, True, False]
    assert "ads-alone" in codes(answer)
    assert "ads-alone" not in codes(market.what_if(exponent=0.5))


def test_abandonment_is_unbiased_on_two_slots():
    plain = Keywords(users="cascade", quality_error=0.25)
    errors = pl.concat(fits.abandonment_errors(replace(plain, seed=seed)) for seed in range(6))
    assert abs(errors["error"].mean()) < 2
    assert errors["covers"].mean() > 0.9


def test_every_chart_stands_alone():
    reserves = [0.25, 0.5, 1.0]
    policies = [
        {"name": "squash", "exponent": [0, 0.5, 1.5]},
        {"name": "plain", "reserve_price": reserves},
        {"name": "anchored", "ranker": "anchored", "reserve_price": reserves},
        {"name": "score", "reserve_score": [0.05, 0.1, 0.2]},
    ]
    market = Keywords(auctions=6000, in_equilibrium=True).fit()
    answer = market.what_if(bidders=["fixed", "equilibrium"], policies=policies)
    charts = gallery(StudyResults.of(answer._decision))
    assert {"squashing", "copula", "value_qq", "relevance_qq", "reserves_welfare"} <= charts.keys()
    for name, spec in charts.items():
        assert ("equilibrium" in spec["title"]["text"]) >= name.endswith("_equilibrium")

    def rows(name, **keys):
        every = (row for rows in charts[name]["datasets"].values() for row in rows)
        return [row for row in every if keys.items() <= row.items()]

    assert rows("revenue_clicks", policy="squash", revenue_lift=0, setting="e 1")
    assert rows("revenue_clicks", setting="logged")
    kinds = {row["line"] for row in rows("reserves_revenue") if "line" in row}
    assert kinds == {"reserve price", "anchored reserve", "reserve score"}
    for name in ("revenue_clicks", "reserves_revenue"):
        assert "upper bound" not in json.dumps(charts[name]["title"])
        assert "upper bound" in " ".join(charts[f"{name}_equilibrium"]["title"]["subtitle"])
    assert rows("value_bounds", bids_by="not known")
