"""The click step, on simulated logs."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from estimators.clicks import fit
from estimators.clicks.features import describe_ads
from estimators.clicks.pooling import Pooling
from pipeline.errors import InputError
from pipeline.fits.clicks import pages, spill
from pipeline.fits.signals import Signals
from pipeline.passes.batch import AD
from pipeline.steps.order import CATALOGUE, CLICK_MODEL, LOGGED_RULE
from pipeline.steps.study import Study
from tests.pipeline.studies import ingested, simulate

POSITION = '[clicks]\nmodel = "position"\n'
CASCADE = '[clicks]\nmodel = "cascade"\n'


@cache
def market(users="position", auctions=12_000):
    return simulate(users=users, auctions=auctions, ads_per_keyword=(9, 9))


def small(users="position"):
    """A log for the tests that need no precision."""
    return market(users, 3000)[0]


def clicked(folder, log, config="", slots=4, **keys):
    """The study, as far as its click model."""
    rule = f'[auction]\nslots = {slots}\nranker = "score"\nexponent = 1.0\nreserve_price = 0.1\n'
    study = ingested(folder, log, rule + config, **keys)
    for step in (CATALOGUE, LOGGED_RULE, CLICK_MODEL):
        study.run(step)
    return study


def model_of(folder, log, config="", **keys):
    return clicked(folder, log, config, **keys)[CLICK_MODEL]


def by_ad(study):
    return study[CATALOGUE].table.select(*AD, "impressions").hstack(study[CLICK_MODEL].table)


def with_clicks(log, chance):
    luck = pl.Series(np.random.default_rng(0).random(len(log)))
    return log.with_columns(clicked=(pl.col("position") > 0) & (chance > luck))


def warned(clicks, words):
    return any(words in warning for warning in clicks.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("users", ["position", "cascade"])
def test_auto_picks_the_true_model_and_recovers_it(tmp_path, users):
    log, truth = market(users, 50_000)
    study = clicked(tmp_path, log)
    clicks, ads = study[CLICK_MODEL], by_ad(study).join(truth, on=AD, suffix="_true")
    assert (clicks.name, clicks.warnings) == (users, [])
    assert clicks.held_out.keys() == {"position", "cascade", "position only"}
    assert clicks.test.log_likelihood > clicks.held_out["position only"].log_likelihood
    assert clicks.test.pages == pytest.approx(10_000, rel=0.03)
    assert clicks.has_continuation
    for name in ("ctr", "abandonment") if users == "cascade" else ("ctr",):
        assert ((ads[name] - ads[f"{name}_true"]) / ads[f"{name}_se"]).abs().max() < 4
    if users == "position":
        errors = np.abs(clicks.position_effects - 0.7 ** np.arange(4))
        assert (errors <= 3 * np.array(clicks.position_effects_se)).all()


@pytest.mark.slow
@pytest.mark.parametrize("users", ["position", "cascade"])
def test_row_order_and_shard_size_change_nothing(tmp_path, monkeypatch, users):
    log = small(users).with_columns(
        weight=0.3 + pl.col("auction_id").hash() % 7, size=pl.col("quality") * 3
    )
    config = '[clicks]\nfeatures = ["size"]\n'
    one = model_of(tmp_path / "one", log, config)
    monkeypatch.setattr(spill, "_MOST_HELD_BYTES", 0)
    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    other = model_of(tmp_path / "other", shuffled, config, shard_rows=2500)

    assert_frame_equal(one.table, other.table, rel_tol=1e-9, abs_tol=1e-12)
    assert one.position_effects == pytest.approx(other.position_effects, rel=1e-9)
    for name, score in one.held_out.items():
        assert vars(score) == pytest.approx(vars(other.held_out[name]), rel=1e-9)
    for part, stored in one.fits.items():
        assert stored.ads == pytest.approx(other.fits[part].ads, rel=1e-9)
    draws = [next(c.fits["holdout"].fit().draws(1, np.random.default_rng(0))) for c in (one, other)]
    assert draws[0].ads == pytest.approx(draws[1].ads, rel=1e-9)


def test_a_stored_model_gives_the_same_users_and_draws(tmp_path):
    study = clicked(tmp_path, small("cascade"))
    made, read = study[CLICK_MODEL], Study(study.settings, study.store)[CLICK_MODEL]
    sample = study[CATALOGUE].sample
    assert (made.users(sample, 4).continuation == read.users(sample, 4).continuation).all()
    draws = [next(c.fits["all"].fit().draws(1, np.random.default_rng(0))) for c in (made, read)]
    assert (draws[0].ads == draws[1].ads).all()


@pytest.mark.parametrize("trial_pages", [300_000, 1000])
def test_samples_that_must_be_apart_share_no_page(tmp_path, monkeypatch, trial_pages):
    monkeypatch.setattr(pages, "_TRIAL_PAGES", trial_pages)
    study = ingested(tmp_path, simulate()[0])
    log = study.run(CATALOGUE)
    pooling = Pooling.none(describe_ads(log.table, by_position=False))
    split = pages.SplitPages.write(log.batches(study), log, pooling, tmp_path, 0.0, Signals())

    def rows(sample):
        """No two rows have the same quality, so it serves as their name."""
        return set(np.concatenate(list(split[sample].map(lambda shard: shard.variation))))

    assert rows("selection") | rows("holdout") == rows("all")
    assert not rows("selection") & rows("holdout")
    assert not rows("train") & rows("held out")
    share = min(1, trial_pages / log.auctions)
    assert len(rows("held out")) == pytest.approx(0.2 * share * len(rows("all")), rel=0.2)


def test_a_page_that_stands_for_many_is_one_page_of_evidence(tmp_path):
    log = small()
    sampled = log.with_columns(weight=10.0 ** pl.col("keyword").rank("dense"))
    plain, weighted = (model_of(tmp_path / n, x, POSITION) for n, x in [("a", log), ("b", sampled)])
    assert_frame_equal(plain.table, weighted.table, rel_tol=1e-3)


@pytest.mark.slow
def test_weights_undo_the_sampling_of_pages_with_no_click(tmp_path):
    log, has_click = market()[0], pl.col("clicked").any().over("auction_id")
    log = log.with_columns(fifth=pl.col("auction_id").str.tail(1).cast(int) % 5)
    weight = pl.when(has_click).then(1.0).otherwise(5.0)
    # Every page is in one of the five samples, so their luck cancels and only a bias would be left.
    samples = (log.filter(has_click | (pl.col("fifth") == n)) for n in range(5))
    whole, *sampled = (
        model_of(tmp_path / str(n), rows, POSITION).table["ctr"].mean()
        for n, rows in enumerate([log, *(rows.with_columns(weight=weight) for rows in samples)])
    )
    assert np.mean(sampled) == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize("colours", [("red", "grey"), (9.0, 0.0)])
def test_a_named_feature_sets_the_prior_of_ads_never_shown(tmp_path, colours):
    log = simulate(auctions=12_000, keywords=20, ads_per_keyword=(9, 9), participation=1.0)[0]
    bright = pl.col("ad_id").str.contains("[02468]$")
    log = log.with_columns(
        colour=pl.when(bright).then(pl.lit(colours[0])).otherwise(pl.lit(colours[1]))
    )
    log = with_clicks(log, pl.when(bright).then(0.3).otherwise(0.05))
    ads = by_ad(clicked(tmp_path, log, POSITION + 'features = ["colour"]\n')).filter(impressions=0)
    assert ads.filter(bright)["ctr"].mean() == pytest.approx(0.3, rel=0.2)
    assert ads.filter(~bright)["ctr"].mean() == pytest.approx(0.05, rel=0.2)


def test_given_position_effects_are_kept(tmp_path):
    effects = [1.0, 0.7, 0.49, 0.343]
    clicks = model_of(tmp_path, small(), f"[clicks]\nposition_effects = {effects}\n")
    assert (clicks.name, clicks.position_effects) == ("position", effects)
    assert clicks.position_effects_se is None


def test_slots_below_the_log_are_extrapolated_with_growing_errors(tmp_path):
    clicks = model_of(tmp_path, small(), POSITION, slots=6)
    effects, errors = np.array(clicks.position_effects), np.array(clicks.position_effects_se)
    assert effects[4:] / effects[3:5] == pytest.approx([effects[3] / effects[2]] * 2)
    assert (np.diff((errors / effects)[3:]) > 0).all()


@pytest.mark.parametrize("auctions", [1, 5])
def test_a_tiny_log_is_fitted_and_called_rough(tmp_path, auctions):
    log = small().filter(pl.col("auction_id").rank("dense") <= auctions)
    clicks = model_of(tmp_path, log.with_columns(clicked=pl.col("position") == 1))
    assert clicks.table["ctr"].is_between(0, 1, closed="none").all()
    assert warned(clicks, f"Clicks in the log: only {auctions}.")


def test_a_log_with_no_click_says_what_to_supply(tmp_path):
    log = small().with_columns(clicked=False)
    with pytest.raises(InputError, match=r"no clicks.*position_effects"):
        model_of(tmp_path / "bare", log)
    clicks = model_of(tmp_path / "told", log, "[clicks]\nposition_effects = [1.0, 0.7, 0.5, 0.3]\n")
    assert not clicks.fitted
    assert warned(clicks, "no click model is fitted")


def test_a_fit_that_did_not_converge_warns(tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "_STEPS", 0)
    clicks = model_of(tmp_path, small(), POSITION)
    assert not clicks.converged
    assert warned(clicks, "did not converge")


@pytest.mark.parametrize("dropped", [[], ["position", "price"]])
def test_ads_that_never_move_warn(tmp_path, dropped):
    log = simulate(participation=1.0, turnover=0.0, variation=0.0)[0].drop(dropped)
    clicks = model_of(tmp_path, log, POSITION)
    assert not clicks.identified
    assert warned(clicks, "position effects are not identified")


def test_rising_effects_warn_and_so_does_a_model_that_misses_them(tmp_path):
    log = with_clicks(market()[0], pl.when(pl.col("position") == 3).then(0.4).otherwise(0.1))
    position = model_of(tmp_path / "position", log, POSITION)
    assert position.position_effects == pytest.approx([1, 1, 4, 1], rel=0.15)
    assert warned(position, "Position effects rise")
    assert not warned(position, "in the wrong position")
    assert warned(model_of(tmp_path / "cascade", log, CASCADE), "in the wrong position")


@pytest.mark.parametrize("config", [POSITION, CASCADE])
def test_gaps_in_positions_warn(tmp_path, config):
    log = small()
    gapped = log.filter(position=3)["auction_id"].head(100).implode()
    log = log.remove(pl.col("auction_id").is_in(gapped), position=2)
    assert warned(model_of(tmp_path, log, config), "gaps in their positions: 100.")


def test_an_unused_continuation_column_warns(tmp_path):
    log = small().with_columns(continuation=0.7)
    assert warned(model_of(tmp_path, log, POSITION), "continuation column is not used")


def test_a_day_with_no_click_is_left_out(tmp_path):
    log, day = market()[0], pl.col("timestamp").dt.day()
    lost = model_of(tmp_path / "a", log.with_columns(pl.col("clicked") & (day != 10)), POSITION)
    whole = model_of(tmp_path / "b", log, POSITION)
    assert warned(lost, "leaves out 2026-01-10")
    assert lost.table["ctr"].mean() == pytest.approx(whole.table["ctr"].mean(), rel=0.1)


def test_missing_positions_are_replayed_if_the_clicks_agree(tmp_path):
    log = small()
    bare = log.drop("position", "price")
    logged, replayed = (model_of(tmp_path / n, x, POSITION) for n, x in [("a", log), ("b", bare)])
    assert_frame_equal(logged.table, replayed.table)
    assert warned(replayed, "takes positions from the replayed rule")
    with pytest.raises(InputError, match="clicks are on ads that the rule would not show"):
        model_of(tmp_path / "c", bare, slots=1)
