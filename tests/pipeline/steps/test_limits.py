"""The limits on a recommendation, and headroom."""

import numpy as np
import polars as pl
import pytest

from pipeline.evaluation.policies.limits import recommendable
from pipeline.fits.fitted_market import Counterfactual
from pipeline.report.advice import headroom
from pipeline.steps.order import FRONTIER, IMPACT, POLICIES, RECOMMENDATION, REPLAYS
from tests.pipeline.steps.test_decision import FIXED, duels, recommended
from tests.pipeline.studies import run_up_to, studied

NO_LIMITS = "max_clicks_loss = 1\nmax_welfare_loss = 1\n"


def test_a_limit_holds_at_the_cautious_end_of_its_interval(tmp_path):
    # A reserve r loses a share r / 10 of clicks, and the interval is about 1 point wide.
    log = duels(np.random.default_rng(0).permutation(np.linspace(0.02, 10, 8000)), 0.01)
    config = FIXED + "[auction]\nreserve_price = 0\n[[policies]]\nreserve_price = [0.3, 0.485]"
    study = run_up_to(RECOMMENDATION, tmp_path, log, config)
    near = study.run(FRONTIER).table.row(2, named=True)
    assert near["clicks_lift_low"] < -0.05 < near["clicks_lift"]
    assert study[RECOMMENDATION].candidate.rule.reserve_price == 0.3


@pytest.mark.parametrize(("keys", "reserve"), [("", 0.9), ("max_launch_revenue_loss = 1\n", 4)])
def test_a_loss_on_launch_day_is_limited_whatever_comes_later(tmp_path, keys, reserve):
    log = duels(np.ones(2000)).with_columns(value=pl.when(ad_id=0).then(5).otherwise(0.2))
    config = f"[study]\nbidders = ['fixed', 'equilibrium']\n{NO_LIMITS}{keys}"
    answer = recommended(tmp_path, log, config + "[[policies]]\nreserve_price = [0.9, 4]")
    assert (answer.change, answer.candidate.rule.reserve_price) == (True, reserve)


@pytest.mark.parametrize(("keys", "reserve"), [("", 0.5), ("max_price_rise = 0.25\n", 0.24)])
def test_one_advertiser_s_price_rise_can_be_limited(tmp_path, keys, reserve):
    # One in 20 auctions is won by an advertiser who pays 0.2. The rest pay 0.6, whatever the rule.
    is_small = np.arange(4000) % 20 == 0
    log = duels(np.ones(4000), np.where(is_small, 0.2, 0.6)).with_columns(
        ad_id=pl.col("ad_id") + 2 * np.repeat(is_small, 2)
    )
    config = f"{FIXED}min_revenue_gain = 0\n{keys}[[policies]]\nreserve_price = [0.24, 0.5]"
    assert recommended(tmp_path, log, config).candidate.rule.reserve_price == reserve


def misjudged(ads, auctions):
    """One slot. The logged quality has nothing to do with the true click chances."""
    rng = np.random.default_rng(0)
    chance, first = rng.uniform(0.2, 0.4, ads), rng.integers(0, ads, auctions)
    ad = np.column_stack([first, (first + rng.integers(1, ads, auctions)) % ads]).ravel()
    log = duels(rng.uniform(0.5, 1.5, auctions), 1.0)
    score = pl.col("bid") * pl.col("quality")
    is_shown = score == score.max().over("auction_id")
    return log.with_columns(ad_id=ad, quality=rng.uniform(0.05, 0.9, len(ad))).with_columns(
        position=pl.when(is_shown).then(1),
        clicked=is_shown & pl.Series(rng.random(len(ad)) < chance[ad]),
    )


def test_the_study_s_own_fit_is_only_headroom_unless_it_is_named(tmp_path):
    log = misjudged(10, 4000)
    results = studied(tmp_path, log, FIXED)
    assert headroom(results) > 0.1
    assert results.frontier.table.filter(
        recommendable(results.settings), quality="fitted"
    ).is_empty()
    named = recommended(tmp_path / "named", log, FIXED + "[[policies]]\nquality = 'fitted'")
    assert (named.change, named.candidate.rule.quality) == (True, "fitted")


def test_each_half_ranks_by_the_other_half_s_fit(tmp_path):
    config = FIXED + "[[policies]]\nquality = 'fitted'"
    study = run_up_to(REPLAYS, tmp_path, misjudged(40, 4000), config)
    whole, counterfactual = study.decision.evaluator, Counterfactual(study[POLICIES].rules[1])
    selection, holdout = (
        whole.half(part).market.replay_batch(whole.log.sample) for part in ("selection", "holdout")
    )
    for scoring, other in ((selection, holdout), (holdout, selection)):
        [own], [others] = scoring.parts, other.parts
        assert not np.allclose(own.users.ctr, others.users.ctr)
        score = (own.auctions.bid * others.users.ctr).reshape(-1, 2)
        shown = scoring.outcome(counterfactual).position.reshape(-1, 2)
        assert (shown.argmax(1) == score.argmax(1)).all()


def test_the_intervals_of_slices_cover_their_true_lifts(tmp_path):
    log = duels(np.random.default_rng(0).uniform(0.02, 10.02, 40_000), 0.01).with_columns(
        keyword=(pl.col("auction_id") % 200).cast(pl.String)
    )
    config = f"{FIXED}{NO_LIMITS}[[policies]]\nreserve_price = 3.02"
    rows = run_up_to(IMPACT, tmp_path, log, config)[IMPACT].table.filter(slice="keyword")
    covers = (rows["clicks_lift_low"] < -0.3) & (rows["clicks_lift_high"] > -0.3)
    assert (covers.count(), covers.mean()) == (200, pytest.approx(0.95, abs=0.04))
