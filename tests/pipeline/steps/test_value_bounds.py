"""The value and distribution steps, on simulated logs."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.errors import InputError
from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.steps.order import CATALOGUE, DISTRIBUTIONS, VALUE_BOUNDS
from replay import Policy
from tests.pipeline.known_values import against_truth, log_of, shaded_errors, sne_errors, study_to
from tests.pipeline.studies import simulate

EFFECTS = "[clicks]\nposition_effects = [1.0, 0.7, 0.49, 0.343]\n"


def valued(folder, log, config="", last=VALUE_BOUNDS, **keys):
    """With the true position effects, so that no click model is fitted."""
    return study_to(last, folder, log.drop("clicked"), EFFECTS + config, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("users", ["position", "cascade"])
def test_a_log_of_lowest_equilibria_is_recovered(tmp_path, users):
    errors = sne_errors(tmp_path, users=users, keywords=56, auctions=30_000, days=2)
    assert errors["method"] == "sne"
    assert errors["all within"] >= 0.98
    assert abs(errors["revenue"]) <= 0.02
    assert max(abs(errors["mu"]), abs(errors["sigma"])) <= 0.12
    assert abs(errors["spearman"]) <= 0.15


def test_bidders_who_shade_at_random_miss_the_target_as_the_manual_says(tmp_path):
    errors = shaded_errors(tmp_path, keywords=6, auctions=10_000, days=1)
    assert errors["method"] == "marginal_cost"
    assert errors["error"] > 0.04
    assert errors["within"] < 0.9


@pytest.mark.parametrize(
    ("keys", "method", "reason"),
    [
        ({"bidders": "sne"}, "sne", "100% of auctions are in equilibrium"),
        ({}, "marginal_cost", "Bids stand"),
        ({"rule": Policy(slots=4, pricing="first_price")}, "marginal_cost", "first prices"),
        ({"rule": Policy(slots=1)}, "truthful", "bid its value"),
    ],
)
def test_auto_chooses_by_the_log_and_says_why(tmp_path, keys, method, reason):
    result = valued(tmp_path, simulate(**keys)[0])[VALUE_BOUNDS]
    assert result.method == method
    assert reason in result.reason


def test_auto_does_not_take_bids_that_merely_vary_for_equilibria(tmp_path):
    log = simulate()[0].drop("position", "price")
    log = log.with_columns(pl.col("bid") * np.random.default_rng(0).lognormal(0, 0.2, len(log)))
    result = valued(tmp_path, log, "[auction]\nslots = 4")[VALUE_BOUNDS]
    assert result.method == "marginal_cost"
    assert result.reason.startswith(f"Only {result.sne_share:.0%}")


def test_under_truthful_prices_the_value_is_the_bid(tmp_path):
    study = valued(tmp_path, simulate()[0].drop("price"), '[auction]\npricing = "vcg"')
    assert study[VALUE_BOUNDS].table["value"].equals(study[CATALOGUE].table["bid"])


def test_sne_bounds_warn_out_of_equilibrium_and_are_refused_at_first_prices(tmp_path):
    config = '[values]\nmethod = "sne"'
    assert "are rough" in valued(tmp_path / "gsp", simulate()[0], config)[VALUE_BOUNDS].warnings[0]
    with pytest.raises(InputError, match="this log has first prices"):
        valued(tmp_path, simulate(rule=Policy(slots=4, pricing="first_price"))[0], config)


def test_the_share_in_equilibrium_is_told_by_keyword_and_day(tmp_path):
    settled, shaded = simulate(bidders="sne")[0], simulate()[0]
    last = pl.col("timestamp").dt.day() == 11
    log = pl.concat([settled.filter(~last), shaded.filter(last)])
    result = valued(tmp_path, log)[VALUE_BOUNDS]
    table = result.by_market
    tested = log.filter(position=2).group_by("keyword", day=pl.col("timestamp").dt.strftime("%F"))
    assert table[:, :3].rows() == sorted(tested.len().rows())
    assert table.filter(pl.col("day") < "2026-01-11")["sne_share"].min() > 0.98
    assert table.filter(day="2026-01-11")["sne_share"].mean() < 0.7
    for name in ("sne_share", "mean_deviation"):
        assert np.average(table[name], weights=table["auctions"]) == pytest.approx(
            getattr(result, name)
        )


def test_logged_values_replace_inferred_ones(tmp_path):
    log, ads = simulate()
    study = valued(
        tmp_path, log.join(ads.select("ad_id", "value").gather_every(2), "ad_id", "left")
    )
    result = against_truth(study, ads)
    known = result.filter(value_source="logged")
    assert 0 < len(known) < len(result)
    assert known["error"].abs().max() < 1e-12


def test_a_rows_value_follows_the_bid_of_its_day(tmp_path):
    market = MarketDesign(
        bidders="shaded", auctions=12_000, keywords=1, ads_per_keyword=(6, 6), days=2, turnover=0
    )
    ads = draw_ads(market)
    doubled = ads.with_columns(pl.col("bid") * 2)
    first, second = draw_traffic(market, ads), draw_traffic(market, doubled)
    days = [run_auctions(market, ads, next(first)), run_auctions(market, doubled, [*second][1])]

    def by_row(name, log):
        study = valued(tmp_path / name, log)
        rows = study[CATALOGUE].sample
        return rows.rows.select("auction_id", "ad_id", value=study[VALUE_BOUNDS].of_rows(rows))

    apart = pl.concat(by_row(str(n), day) for n, day in enumerate(days))
    both = by_row("both", pl.concat(days)).join(apart, ["auction_id", "ad_id"])
    same = np.isclose(both["value"], both["value_right"], rtol=1e-9)
    assert same.mean() > 0.8
    assert both["value"].to_numpy() == pytest.approx(both["value_right"].to_numpy(), rel=0.1)


def test_an_ad_that_is_always_on_top_is_flagged_and_replayed_over_its_bound(tmp_path):
    market = MarketDesign(
        bidders="shaded", auctions=2000, keywords=1, ads_per_keyword=(6, 6), days=1
    )
    ads = draw_ads(market).with_columns(bid=pl.Series([500.0, 1, 1, 1, 1, 1.0]))
    study = valued(tmp_path, log_of(market, ads))
    result, rows = study[VALUE_BOUNDS], study[CATALOGUE].sample
    assert result.table.row(0)[:4] == (500, None, None, "always_top")
    assert "only bounds" in result.warnings[0]
    low, value, high = (
        result.of_rows(rows, bound) for bound in ("value_low", "value", "value_high")
    )
    assert (rows.floats("bid") <= low).all()
    assert ((low <= value) & (value <= high)).all()
    assert (low[rows.ad == 0] == 500).all()
    assert (value[rows.ad == 0] > 500).all()


def test_an_ad_with_only_a_range_is_replayed_inside_it_and_shown_without_a_value(tmp_path):
    market = MarketDesign(
        bidders="shaded", auctions=3000, keywords=3, ads_per_keyword=(4, 4), days=1
    )
    ads = draw_ads(market)
    ads[0, "bid"] = 0.1
    study = valued(tmp_path, log_of(market, ads))
    result, rows = (
        against_truth(study, ads).row(by_predicate=pl.col("bid") < 0.101, named=True),
        study[CATALOGUE].sample,
    )
    assert (result["value"], result["value_source"]) == (None, "range")
    replayed = study[VALUE_BOUNDS].of_rows(rows)[rows.ad == result["ad"]]
    assert result["value_low"] < replayed.min() <= replayed.max() < result["value_high"]


def test_an_ad_on_top_by_its_quality_is_replayed_over_its_low_bid(tmp_path):
    market = MarketDesign(
        bidders="shaded", auctions=3000, keywords=3, ads_per_keyword=(5, 5), days=1
    )
    ads = draw_ads(market)
    log = log_of(market, ads.with_columns(bid=ads["bid"].scatter(0, 0.2)))
    its = pl.col("ad_id") == ads["ad_id"][0]
    log = log.with_columns(quality=pl.col("quality") / pl.when(its).then(1).otherwise(1000))
    study = valued(
        tmp_path, log.drop("position", "price"), "[auction]\nslots = 4\nreserve_price = 0.1"
    )
    result = against_truth(study, ads).row(by_predicate=its, named=True)
    assert (result["value"], result["value_source"]) == (None, "always_top")
    rows = study[CATALOGUE].sample
    low, value, high = (
        study[VALUE_BOUNDS].of_rows(rows, bound)[rows.ad == result["ad"]]
        for bound in ("value_low", "value", "value_high")
    )
    assert low == pytest.approx(0.2)
    assert ((value > ads["value"].quantile(0.1)) & (value < ads["value"].quantile(0.9))).all()
    assert (value <= high).all()


@pytest.mark.slow
@pytest.mark.parametrize("follows", ["click rate", "inverse of value"])
def test_the_audit_tells_the_two_kinds_of_score_apart(tmp_path, follows):
    market = MarketDesign(bidders="sne", auctions=30_000, keywords=12, traffic_skew=0, days=1)
    ads = draw_ads(market)
    if follows == "inverse of value":
        ads = ads.with_columns(pl.col("miscalibration") * 0.1 / pl.col("ctr") / pl.col("value"))
    audit = study_to(VALUE_BOUNDS, tmp_path, log_of(market, ads))[VALUE_BOUNDS].audit
    assert audit.follows == follows


def test_distributions_by_keyword_and_lahaie_and_pennocks_fit(tmp_path):
    log, ads = simulate(bidders="sne", turnover=0, traffic_skew=0, keywords=10)
    usual = valued(tmp_path / "usual", log, last=DISTRIBUTIONS)[DISTRIBUTIONS]
    crowded = ads.filter(pl.len().over("keyword") >= 10).group_by("keyword")
    truth = crowded.agg(true_mu=pl.col("value").log().mean()).sort("keyword")
    assert usual.table["keyword"].to_list() == truth["keyword"].to_list()
    assert usual.table["mu"].to_numpy() == pytest.approx(truth["true_mu"].to_numpy(), abs=0.1)

    theirs = valued(tmp_path, log, '[values]\nfit = "lower_bounds"', DISTRIBUTIONS)[DISTRIBUTIONS]
    assert theirs.value == usual.lower_bounds
    assert theirs.value.mu < usual.value.mu - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("bidders", ["sne", "shaded"])
def test_row_order_and_shard_size_change_no_number(tmp_path, bidders):
    log = simulate(bidders=bidders)[0]
    one = study_to(DISTRIBUTIONS, tmp_path / "one", log)
    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    other = study_to(DISTRIBUTIONS, tmp_path / "other", shuffled, shard_rows=1500)
    for step, name in [
        (VALUE_BOUNDS, "table"),
        (VALUE_BOUNDS, "by_market"),
        (DISTRIBUTIONS, "table"),
    ]:
        tables = (getattr(study[step], name) for study in (one, other))
        assert_frame_equal(*tables, rel_tol=1e-9, abs_tol=1e-9)
    assert one[DISTRIBUTIONS].figures() == pytest.approx(other[DISTRIBUTIONS].figures(), rel=1e-9)


def test_a_value_logged_on_some_of_an_ads_rows_holds_for_the_others(tmp_path):
    log = simulate()[0]
    study = valued(tmp_path, log.with_columns(value=pl.when(position=1).then(5 * pl.col("bid"))))
    rows = study[CATALOGUE].sample
    known = rows.rows.select(pl.col("value").max().over("ad")).to_series().to_numpy()
    has = ~np.isnan(known)
    assert has.sum() > rows.rows["value"].count()
    assert study[VALUE_BOUNDS].of_rows(rows)[has] == pytest.approx(known[has])
