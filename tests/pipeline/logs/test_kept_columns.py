"""Kept columns are stored typed, and new columns are read only where they are named."""

from datetime import UTC, datetime

import polars as pl
import pytest

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.steps.order import POLICIES, REPLAYS
from pipeline.steps.study import Study
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.studies import catalogued, ingested, run_steps_of, run_up_to, stored_rows

KEEP = "[input]\nkeep = ['margin', 'code', 'listed']\n"
BY_MARGIN = "[study]\nbidders = 'fixed'\n[[policies]]\nquality = 'margin'\n"
LISTED = datetime(2026, 1, 31, tzinfo=UTC)
TYPED = pl.DataFrame(
    {
        "auction_id": 1,
        "ad_id": [*"abcde"],
        "bid": [9.5, 8, 7, 3, 2],
        "margin": [0.0, -1.5, None, 0.25, 0.5],
        "code": ["007", "1.10", "x", None, "7"],
        "listed": LISTED,
    }
)
EUROPEAN = """auction_id;ad_id;bid;margin;code;listed
1;a;9,5;0;007;31.01.2026
1;b;8;-1,5;1.10;31.01.2026
1;c;7;;x;31.01.2026
1;d;3;0,25;;31.01.2026
1;e;2;0,5;7;31.01.2026
"""


@pytest.mark.parametrize(
    "log", [TYPED, TYPED.write_csv(), EUROPEAN], ids=["typed", "CSV", "commas"]
)
def test_a_kept_cell_is_stored_as_its_text_and_as_any_number_or_time(tmp_path, log):
    rows = stored_rows(ingested(tmp_path, log, KEEP))
    assert rows["number:margin"].to_list() == TYPED["margin"].to_list()
    assert rows["extra:code"].to_list() == TYPED["code"].to_list()
    assert rows["time:listed"].to_list() == [LISTED] * 5
    assert rows["time:margin"].count() == rows["number:listed"].count() == 0


def test_rows_with_no_kept_quality_above_zero_sit_out_only_the_policy_that_ranks_by_it(tmp_path):
    study = run_up_to(REPLAYS, tmp_path, TYPED, KEEP + BY_MARGIN)
    assert study[REPLAYS].table["revenue"].to_list() == pytest.approx([8, 3 * 0.25 / 0.5])
    assert "empty or not above 0: about 60.0%" in study[POLICIES].warnings[0]


def test_a_pass_loads_only_the_kept_columns_that_the_config_names(tmp_path):
    study = run_up_to(REPLAYS, tmp_path, TYPED, KEEP + BY_MARGIN)
    [columns] = study.decision.evaluator.batches().map(lambda batch: batch.rows.columns)
    assert [name for name in columns if ":" in name] == ["number:margin"]


def test_an_archived_day_can_be_ranked_by_a_column_that_was_only_kept(tmp_path):
    feed = Feed(tmp_path, "keep = ['margin']")
    rows = auctions([1], "2026-03-01").drop("position")
    feed.put("logs/1.csv", rows.with_columns(margin=pl.Series([0.25, 0.5])))
    feed.refresh()
    feed.archive("logs/1.csv")
    feed.configure(f"keep = ['margin']\n{BY_MARGIN}")
    feed.refresh()
    study = run_steps_of(Study(feed.days.settings, feed.store), REPLAYS.lineage())
    assert study[REPLAYS].table["revenue"].to_list() == [1, 0.5]


def test_a_column_with_the_name_of_a_new_one_is_an_extra_until_columns_names_it(tmp_path):
    log = TYPED.with_columns(score=pl.lit("high"), slots=pl.lit("some"), capped=pl.lit("maybe"))
    rows = stored_rows(ingested(tmp_path, log, "[input]\nkeep = ['score']"))
    assert (len(rows), rows["extra:score"][0], rows["score"].count()) == (5, "high", 0)


SAMPLED = "auction_id,ad_id,bid,sample_rate\n1,a,1,0.01\n2,a,1,1\n"


def test_a_sample_rate_is_the_inverse_of_a_weight(tmp_path):
    [advice] = catalogued(tmp_path, SAMPLED).assumptions
    remedy = 'sample_rate = "sample_rate"'
    assert remedy in advice
    rows = stored_rows(ingested(tmp_path, SAMPLED, f"[columns]\n{remedy}"))
    assert rows["weight"].to_list() == [100, 1]
    assert (
        remedy in catalogued(tmp_path, SAMPLED, "[columns]\nweight = 'sample_rate'").assumptions[0]
    )


def test_a_sample_rate_beside_a_weight_or_above_one_is_refused(tmp_path):
    with pytest.raises(InputError, match="Name only one"):
        Settings().replaced(columns={"weight": "a", "sample_rate": "b"})
    config = "[columns]\nsample_rate = 'margin'"
    with pytest.raises(InputError, match="is its inverse"):
        ingested(tmp_path, "auction_id,ad_id,bid,weight,margin\n1,a,1,1,1\n", config)
    with pytest.raises(InputError, match="a chance above 0 and at most 1"):
        ingested(tmp_path, TYPED, config)
