"""The table of campaigns, as people write it."""

from datetime import date

import polars as pl
import pytest

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.campaigns import read_campaigns
from pipeline.nightly.config_keys import changed_keys, config_digests
from replay.strategies.registry import STRATEGIES
from tests.pipeline.studies import save

HEADER = "campaign_id,strategy,target,day"


def read(folder, rows, header=HEADER, known="abc", strategies=(*STRATEGIES, "my_pacer")):
    path = str(save(f"{header}\n{rows}\n", folder / "c.csv"))
    return read_campaigns(path, pl.Series(list(known), dtype=pl.String), strategies)


def test_budgets_targets_and_days_are_read(tmp_path):
    rows = "a,tCPA,$12.50,,500\na,Target CPA,11,2026-01-31,\nb,tROAS,400%,,\nc,manual,0,,9"
    table, warnings = read(tmp_path, f"{rows}\nTotal,,,,509", f"{HEADER},budget")
    assert table.columns == ["campaign_id", "strategy", "day", "budget", "target"]
    assert table.rows() == [
        ("a", "target_cpa", None, 500, 12.5),
        ("a", "target_cpa", date(2026, 1, 31), None, 11),
        ("b", "target_roas", None, None, 4),
        ("c", "manual", None, 9, None),
    ]
    assert warnings == ["c.csv: rows of totals were passed over."]


@pytest.mark.parametrize(
    ("cells", "strategy"),
    [
        ("manual CPC,", "manual"),
        ("TARGET-ROAS,", "target_roas"),
        ("Maximize conversions,", "budget"),
        ("Maximise conversions,5", "target_cpa"),
        ("TARGET_SPEND,", "budget"),
        ("EnhancedCpc,", "manual"),
        ("Maximize conversion value (Target ROAS),400%", "target_roas"),
        ("My Pacer,3", "my_pacer"),
    ],
)
def test_usual_names_are_understood(tmp_path, cells, strategy):
    table, warnings = read(tmp_path, f"a,{cells},")
    assert (table["strategy"].to_list(), warnings) == ([strategy], [])


def test_a_users_own_name_comes_first_and_any_will_do_if_none_are_given(tmp_path):
    assert read(tmp_path, "a,Pacing,,", strategies=["budget", "pacing"])[0][0, 1] == "pacing"
    table, _ = read(tmp_path, "a,Other,,\nb,tCPA,,", strategies=None)
    assert table["strategy"].to_list() == ["Other", "target_cpa"]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("b,Target CAP,,", "unknown strategy 'Target CAP'. Did you mean 'target_cpa'"),
        ("b,zzz,,", "Choose from manual, .*my_pacer"),
        ("b,,,", "'strategy' is empty. Fill it"),
        ("b,tcpa,lots,", "'lots'. It must be a number above 0"),
        ("b,tcpa,-2,", "'-2', which is negative"),
        ("b,tcpa,0,", "'0'. It must be above 0"),
        ("b,tcpa,40%,", "'40%'. For target_cpa it is the cost"),
        ("b,troas,$4,", "Write it as 4 or 400%"),
        ("a,budget,,2026-01-02", "'a' is budget here, but manual in row 2. Give it one"),
        ("a,manual,,2026-01-01 09:00", "twice on 2026-01-01. Keep one row"),
    ],
)
def test_a_bad_row_is_named_with_its_remedy(tmp_path, row, words):
    with pytest.raises(InputError, match=rf"c\.csv, row 3: .*{words}"):
        read(tmp_path, f"a,manual,,2026-01-01\n{row}")


@pytest.mark.parametrize(
    ("row", "target", "words"),
    [
        ("b,fixed,3,", None, "c.csv, row 3: the strategy fixed has no target"),
        ("b,troas,400,", 400, "If it is a percentage, write 400%."),
        ("z,tcpa,3,", 3, "not in the log. The first is 'z' in row 3."),
    ],
)
def test_a_doubtful_row_gets_a_warning(tmp_path, row, target, words):
    table, [warning] = read(tmp_path, f"a,manual,,\n{row}")
    assert (table["target"][1], words in warning) == (target, True)


def test_a_budget_under_another_name_is_pointed_out(tmp_path):
    _, [warning] = read(tmp_path, "a,budget,5", "campaign_id,strategy,Daily budget")
    assert "'Daily budget' was not used. If they are the same, rename it to budget" in warning


def test_the_log_must_have_some_of_the_campaigns(tmp_path):
    with pytest.raises(InputError, match=r"c\.csv: no campaign_id .* 'z' in row 2.* has 'a'"):
        read(tmp_path, "z,manual,,")
    with pytest.raises(InputError, match=r"c\.csv .* the log has no campaign_id.*\[columns\]"):
        read(tmp_path, "a,manual,,", known="")


def test_a_changed_table_outdates_the_report_and_the_stored_results(tmp_path):
    path = save(f"{HEADER}\na,tcpa,5,\n", tmp_path / "c.csv")
    settings = Settings().changed("study", campaigns=str(path))
    digests, stamp = config_digests(settings), settings.fingerprint(["study"])
    save(f"{HEADER}\na,tcpa,6,\n", path)
    assert changed_keys(digests, config_digests(settings)) == ["study.campaigns"]
    assert settings.fingerprint(["study"]) != stamp
