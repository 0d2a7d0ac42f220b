"""The click step on logs with placements, campaigns and bids per impression."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.commands.run import run_click_fit
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.fits.clicks import spill
from pipeline.steps.order import CATALOGUE, CLICK_MODEL
from pipeline.steps.study import Study
from tests.pipeline.plain_marketplace import APP, WEB, WEB_AND_APP, Marketplace
from tests.pipeline.steps.test_click_model import CASCADE, POSITION, warned, with_clicks
from tests.pipeline.studies import run_up_to, save

pytestmark = pytest.mark.slow

ON_APP = pl.col("placement") == "app"
WEB_EFFECTS = f"position_effects = {list(WEB.effects)}\n"
APP_EFFECTS = f"[placements.app]\nposition_effects = {list(APP.effects)}\n"


@cache
def market(auctions=30_000, **keys):
    return Marketplace(auctions=auctions, placements=WEB_AND_APP, **keys).log()


def model_of(folder, log, config="", **keys):
    return run_up_to(CLICK_MODEL, folder, log, config, **keys)[CLICK_MODEL]


def by_placement(study):
    return [part for _, part in study[CATALOGUE].sample.by_placement()]


def test_each_placements_effects_are_recovered(tmp_path):
    study = run_up_to(CLICK_MODEL, tmp_path, market())
    clicks = study[CLICK_MODEL]
    assert (clicks.name, clicks.warnings) == ("position", [])
    assert clicks.position_effects == clicks.effects_of(0)
    for number, (batch, truth) in enumerate(zip(by_placement(study), (WEB, APP), strict=True)):
        effects, errors = clicks.effects_of(number), clicks.each[number].position_effects_se
        assert (np.abs(np.subtract(effects, truth.effects)) <= 3 * np.array(errors)).all()
        assert clicks.users(batch, len(effects)).position_effects.tolist() == effects
        assert clicks.given_slots(number) == 0
        assert (clicks.examination_error(number).by_slot > 0).tolist() == [
            slot > 0 for slot in range(len(effects))
        ]


def test_the_cascade_learns_how_much_less_a_placement_is_clicked(tmp_path):
    study = run_up_to(CLICK_MODEL, tmp_path, market(users="cascade"), CASCADE)
    clicks, (_, app) = study[CLICK_MODEL], by_placement(study)
    assert clicks.warnings == []
    error = clicks.each[1].position_effects_se[0]
    assert clicks.effects_of(1) == pytest.approx([APP.effects[0]] * 2, abs=3 * error)
    top = app.ints("position") == 1
    assert clicks.users(app, 2).ctr[top].sum() == pytest.approx(
        app.clicked(True)[top].sum(), rel=0.1
    )


def test_a_placements_own_effects_stand_while_the_others_are_fitted(tmp_path):
    clicks = model_of(tmp_path, market(), APP_EFFECTS)
    assert (clicks.effects_of(1), clicks.warnings) == (list(APP.effects), [])
    assert [clicks.given_slots(number) for number in (0, 1)] == [0, 2]
    assert clicks.effects_of(0) == pytest.approx(WEB.effects, abs=0.06)
    assert not clicks.examination_error(1).by_slot.any()


def test_effects_that_are_given_for_all_leave_each_level_to_fit(tmp_path):
    clicks = model_of(tmp_path, market(), "[clicks]\nposition_effects = [0.9, 0.3, 0.2, 0.1]\n")
    top, second = clicks.effects_of(1)
    assert clicks.effects_of(0) == pytest.approx([1, 3 / 9, 2 / 9, 1 / 9])
    assert (top < 0.6, second / top) == (True, pytest.approx(1 / 3))
    assert warned(clicks, "held-out clicks on the placement web")
    assert not warned(clicks, "on the placement app")


def test_a_wrong_level_is_named(tmp_path):
    clicks = model_of(tmp_path, market(), "[placements.app]\nposition_effects = [3.0, 1.0]\n")
    assert warned(clicks, "held-out clicks on the placement app")


def test_the_cascade_refuses_a_placements_effects(tmp_path):
    with pytest.raises(InputError, match=r"\[placements.app\] has position_effects"):
        model_of(tmp_path, market(3000), CASCADE + APP_EFFECTS)


def test_a_rise_is_named_by_its_placement(tmp_path):
    chance = pl.when(ON_APP).then(0.1 * pl.col("position")).otherwise(0.4 / pl.col("position"))
    clicks = model_of(tmp_path, with_clicks(market(3000), chance), POSITION)
    assert warned(clicks, "Position effects rise on the placement app")
    assert not warned(clicks, "rise on the placement web")
    assert clicks.held_out["position only"].log_likelihood == pytest.approx(
        clicks.test.log_likelihood, abs=0.005
    )


def test_an_ad_that_moves_only_between_placements_has_not_moved(tmp_path):
    log = market(3000, participation=1.0, variation=0.0, campaigns=None)
    clicks = model_of(tmp_path, log, POSITION)
    assert log.group_by("keyword", "ad_id").agg(pl.n_unique("position"))["position"].max() > 1
    assert not clicks.identified
    assert warned(clicks, "hardly ever change position on the placement app")


def test_a_placement_without_positions_has_them_replayed(tmp_path):
    log = market(3000)
    bare = log.with_columns(pl.when(~ON_APP).then(pl.col("position", "price")))
    config = POSITION + "[placements.app]\nslots = 2\nexponent = 0.7\nreserve_price = 0.25\n"
    logged, replayed = (model_of(tmp_path / n, x, config) for n, x in [("a", log), ("b", bare)])
    assert_frame_equal(logged.table, replayed.table)
    assert warned(replayed, "as the placement app has none")


def test_a_placement_without_clicks_needs_its_effects(tmp_path):
    log = market(3000).with_columns(pl.col("clicked") & ~ON_APP)
    with pytest.raises(InputError, match=r"app has no click.*\[placements.app\]"):
        model_of(tmp_path / "bare", log)
    clicks = model_of(tmp_path / "told", log, APP_EFFECTS)
    assert clicks.effects_of(1) == list(APP.effects)
    assert warned(clicks, "leaves out the placement app")


def test_without_clicks_each_placement_has_its_given_effects(tmp_path):
    log, web = market(3000).drop("clicked"), "[placements.web]\n" + WEB_EFFECTS
    with pytest.raises(InputError, match=r"2 slots of the placement app.*\[placements.app\]"):
        model_of(tmp_path / "bare", log, web)
    study = run_up_to(CLICK_MODEL, tmp_path / "own", log, web + APP_EFFECTS)
    users = study[CLICK_MODEL].users(by_placement(study)[1], 2)
    assert users.position_effects.tolist() == list(APP.effects)
    shared = model_of(tmp_path / "shared", log, "[clicks]\n" + WEB_EFFECTS)
    assert (shared.effects_of(1), shared.given_slots(1)) == ([1.0, 0.7], 4)
    assert warned(shared, "as much at the top of app as of web")


def test_bids_per_impression_need_no_clicks_quality_or_effects(tmp_path):
    log = market(3000).drop("clicked", "quality", "price")
    clicks = model_of(tmp_path, log, '[input]\nbid_unit = "thousand"\n')
    assert [clicks.effects_of(number) for number in (0, 1)] == [[1.0] * 4, [1.0] * 2]
    assert warned(clicks, "does not depend on them")
    assert warned(clicks, "count impressions.")


def test_the_long_tail_is_pooled_only_where_there_are_campaigns(tmp_path):
    log = market(3000, keywords=300)
    pooled, alone = (
        run_up_to(CLICK_MODEL, tmp_path / name, rows, POSITION)
        for name, rows in [("pooled", log), ("alone", log.drop("campaign_id"))]
    )
    ads = pooled[CATALOGUE].table
    assert alone[CLICK_MODEL].groups.tolist() == ads["ad"].to_list()
    own = alone[CLICK_MODEL].impressions_behind(alone[CATALOGUE])
    assert own.tolist() == ads["impressions"].to_list()
    clicks = pooled[CLICK_MODEL]
    assert len(clicks.table) == len(ads) > 5 * len(set(clicks.groups))
    assert ads.group_by(pl.Series(clicks.groups)).agg(n=pl.n_unique("ad_id"))["n"].max() == 1
    behind = ads.select(pl.sum("impressions").over("ad_id")).to_series()
    assert clicks.impressions_behind(pooled[CATALOGUE]).tolist() == behind.to_list()

    web, _ = by_placement(pooled)
    usual = type(web)(web.rows.with_columns(quality=ads["log_quality"].exp().gather(web.ad)))
    assert clicks.users(usual, 4).ctr == pytest.approx(clicks.table["ctr"].to_numpy()[web.ad])


@pytest.mark.parametrize("config", [POSITION, CASCADE])
def test_row_order_shards_and_storage_change_nothing(tmp_path, monkeypatch, config):
    log = market(keywords=300).head(80_000).with_columns(weight=1 + pl.col("auction_id") % 3)
    one = run_up_to(CLICK_MODEL, tmp_path / "one", log, config)
    monkeypatch.setattr(spill, "_MOST_HELD_BYTES", 0)
    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    other = run_up_to(CLICK_MODEL, tmp_path / "other", shuffled, config, shard_rows=9000)
    fits = one[CLICK_MODEL], Study(other.settings, other.store)[CLICK_MODEL]
    assert_frame_equal(fits[0].table, fits[1].table, rel_tol=1e-9, abs_tol=1e-12)
    made, read = (
        clicks.users(
            by_placement(one)[1],
            2,
            next(clicks.fits["holdout"].fit().draws(1, np.random.default_rng(0))),
        )
        for clicks in fits
    )
    assert made.ctr == pytest.approx(read.ctr, rel=1e-9)
    assert made.effects(2) == pytest.approx(read.effects(2), rel=1e-9)


def test_fit_clicks_scores_a_test_log_by_the_fitted_placements(tmp_path):
    log = market(keywords=300).drop("bid", "price")
    is_test = pl.col("auction_id") % 3 == 0
    settings = Settings().changed(
        "input", logs=[str(save(log.remove(is_test), tmp_path / "a.parquet"))]
    )
    test = save(log.filter(is_test, ON_APP), tmp_path / "b.parquet")
    clicks = run_click_fit(settings, tmp_path / "out", [str(test)])
    assert clicks.each[0].calibration is None
    assert clicks.each[1].calibration.error_beyond(3) == 0
    unknown = save(log.filter(is_test).with_columns(placement=pl.lit("tv")), tmp_path / "c.parquet")
    with pytest.raises(InputError, match="test log has the placement tv"):
        run_click_fit(settings, tmp_path / "other", [str(unknown)])
