import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.errors import InputError
from pipeline.steps.order import CATALOGUE, LOGGED_RULE
from pipeline.steps.study import Study
from tests.pipeline.studies import (
    TWO_SLOTS,
    WORKED,
    assert_same_numbers,
    ingested,
    save,
    simulate,
    stored_rows,
    studied,
)

SQUASH = '[[policies]]\nname = "squash"\nexponent = [0.0, 0.5]\n'


GRID = "[[policies]]\nexponent = [0.5, 0.75, 1]\nreserve_price = [0.1, 0.3]\n"


def fixed(found):
    return found.frontier.table.filter(bidders="fixed")


def test_worked_case_through_the_whole_study(tmp_path):
    policies = "[[policies]]\nexponent = 0\n[[policies]]\nranker = 'anchored'\nreserve_price = 1\n"
    found = studied(tmp_path, WORKED, TWO_SLOTS + "[auction]\nreserve_price = 0\n" + policies)
    prices = np.array([[4.8, 1.95], [2.4, 1.3], [3.8, 1.45]])
    assert fixed(found)["revenue"].to_numpy() == pytest.approx(prices @ [0.1, 0.2 * 0.5])
    assert (found.rule.position_match, found.rule.price_match) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("users", ["position", "cascade"])
def test_row_order_files_and_shard_size_change_no_number(tmp_path, users):
    log, _ = simulate(users=users, auctions=1500)
    for part, rows in enumerate(log.sample(fraction=1, shuffle=True, seed=1).iter_slices(2500)):
        save(rows, tmp_path / "parts" / f"{part}.{'csv' if part % 2 else 'parquet'}")
    assert_same_numbers(
        studied(tmp_path / "whole", log, GRID),
        studied(tmp_path / "cut", tmp_path / "parts", GRID, shard_rows=2500),
    )


def test_a_click_log_gives_what_a_clicked_column_gives(tmp_path):
    log, _ = simulate()
    clicks = log.filter("clicked").select("auction_id", "ad_id")
    assert_frame_equal(
        stored_rows(ingested(tmp_path / "column", log)),
        stored_rows(ingested(tmp_path / "log", log.drop("clicked"), clicks=clicks)),
    )


def test_ties_go_to_the_logged_position_then_the_smaller_id(tmp_path):
    log = "auction_id,ad_id,bid,value,position\n1,z,1,5,1\n1,b,1,3,0\n1,a,1,2,0\n"
    found = studied(tmp_path, log, "[auction]\nslots = 2\n" + TWO_SLOTS)
    assert fixed(found)["welfare"][0] == pytest.approx(5 + 0.5 * 2)


def test_weights_scale_the_totals(tmp_path):
    log = pl.read_csv(WORKED.encode()).with_columns(weight=3.0)
    assert fixed(studied(tmp_path, log, TWO_SLOTS))["revenue"][0] == pytest.approx(3 * 0.675)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dropped", "config", "said"),
    [
        (["clicked"], "[clicks]\nposition_effects = [1, 0.7, 0.5, 0.3]\n", "no clicks"),
        (["quality"], "", "no quality"),
        (["timestamp"], "", "no timestamps"),
        (["price"], "", "no prices"),
        (["position"], "[auction]\nslots = 4\n", "no positions"),
    ],
)
def test_a_log_without_a_column_says_what_was_left_out(tmp_path, dropped, config, said):
    found = studied(tmp_path, simulate()[0].drop(dropped), config + "[study]\nbidders = 'fixed'\n")
    assert any(said in warning for warning in found.warnings)
    assert len(fixed(found)) > 8
    assert fixed(found)["revenue_lift"].is_finite().all()


def test_several_slots_and_no_clicks_is_an_error_that_says_what_to_supply(tmp_path):
    with pytest.raises(InputError, match="position_effects"):
        studied(tmp_path, WORKED)


def test_a_known_continuation_makes_cascade_users(tmp_path):
    log = pl.read_csv(WORKED.encode()).with_columns(continuation=0.25)
    assert fixed(studied(tmp_path, log))["revenue"][0] == pytest.approx(0.48 + 0.25 * 0.39)


def test_a_wrong_rule_shows_in_fidelity(tmp_path):
    found = studied(tmp_path, simulate()[0], "[auction]\nexponent = 0\n" + SQUASH)
    assert found.rule.position_match < 0.8
    assert "with care" in found.recommendation.text


def test_a_result_from_other_settings_is_not_reused(tmp_path):
    study = ingested(tmp_path, WORKED, TWO_SLOTS)
    study.run(CATALOGUE)
    study.run(LOGGED_RULE)
    with pytest.raises(InputError, match="these days and settings"):
        Study(study.settings.changed("auction", exponent=0.5), study.store)[LOGGED_RULE]
