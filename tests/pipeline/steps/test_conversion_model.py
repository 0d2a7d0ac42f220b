"""The conversion model, on logs whose truth is known."""

import json

import numpy as np
import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.fits.conversions.stored import ConversionFit
from pipeline.steps.order import CONVERSION_MODEL
from pipeline.steps.study import Study
from tests.pipeline.conversion_logs import Fitted, clicks

pytestmark = pytest.mark.slow

ID, AGE, RATE, CONVERTED = map(pl.col, ("auction_id", "age", "conversion_rate", "converted"))
ORDERS = pl.when(CONVERTED > 0).then("order_value")


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - np.asarray(truth)) ** 2))


def assert_level(fitted, log):
    """The eventual conversions are within three of the draws' standard errors of the truth."""
    spread = np.std([fitted.rates(draw).sum() for draw in fitted.draws(40)])
    truth = log["true_rate"].sum()
    assert abs(fitted.rates().sum() - truth) < 3 * spread < 0.2 * truth


def assert_honest(of, draws, truth):
    """The draws differ from the estimate by about as much as the truth does."""
    spread = np.sqrt(np.mean([error(of(draw), of()) ** 2 for draw in draws]))
    assert 0.65 < error(of(), truth) / spread < 1.35


def test_a_log_without_conversions_has_the_empty_result(tmp_path):
    fitted = Fitted(tmp_path, clicks(100).drop("conversion_rate", "converted"))
    assert (fitted.fit.metrics, fitted.summary, fitted.draws()) == ([], None, [])
    auctions = fitted.batches[0].auctions()
    assert ConversionFit().converting(auctions, fitted.batches[0]) is auctions


def test_predicted_rates_and_values_alone_are_taken_as_true(tmp_path):
    log = clicks(500).drop("converted").with_columns(conversion_value="true_value")
    fitted = Fitted(tmp_path, log)
    assert (fitted.fit.metrics, fitted.draws()) == (["conversions", "sales"], [])
    np.testing.assert_array_equal(fitted.rates("holdout"), log["conversion_rate"])
    np.testing.assert_array_equal(fitted.values(), log["true_value"])
    assert not fitted.summary["calibrated"]
    assert fitted.summary["predicted_conversions"] == pytest.approx(log["conversion_rate"].sum())
    assert "any error in it carries through" in fitted.warnings


def test_a_known_calibration_and_each_ads_effect_are_recovered(tmp_path):
    log = clicks()
    fitted, truth = Fitted(tmp_path, log), log["true_rate"]
    summary, ratio = (
        json.loads(json.dumps(fitted.summary)),
        truth.sum() / log["conversion_rate"].sum(),
    )
    assert abs(summary["calibration_ratio"] - ratio) < 3 * summary["calibration_ratio_se"] < 0.06
    assert summary["observed_conversions"] == log["converted"].sum()
    assert fitted.rates().sum() == pytest.approx(log["converted"].sum(), rel=1e-3)
    assert (summary["calibrated"], summary["not_yet_arrived_share"]) == (True, 0)
    assert error(fitted.rates(), truth) < 0.6 * error(
        ratio * log["conversion_rate"].to_numpy(), truth
    )
    assert_honest(fitted.rates, fitted.draws(30), truth)
    assert not fitted.warnings


def test_errors_that_follow_the_rate_the_bid_and_the_placement_are_corrected(tmp_path):
    on_app = ID % 2 == 0
    log = clicks(40_000, ads=4000, keywords=1, spread=0).with_columns(
        placement=pl.when(on_app).then(pl.lit("app")).otherwise(pl.lit("web")),
        conversion_rate=RATE**1.5 * pl.col("bid") ** -0.5 * (1 + on_app),
    )
    rows = log.with_columns(fit=Fitted(tmp_path, log).rates())
    for split in (on_app, pl.col("bid") > 1, RATE.median() < RATE):
        ratios = rows.group_by(side=split).agg(pl.col("fit").sum() / pl.col("true_rate").sum())
        np.testing.assert_allclose(ratios["fit"], 1, atol=0.07)


def test_without_a_predicted_rate_ads_get_their_own(tmp_path):
    log = clicks()
    fitted, truth = Fitted(tmp_path, log.drop("conversion_rate")), log["true_rate"]
    assert error(fitted.rates(), truth) < 0.7 * truth.std()
    assert fitted.summary["calibration_ratio"] is None
    assert_level(fitted, log)


@pytest.mark.parametrize("has_campaigns", [True, False])
def test_an_ad_is_shared_by_its_keywords_only_in_a_log_with_campaigns(tmp_path, has_campaigns):
    log = clicks(keywords=2000).with_columns(advertiser_id=1)
    rates = Fitted(tmp_path, log if has_campaigns else log.drop("campaign_id")).rates()
    true, found = (
        np.log(r / log["conversion_rate"].to_numpy()) for r in (log["true_rate"].to_numpy(), rates)
    )
    assert (np.corrcoef(true, found)[0, 1] > 0.7) == has_campaigns


def test_losers_get_a_rate_and_a_value_and_their_conversions_do_not_count(tmp_path):
    log = clicks(5000).with_columns(conversion_value=ORDERS)
    losers = log.with_columns(
        ad_id=pl.col("ad_id") + 1000,
        bid=1e-9,
        position=0,
        clicked=ID == 0,
        converted=1.0 * (ID < 7),
    ).with_columns(conversion_value=None)
    fitted = Fitted(tmp_path, pl.concat([log, losers], how="vertical_relaxed"))
    assert fitted.summary["observed_conversions"] == log["converted"].sum()
    assert "not clicked or not shown: 7." in fitted.warnings
    assert 0.005 < fitted.rates().min() < fitted.rates().max() < 1
    assert 10 < fitted.values().min() < fitted.values().max() < 200


def test_weights_undo_a_sample_that_keeps_every_conversion(tmp_path):
    log = clicks(40_000)
    sample = log.filter((CONVERTED > 0) | (ID % 5 == 0)).with_columns(weight=5 - 4 * CONVERTED)
    summary = Fitted(tmp_path / "a", sample).summary
    ratio = log["true_rate"].sum() / log["conversion_rate"].sum()
    assert abs(summary["calibration_ratio"] - ratio) < 3 * summary["calibration_ratio_se"] < 0.06
    scaled = Fitted(tmp_path / "b", sample.with_columns(pl.col("weight") * 1000)).summary
    assert scaled["calibration_ratio_se"] == pytest.approx(summary["calibration_ratio_se"])


@pytest.mark.parametrize("tail", [0.5, 2.5])
def test_row_order_shards_and_storing_change_nothing(tmp_path, tail):
    log = clicks(8000, wait=1.5, tail=tail).with_columns(
        conversion_value=ORDERS,
        conversion_rate=pl.when(ID % 9 > 0).then(RATE),
        weight=1 + ID % 3 / 7,
    )
    one = Fitted(tmp_path / "a", log)
    other = Fitted(tmp_path / "b", log.sample(fraction=1, shuffle=True, seed=1), shard_rows=500)
    other.fit = Study(other.study.settings, other.study.store)[CONVERSION_MODEL]
    assert len(other.batches) > len(one.batches)
    assert one.summary["delay"] == "estimated"
    for name, figure in other.fit.summary().items():
        exact = isinstance(figure, str | bool)
        assert one.summary[name] == (figure if exact else pytest.approx(figure, rel=1e-9))
    draws = (one.draws(1, "holdout")[0], other.draws(1, "holdout")[0])
    for mine, theirs in [("all", "all"), ("selection", "selection"), draws]:
        np.testing.assert_allclose(one.rates(mine), other.rates(theirs), rtol=1e-9)
        np.testing.assert_allclose(one.values(mine), other.values(theirs), rtol=1e-9)


def test_each_half_is_fitted_to_its_own_conversions(tmp_path):
    log = clicks(wait=1.5).with_columns(conversion_value=ORDERS)
    one = Fitted(tmp_path / "a", log)
    factor = 1 + one.rows()["in_selection"].cast(pl.Float64)
    other = Fitted(
        tmp_path / "b", log.with_columns(pl.col("converted", "conversion_value") * factor)
    )
    for of in (Fitted.rates, Fitted.values):
        np.testing.assert_allclose(of(other, "holdout"), of(one, "holdout"), rtol=1e-9)
        np.testing.assert_allclose(of(other, "selection"), 2 * of(one, "selection"), rtol=1e-9)


@pytest.mark.parametrize("dropped", [[], ["converted"]])
def test_missing_rates_are_filled_from_the_ad(tmp_path, dropped):
    log, is_gap = clicks(), ID % 3 == 0
    gappy = log.with_columns(conversion_rate=pl.when(~is_gap).then(RATE))
    fitted = Fitted(tmp_path, gappy.drop(dropped))
    gaps = log.with_columns(fit=fitted.rates()).filter(is_gap)
    truth = gaps["conversion_rate" if dropped else "true_rate"]
    assert error(gaps["fit"].to_numpy(), truth) < 0.7 * truth.std()
    assert "get their ad's usual one: 6,667." in fitted.warnings


@pytest.mark.parametrize("convert", [True, False])
def test_a_rate_of_zero_holds_unless_such_clicks_convert(tmp_path, convert):
    counts = (ID % 4 > 0) | convert
    log = clicks().with_columns(
        pl.col("converted", "true_rate") * counts, conversion_rate=RATE * (ID % 4 > 0)
    )
    fitted = Fitted(tmp_path, log)
    assert fitted.rates()[::4].sum() == pytest.approx(log["true_rate"][::4].sum(), rel=0.12)
    assert ("get a fitted one" if convert else "never to convert") in fitted.warnings


def test_an_empty_converted_is_no_conversion(tmp_path):
    log = clicks(5000)
    sparse = Fitted(tmp_path / "a", log.with_columns(pl.when(CONVERTED > 0).then(CONVERTED)))
    np.testing.assert_allclose(sparse.rates(), Fitted(tmp_path / "b", log).rates())
    assert "which counts as 0" in sparse.warnings


@pytest.mark.parametrize(
    "converted",
    [
        pl.when(AGE < 4).then(CONVERTED),
        pl.when(AGE < 4, CONVERTED > 0).then(CONVERTED),
        CONVERTED * (AGE > 2),
    ],
)
def test_days_without_conversions_are_left_out(tmp_path, converted):
    log = clicks().with_columns(converted=converted)
    fitted = Fitted(tmp_path, log)
    assert_level(fitted, log)
    assert "leaves out 2026-01-" in fitted.warnings


def test_a_placement_that_logs_no_conversions_is_left_out(tmp_path):
    log = clicks().with_columns(placement=ID % 2, converted=pl.when(ID % 2 == 0).then(CONVERTED))
    fitted = Fitted(tmp_path, log)
    assert fitted.rates()[1::2].sum() == pytest.approx(log["true_rate"][1::2].sum(), rel=0.1)
    assert "leaves out the placement '1'" in fitted.warnings


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"clicked": False}, "the log has no clicks"),
        ({"converted": 0.0}, "Clicks that converted: 0"),
        ({"converted": 1.0 * (ID < 5)}, "Clicks that converted: 5"),
    ],
)
def test_conversions_that_cannot_be_fitted_leave_the_predicted_rate(tmp_path, change, warning):
    log = clicks(1000).with_columns(**change)
    fitted = Fitted(tmp_path / "a", log)
    np.testing.assert_array_equal(fitted.rates(), log["conversion_rate"])
    assert warning in fitted.warnings
    assert not fitted.summary["calibrated"]
    alone = Fitted(tmp_path / "b", log.drop("conversion_rate"))
    assert alone.fit.metrics == []
    assert warning in alone.warnings


def test_few_conversions_give_a_rough_level_and_say_so(tmp_path):
    fitted = Fitted(tmp_path, clicks(300))
    assert fitted.summary["calibrated"]
    assert "known only to within" in fitted.warnings
    assert "too short or too small to rule out" in fitted.warnings


def test_a_log_of_one_ad_is_fitted(tmp_path):
    log = clicks(3000, ads=1, keywords=1).with_columns(conversion_value=ORDERS)
    fitted = Fitted(tmp_path, log)
    assert_level(fitted, log)
    np.testing.assert_allclose(fitted.values(), log["conversion_value"].mean(), rtol=1e-2)


def test_values_without_conversions_give_no_metric(tmp_path):
    log = clicks(500).drop("conversion_rate", "converted").with_columns(conversion_value=5.0)
    fitted = Fitted(tmp_path, log)
    assert fitted.fit.metrics == []
    assert "Conversions and sales are left out" in fitted.warnings


@pytest.mark.parametrize("orders", [0, 3])
def test_too_few_orders_give_no_sales(tmp_path, orders):
    log = clicks(500).with_columns(converted=1.0 * (orders > ID))
    fitted = Fitted(tmp_path, log.with_columns(conversion_value=ORDERS.fill_null(0)))
    assert fitted.fit.metrics == ["conversions"]
    assert "Sales are left out" in fitted.warnings


@pytest.mark.parametrize("value", [ORDERS, ORDERS.fill_null(0)])
def test_order_values_give_each_ads_mean(tmp_path, value):
    log = clicks().with_columns(conversion_value=value)
    fitted, truth = Fitted(tmp_path, log), log["true_value"]
    assert error(fitted.values(), truth) < 0.4 * truth.std()
    assert fitted.rows().group_by("ad").agg(pl.col("value").n_unique())["value"].max() == 1
    assert_honest(fitted.values, fitted.draws(30), truth)


def test_logged_values_are_kept_and_gaps_filled(tmp_path):
    is_logged = (ID % 2 == 0) & (pl.col("ad_id") > 0)
    log = clicks(5000).with_columns(conversion_value=pl.when(is_logged).then("true_value"))
    fitted = Fitted(tmp_path, log.drop("converted"))
    logged, is_new = log["conversion_value"].is_not_null().to_numpy(), log["ad_id"].to_numpy() == 0
    truth, draws = log["true_value"].to_numpy(), [fitted.values(d) for d in fitted.draws(30)]
    np.testing.assert_array_equal(draws[0][logged], truth[logged])
    np.testing.assert_allclose(fitted.values()[~is_new], truth[~is_new], rtol=0.01)
    assert np.log(draws).std(0)[is_new].min() > 0.2


def test_a_delay_is_found_and_allowed_for(tmp_path):
    log = clicks(40_000, wait=1.5)
    fitted = Fitted(tmp_path, log)
    summary = fitted.summary
    missing = log.select((pl.col("true_rate") * (-AGE / 1.5).exp()).sum()).item()
    assert summary["not_yet_arrived_share"] == pytest.approx(
        missing / log["true_rate"].sum(), abs=0.06
    )
    assert summary["mean_delay_days"] == pytest.approx(1.5, rel=0.35)
    assert "not a real fall" in summary["text"]
    assert_level(fitted, log)
    spread = np.log([fitted.rates(draw).sum() for draw in fitted.draws()]).std()
    relative = summary["calibration_ratio_se"] / summary["calibration_ratio"]
    assert spread == pytest.approx(relative, rel=0.25)


def test_a_real_fall_passes_for_delay_unless_the_config_denies_it(tmp_path):
    log = clicks(40_000).with_columns(converted=CONVERTED * ((AGE > 2) | (ID % 2 == 0)))
    assert "set delay_days = 0" in Fitted(tmp_path / "a", log).warnings
    denied = Fitted(tmp_path / "b", log, "[conversions]\ndelay_days = 0")
    assert denied.rates().sum() == pytest.approx(log["converted"].sum(), rel=1e-3)
    assert not denied.warnings


def test_the_newest_days_do_not_set_the_level_under_delay_days(tmp_path):
    log, config = clicks(wait=0.5), "[conversions]\ndelay_days = 2"
    fitted = Fitted(tmp_path / "a", log, config)
    thinned = log.with_columns(converted=CONVERTED * ((AGE > 2) | (ID % 2 == 0)))
    np.testing.assert_allclose(Fitted(tmp_path / "b", thinned, config).rates(), fitted.rates())
    assert_level(fitted, log)
    assert fitted.summary["not_yet_arrived_share"] > 0


def test_delay_days_that_leave_no_day_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"delay_days = 7 .* Study more days"):
        Fitted(tmp_path, clicks(2000), "[conversions]\ndelay_days = 7")


@pytest.mark.parametrize(
    ("days", "dropped", "config", "warning"),
    [
        (2, [], "", "too short to tell"),
        (7, ["timestamp"], "", "no allowance"),
        (7, ["timestamp"], "[conversions]\ndelay_days = 2", "delay_days has no effect"),
    ],
)
def test_a_log_that_cannot_show_a_delay_says_so(tmp_path, days, dropped, config, warning):
    log = clicks(3000, days=days, wait=1).drop(dropped)
    fitted = Fitted(tmp_path, log, config)
    assert warning in fitted.warnings
    assert fitted.summary["not_yet_arrived_share"] is None
    assert fitted.rates().sum() == pytest.approx(log["converted"].sum(), rel=1e-2)


def test_a_wait_as_long_as_the_log_is_reported(tmp_path):
    assert "arriving for the oldest clicks" in Fitted(tmp_path, clicks(wait=7)).warnings
