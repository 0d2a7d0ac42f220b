from datetime import timedelta

import polars as pl
import pytest

from replay import Policy
from tests.pipeline.plain_autobidders import Autobidders
from tests.pipeline.studies import save, simulate

pytestmark = pytest.mark.slow

CONFIG = "[study]\nbidders = 'fixed'\n"


@pytest.fixture(scope="module")
def log():
    """The same ads and bids under two rules."""
    control, _ = simulate(auctions=30_000)
    treated, _ = simulate(
        auctions=30_001, rule=Policy(slots=4, ranker="anchored", exponent=0.5, reserve_price=0.6)
    )
    treated = treated.with_columns(pl.col("auction_id") + "b", arm=pl.lit("B"))
    later = treated.with_columns(pl.col("timestamp") + timedelta(3))
    return pl.concat([control.with_columns(arm=pl.lit("A")), later], how="diagonal")


@pytest.mark.parametrize(
    "split", [("--experiment", "arm", "--treatment", "B"), ("--change", "2026-01-12")]
)
def test_the_prediction_agrees_with_what_happened(cli, tmp_path, log, split):
    path, config = save(log, tmp_path / "log.parquet"), save(CONFIG, tmp_path / "config.toml")
    done = cli("backtest", path, *split, "--config", config, "--out", tmp_path / "out")
    assert done.status == 0
    assert "Treatment: anchored ranking with exponent 0.5 and reserve price 0.6" in done.out

    table = pl.read_csv(tmp_path / "out" / "backtest.csv")
    earned = (
        log.group_by("arm")
        .agg((pl.col("price") * pl.col("clicked")).sum() / pl.col("auction_id").n_unique())
        .sort("arm")["price"]
    )
    observed, predicted = table.filter(metric="revenue").to_dicts()
    assert observed["lift"] == pytest.approx(earned[1] / earned[0] - 1)
    assert 0 < observed["lift_low"] < predicted["lift"] < observed["lift_high"]
    assert table["agrees"].all()


def test_a_wrong_idea_of_the_treatment_is_caught(cli, tmp_path, log):
    config = save(CONFIG + "[[policies]]\nreserve_price = 3", tmp_path / "config.toml")
    done = cli(
        "backtest",
        save(log, tmp_path / "log.parquet"),
        "--change",
        "2026-01-12",
        "--config",
        config,
        "--out",
        tmp_path / "out",
    )
    assert done.out.count("differs") == 2


@pytest.mark.parametrize(
    ("split", "message"),
    [
        ((), "either --experiment or --change"),
        (("--experiment", "arm"), "values such as 'A'"),
        (("--experiment", "group"), "no column 'group'"),
        (("--experiment", "position", "--treatment", "1"), "several values"),
        (("--change", "2020-01-01"), "no auction in the control"),
    ],
)
def test_a_bad_split_is_refused(cli, tmp_path, log, split, message):
    done = cli(
        "backtest", save(log.head(500), tmp_path / "log.parquet"), *split, "--out", tmp_path / "out"
    )
    assert done.status == 2
    assert message in done.err


def backtested(cli, folder, log, config=CONFIG):
    path, config = save(log, folder / "log.parquet"), save(config, folder / "config.toml")
    split = "--experiment", "arm", "--treatment", "B"
    return cli("backtest", path, *split, "--config", config, "--out", folder / "out")


def test_clicks_on_ads_that_were_not_shown_are_not_observed(cli, tmp_path, log):
    log = log.filter(pl.col("auction_id").str.contains("0b?$"))
    stray = (pl.col("arm") == "B") & (pl.col("position").fill_null(0) == 0)
    stray &= pl.int_range(pl.len()) % 30 == 0
    done = backtested(cli, tmp_path, log.with_columns(pl.col("clicked") | stray))
    assert "In the treatment: " in done.out + done.err
    rate = log.group_by("arm").agg(pl.col("clicked").sum() / pl.col("auction_id").n_unique())
    before, after = rate.sort("arm")["clicked"]
    table = pl.read_csv(tmp_path / "out" / "backtest.csv").filter(metric="clicks")
    assert table["lift"][0] == pytest.approx(after / before - 1)


def test_what_would_give_a_wrong_lift_is_refused(cli, tmp_path, log):
    log = log.filter(pl.col("auction_id").str.contains("0b?$"))
    priced = (pl.col("arm") == "A") | (pl.col("position") > 1)
    done = backtested(cli, tmp_path, log.with_columns(pl.when(priced).then("price")))
    assert (done.status, "of clicks have no price" in done.err) == (2, True)
    done = backtested(cli, tmp_path, log, CONFIG + "budgets = 'budgets.csv'")
    assert (done.status, "Remove study.budgets" in done.err) == (2, True)


@pytest.mark.parametrize(
    ("kind", "keys", "verdict"),
    [
        ("manual", {"ranker": "anchored", "reserve_price": 1.0}, "The manual world fits"),
        # With one slot, both kinds of bidder go up to their max_bid.
        ("budget", {"slots": 1}, "Cannot tell which world it is: manual and budget fit"),
        ("target", {"reserve_price": 0.11}, "Cannot tell which world fits: the change is"),
    ],
)
def test_a_past_change_says_which_world_it_is(cli, tmp_path, kind, keys, verdict):
    market = Autobidders(kind, auctions=20_000, days=2, campaign_count=40, keywords=30)
    later = market.log(**keys).with_columns(
        pl.col("auction_id") + market.auctions, pl.col("timestamp") + timedelta(2)
    )
    path = save(pl.concat([market.log(), later]), tmp_path / "log.parquet")
    config = save("[study]\nbidders = ['fixed', 'adaptive']", tmp_path / "config.toml")
    out = tmp_path / "out"
    done = cli("backtest", path, "--change", "2026-01-07", "--config", config, "--out", out)
    assert verdict in " ".join(done.out.split())
    worlds = pl.read_csv(out / "backtest.csv").filter(metric="revenue").drop_nulls("world")
    assert worlds["world"].to_list() == ["manual", "target_cpa", "budget"]
    assert worlds.select(pl.col("lift").is_between("lift_min", "lift_max").all()).item()


def test_an_experiment_is_not_held_to_budgets_that_both_arms_spend(cli, tmp_path):
    market = Autobidders("budget", auctions=4000, days=2, campaign_count=20, keywords=10)
    arm = pl.when(pl.col("auction_id") % 2 == 0).then(pl.lit("A")).otherwise(pl.lit("B"))
    log, table = market.log().with_columns(arm=arm), market.campaigns()
    config = "[[policies]]\nreserve_price = 1\n[study]\nbidders = 'adaptive'\ncampaigns = 'c.csv'"
    said, tables = [], []
    for name, its in (("with", table), ("without", table.drop("budget"))):
        save(its, tmp_path / name / "c.csv")
        done = backtested(cli, tmp_path / name, log, config)
        said.append("budgets are for both arms" in done.out + done.err)
        tables.append(pl.read_csv(tmp_path / name / "out" / "backtest.csv"))
    assert said == [True, False]
    assert tables[0].equals(tables[1])
