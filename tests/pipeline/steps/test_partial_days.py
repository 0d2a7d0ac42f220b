"""A day that the log holds only a part of counts for that part."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from pipeline.fits.budgets import Budgets
from pipeline.steps.order import CATALOGUE, STRATEGIES
from tests.pipeline.studies import catalogued, run_up_to, save

MIDNIGHT = datetime(2026, 3, 1, tzinfo=UTC)


def at(hours):
    times = [MIDNIGHT + timedelta(hours=float(hour)) for hour in hours]
    rows = pl.DataFrame({"timestamp": times}).with_row_index("auction_id")
    return pl.concat(rows.with_columns(ad_id=ad, bid=ad) for ad in (1, 2))


@pytest.mark.parametrize(
    ("hours", "days"),
    [
        (np.linspace(10, 10.05, 200), 0.05 / 24),
        (np.linspace(23.5, 24.5, 200), 1 / 24),
        ([*np.linspace(0, 47.99, 200), 48.001], 2),
        (np.linspace(18, 78, 500), 2.5),
        (np.linspace(0.2, 71.9, 200), 3),
        ([24 * day + hour for day in range(3) for hour in np.linspace(9, 17, 70)], 3),
        ([0, 24] * 100, 2),
    ],
    ids=["minutes", "over midnight", "a stray", "cut ends", "whole", "working hours", "dates"],
)
def test_the_days_of_traffic_that_a_log_holds(tmp_path, hours, days):
    log = catalogued(tmp_path, at(hours))
    assert log.duration == pytest.approx(days, rel=1e-3)
    assert any("The log covers only" in text for text in log.assumptions) == (days < 0.5)


def budgeted(folder, day):
    rows = f"advertiser_id,day,budget\n2,{day},100\n"
    return f"[study]\nbidders = 'fixed'\nbudgets = '{save(rows, folder / 'budgets.csv')}'"


def test_a_few_auctions_past_midnight_bring_no_further_day_of_budget(tmp_path):
    log = at([*np.linspace(0, 47.99, 200), 48.001])
    fit = run_up_to(STRATEGIES, tmp_path, log, budgeted(tmp_path, ""))[STRATEGIES]
    assert fit.accounts["budget"].min() == pytest.approx(200, rel=1e-3)


@pytest.mark.parametrize(("day", "bare"), [("2025-03-01", ["2"]), ("2026-03-01", ["1"]), ("", [])])
def test_days_on_which_no_budget_falls_are_pointed_out(tmp_path, day, bare):
    study = run_up_to(CATALOGUE, tmp_path, at(range(48)), budgeted(tmp_path, day))
    warnings = Budgets.read(study, study[CATALOGUE]).warnings
    assert [text.removeprefix("No budget falls on ")[0] for text in warnings] == bare
