"""Which policies a log can speak for."""

import polars as pl
import pytest

from pipeline.config.policy_spec import PolicySpec
from pipeline.evaluation.policies.support import has_other_keys
from pipeline.steps.order import POLICIES
from replay import Policy
from tests.pipeline.studies import run_up_to, simulate

EFFECTS = "[clicks]\nposition_effects = [1.0, 0.7, 0.49, 0.34, 0.2]\n"
FOUR_SLOTS = "[auction]\nslots = 4\n"


def supported(folder, log, config):
    return run_up_to(POLICIES, folder, log, config)[POLICIES].table["supported"].to_list()[1:]


@pytest.fixture(scope="module")
def log():
    return simulate(ads_per_keyword=(12, 12), days=2)[0]


@pytest.mark.parametrize("dropped", [[], ["position"]])
def test_a_stray_loser_does_not_stand_for_the_rest(tmp_path, log, dropped):
    shown = pl.col("position").fill_null(0) > 0
    config = FOUR_SLOTS + EFFECTS + "[[policies]]\nexponent = 0\n"
    winners = pl.concat([log.filter(shown), log.filter(~shown)[0]])
    for name, rows, expected in (("all", log, True), ("winners", winners, False)):
        rows = rows.drop("price", "clicked", *dropped)
        assert supported(tmp_path / name, rows, config) == [expected]


def test_a_further_slot_needs_its_effect_and_its_candidates(tmp_path, log):
    more = FOUR_SLOTS + "[[policies]]\nslots = [3, 5]\n"
    assert supported(tmp_path / "fitted", log, more) == [True, False]
    assert supported(tmp_path / "given", log, EFFECTS + more) == [True, True]
    score = pl.col("bid") * pl.col("quality")
    top = log.filter(score.rank("ordinal", descending=True).over("auction_id") <= 5)
    config = "[input]\ntop_candidates = 5\n" + EFFECTS + more
    assert supported(tmp_path / "cut", top, config) == [True, False]


def test_an_advertisers_second_ads_are_no_record_of_bids_under_the_reserve_score(tmp_path, log):
    log = log.filter(pl.col("bid") * pl.col("quality") >= 0.05).drop("position", "price", "clicked")
    log = log.with_columns(advertiser_id=pl.col("ad_id").str.tail(1).cast(int) % 7)
    rule = FOUR_SLOTS + "reserve_score = 0.05\none_per_advertiser = true\n"
    config = rule + EFFECTS + "[[policies]]\nreserve_score = [0.0, 0.1]\n"
    assert supported(tmp_path, log, config) == [False, True]


def test_a_lower_reserve_needs_the_bids_under_the_logged_one(tmp_path):
    log, _ = simulate(rule=Policy(slots=4, reserve_price=0.8))
    config = "[[policies]]\nreserve_price = [0.4, 1.0]\n"
    assert supported(tmp_path / "kept", log, config) == [True, True]
    assert supported(tmp_path / "cut", log.filter(pl.col("bid") >= 0.8), config) == [False, True]


def test_bids_from_before_a_reserve_rose_do_not_support_lowering_it(tmp_path):
    early, late = (simulate(rule=Policy(slots=4, reserve_price=r), days=2)[0] for r in (0.1, 0.8))
    is_late = pl.col("timestamp").dt.date() == pl.col("timestamp").dt.date().max()
    early, late = early.filter(~is_late), late.filter(is_late)
    config = "[[policies]]\nreserve_price = [0.4, 1.0]\n"
    assert supported(tmp_path / "kept", pl.concat([early, late]), config) == [True, True]
    dropped = pl.concat([early, late.filter(pl.col("bid") >= 0.8)])
    assert supported(tmp_path / "dropped", dropped, config) == [False, True]


def test_a_new_policy_key_is_taken_to_reorder_ads():
    class Boosted(PolicySpec, frozen=True):
        boost: float = 0.0

    logged = Boosted(slots=2)
    assert has_other_keys(logged.changed(boost=1.0), logged)
    assert not has_other_keys(logged.changed(pricing="vcg", exponent=0.5), logged)
