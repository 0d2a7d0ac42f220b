"""Budgets as hard caps: where they stop, and the commands and settings that respect them."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from estimators.budget_caps import LoggedCharges
from pipeline.commands.explain import explain
from pipeline.commands.run import run_steps
from pipeline.config import load_settings
from pipeline.steps.order import REPLAYS
from tests.benchmarks.budgets import paced_market
from tests.pipeline.studies import run_up_to, save, studied

FIXED = "[report]\npictures = false\n[auction]\nslots = 1\n[study]\nbidders = 'fixed'\n"


def duels(high, low):
    """One slot that is always clicked, for which "big" outbids "small" once a second."""
    bids = np.column_stack(np.broadcast_arrays(high, low)).ravel()
    auction = pl.Series(np.arange(len(bids)) // 2)
    owner = ["big", "small"] * (len(bids) // 2)
    return pl.DataFrame(
        {"auction_id": auction, "ad_id": owner, "advertiser_id": owner, "bid": bids, "quality": 1.0}
    ).with_columns(timestamp=datetime(2026, 1, 1) + timedelta(seconds=1) * pl.col("auction_id"))


def with_budget(folder, budget):
    table = save(f"advertiser_id,budget\nbig,{budget}\n", folder / "budgets.csv")
    return f"{FIXED}budgets = '{table}'\n"


def test_explain_leaves_out_a_bidder_whose_budget_is_spent_by_then(cli, tmp_path):
    save(duels(np.full(6, 3.0), 1.0), tmp_path / "log.parquet")
    policy = "[[policies]]\nname = 'floor'\nreserve_price = 2\n[input]\nlogs = 'log.parquet'"
    config = save(with_budget(tmp_path, 4) + policy, tmp_path / "config.toml")
    run_steps(load_settings(config), tmp_path / "store")

    def winners(auction):
        pages = explain(tmp_path, str(auction), policy="floor").pages
        return [page["slot"].index_of(1) for page in pages]

    assert [winners(auction) for auction in (1, 2, 3, 4)] == [
        [0, 0],
        [0, None],
        [0, None],
        [1, None],
    ]
    done = cli("explain", "2", "--out", tmp_path, "--policy", "floor")
    assert done.out.count("big is out, as its advertiser's budget is spent by then.") == 1


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "gains"), [(1e9, True), (300, False)])
def test_settings_by_keyword_claim_no_spend_that_a_budget_cannot_pay(tmp_path, budget, gains):
    scale = np.tile([1, 10], 2000)
    log = duels(scale * np.random.default_rng(0).uniform(1, 2, 4000), 0.1).with_columns(
        keyword=pl.Series(np.repeat(scale, 2)).cast(pl.String)
    )
    found = studied(tmp_path, log, with_budget(tmp_path, budget)).keywords
    assert (found.gains[0].revenue_lift > 3) if gains else (found.gains[0].revenue_lift < 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "warns"), [(4, True), (6, False)])
def test_budgets_that_cut_the_logged_rule_are_questioned(tmp_path, budget, warns):
    log = duels(np.full(6, 3.0), 1.0)
    found = run_up_to(REPLAYS, tmp_path, log, with_budget(tmp_path, budget))[REPLAYS]
    assert any("budgets take 33.3% off" in warning for warning in found.warnings) == warns


def test_an_account_keeps_what_the_log_left_it():
    budget = np.array([10, 10, 1, np.inf])
    charges = LoggedCharges(budget, np.array([10.5, 4, 1.5, 7]), np.ones(4))
    assert charges.show_enforcement
    assert charges.caps(np.array([8.0, 5, 3, 7])).tolist() == [8, 11, 3, np.inf]
    assert not LoggedCharges(budget, np.array([30.0, 10, 0, 7]), np.ones(4)).show_enforcement
    assert not LoggedCharges(budget, np.array([3.0, 4, 0, 7]), np.ones(4)).show_enforcement


@pytest.mark.slow
def test_where_every_budget_ran_out_a_reserve_gains_nothing(tmp_path):
    row = paced_market(0, (0.6, 0.8), tmp_path).filter(caps="calibrated").row(0, named=True)
    assert row["revenue_lift"] == pytest.approx(row["truth"], abs=0.01)
