import subprocess
import sys

import polars as pl
import pytest

from tests.pipeline.studies import NO_PICTURES, TWO_SLOTS, WORKED, contents, save, simulate, summary

FRONTIER = """policy ranker pricing exponent reserve_price reserve_score bidders revenue clicks
impressions welfare revenue_lift revenue_lift_low revenue_lift_high clicks_lift clicks_lift_low
clicks_lift_high welfare_lift welfare_lift_low welfare_lift_high pareto supported"""
ADS = """keyword ad_id impressions clicks bid ctr ctr_se abandonment abandonment_se value_low
value_high value"""


@pytest.fixture
def worked(tmp_path):
    log, config = (
        save(WORKED, tmp_path / "log.csv"),
        save(TWO_SLOTS + NO_PICTURES + "[[policies]]\nexponent = 0\n", tmp_path / "config.toml"),
    )
    return "run", log, "--config", config, "--out", tmp_path / "out"


@pytest.mark.slow
def test_a_simulated_market_gives_the_promised_output(cli, tmp_path):
    assert cli("simulate", "--auctions", 4000, "--keywords", 5, "--out", tmp_path).status == 0
    out = tmp_path / "out"
    done = cli("run", tmp_path / "auctions", "--clicks", tmp_path / "clicks", "--out", out)
    assert done.status == 0
    assert "Simulated data" in done.out
    assert done.out.endswith(f"Report: {out / 'report.html'}\n")
    for name, columns in {"frontier": FRONTIER, "ads": ADS}.items():
        table = pl.read_parquet(out / f"{name}.parquet")
        assert set(columns.split()) <= set(table.columns)
        assert pl.read_csv(out / f"{name}.csv", schema=table.schema).equals(table)

    facts = summary(out)
    assert (facts["format_version"], facts["auctions"]) == (1, 4000)
    rule = {"slots": 4, "ranker": "score", "exponent": 1, "reserve_price": 0.1, "reserve_score": 0}
    assert rule.items() <= facts["logged_rule"].items()
    assert min(facts["fidelity"]["position_match"], facts["fidelity"]["price_match"]) > 0.999
    assert facts["click_model"]["test"]["log_likelihood"] < 0
    for name, keys in {"value": "mu sigma", "relevance": "a b", "copula": "spearman"}.items():
        assert set(keys.split()) <= facts["distributions"][name].keys()
    assert {"inputs", "config", "version", "seed"} <= facts["provenance"].keys()


def test_the_same_seed_gives_the_same_market(cli, tmp_path):
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        cli("simulate", "--auctions", 300, "--seed", seed, "--out", tmp_path / name)
    a, b, c = (pl.read_parquet(tmp_path / name / "auctions") for name in "abc")
    assert a.equals(b)
    assert not a.equals(c)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (WORKED.replace("bid", "offer"), "no column 'bid'"),
        (WORKED.replace("10", "-10"), "negative"),
        ("", "empty"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_output_whole(cli, tmp_path, worked, log, cause):
    assert cli(*worked).status == 0
    before = contents(tmp_path / "out")
    save(log, tmp_path / "log.csv")
    failed = cli(*worked)
    assert failed.status == 2
    assert cause in failed.err
    assert contents(tmp_path / "out") == before


def test_a_table_that_a_new_run_does_not_make_is_removed(cli, tmp_path, worked):
    cli(*worked)
    assert (tmp_path / "out" / "paths.csv").exists()
    save(TWO_SLOTS + NO_PICTURES + "[study]\nbidders = 'fixed'", tmp_path / "config.toml")
    assert cli(*worked).status == 0
    assert not (tmp_path / "out" / "paths.csv").exists()


def test_a_file_that_is_not_ours_is_not_replaced(cli, tmp_path, worked):
    theirs = save("mine", tmp_path / "out" / "ads.csv")
    assert cli(*worked).status == 2
    assert theirs.read_text() == "mine"


def test_output_inside_the_log_folder_is_not_read_back(cli, tmp_path, worked):
    for _ in range(2):
        assert cli("run", tmp_path, *worked[2:]).status == 0
    assert summary(tmp_path / "out")["rows"] == 3


@pytest.mark.slow
def test_fit_clicks_needs_no_bids_and_spares_a_whole_study(cli, tmp_path, worked):
    pages = save(simulate()[0].drop("bid", "price"), tmp_path / "pages.parquet")
    assert cli("fit-clicks", pages, "--model", "cascade", "--out", tmp_path / "fit").status == 0
    assert summary(tmp_path / "fit")["click_model"]["name"] == "cascade"
    assert pl.read_parquet(tmp_path / "fit" / "ads.parquet")["abandonment"].is_between(0, 1).all()
    cli(*worked)
    assert "whole study" in cli("fit-clicks", pages, "--out", tmp_path / "out").err


def test_help_loads_no_heavy_library():
    probe = "import sys, pipeline.cli; print({'numpy', 'polars', 'dagster'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "set()\n"
