"""Intervals, the recommendation, settings by keyword, slices and budgets."""

import numpy as np
import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.steps.order import FRONTIER, IMPACT, RECOMMENDATION
from replay import Auctions, Policy, Users
from replay.bidding.budgets import Timeline
from tests.benchmarks import intervals
from tests.pipeline.studies import run_up_to, save, simulate, studied
from tests.replay.test_budgets import one_by_one

FIXED = "[study]\nbidders = 'fixed'\n"
EFFECTS = "[clicks]\nposition_effects = [1, 0.7, 0.5, 0.3]\n"


def duels(high, low=0.2):
    """One slot, and two bidders in each auction."""
    bids = np.column_stack(np.broadcast_arrays(high, low)).ravel()
    return pl.DataFrame(
        {"auction_id": np.arange(len(bids)) // 2, "ad_id": np.arange(len(bids)) % 2, "bid": bids}
    )


def recommended(folder, log, config):
    return run_up_to(RECOMMENDATION, folder, log, config)[RECOMMENDATION]


@pytest.mark.slow
def test_intervals_cover_the_true_lifts(tmp_path):
    found = pl.concat(intervals.intervals(seed, tmp_path / str(seed), 8000) for seed in range(6))
    assert found["covers"].mean() >= 0.8
    assert found["width"].median() < 0.08


@pytest.mark.slow
def test_no_change_is_recommended_where_none_is_better(tmp_path):
    assert (
        sum(intervals.changes_for_nothing(seed, tmp_path / str(seed), 3000) for seed in range(4))
        <= 1
    )


def test_the_most_revenue_within_the_limits_is_recommended(tmp_path):
    # A reserve r loses a share r / 10 of clicks, and earns most at 5.
    log = duels(np.random.default_rng(0).uniform(0, 10, 20_000), 0.01)
    grid = "[auction]\nreserve_price = 0\n[[policies]]\nreserve_price = [0.3, 1, 3, 5, 7]"
    answer = recommended(tmp_path / "tight", log, FIXED + grid)
    assert (answer.change, answer.candidate.rule.reserve_price) == (True, 0.3)
    assert (
        answer.candidate.launch.clicks_lift_low < -0.029 < answer.candidate.launch.clicks_lift_high
    )
    answer = recommended(
        tmp_path / "loose", log, FIXED + "max_clicks_loss = 1\nmax_welfare_loss = 1\n" + grid
    )
    assert answer.candidate.rule.reserve_price == 5


def test_a_plateau_beats_a_spike_under_a_common_bid(tmp_path):
    answer = recommended(
        tmp_path, duels(np.ones(2000)), FIXED + "[[policies]]\nreserve_price = [0.9, 0.99, 1]"
    )
    assert answer.candidate.rule.reserve_price == 0.9


def test_the_current_rule_is_kept_if_others_lose(tmp_path):
    answer = recommended(tmp_path, duels(np.ones(2000)), FIXED + "[[policies]]\nreserve_price = 2")
    assert not answer.change
    assert answer.text.startswith("Keep the current rule")


def test_the_experiment_is_as_large_as_the_textbook_says(tmp_path):
    log = duels(np.ones(2000), 0.5).with_columns(quality=0.1)
    answer = recommended(tmp_path, log, FIXED + "[[policies]]\nreserve_price = 0.55")
    expected = (1.96 + 0.8416) ** 2 * 0.1 * 0.9 * (0.5**2 + 0.55**2) / (0.1 * 0.05) ** 2
    assert answer.candidate.experiment.auctions_per_arm == pytest.approx(expected, rel=0.04)


def test_no_experiment_is_sized_where_quality_is_no_chance(tmp_path):
    log = duels(np.ones(2000), 0.5).with_columns(quality=10.0)
    answer = recommended(tmp_path, log, FIXED + "[[policies]]\nreserve_price = 0.55")
    assert answer.change
    assert answer.candidate.experiment is None


def test_a_stand_in_for_an_equilibrium_is_named(tmp_path):
    log = duels(np.ones(2000)).with_columns(quality=0.1 + pl.col("ad_id") / 10)
    config = "[study]\nbidders = 'equilibrium'\n[[policies]]\nreserve_price = 0.8"
    assert "an upper bound on revenue" in recommended(tmp_path, log, config).warnings[0]


def test_a_table_that_the_run_would_replace_is_refused(cli, tmp_path):
    table = save("keyword,exponent\n,1\n", tmp_path / "out" / "keywords.csv")
    config = save(f"[[policies]]\nby_keyword = '{table}'", tmp_path / "config.toml")
    log = save(duels(np.ones(5)), tmp_path / "log.csv")
    done = cli("run", log, "--config", config, "--out", table.parent)
    assert (done.status, "which this run would replace" in done.err) == (2, True)


def test_settings_by_keyword_beat_one_setting_and_can_be_replayed(tmp_path):
    scale = np.tile([1, 10], 4000)
    log = duels(scale * np.random.default_rng(0).uniform(1, 2, 8000), 0.1).with_columns(
        keyword=pl.Series(np.repeat(scale, 2)).cast(pl.String)
    )
    found = studied(tmp_path, log, FIXED).keywords
    reserves = dict(found.table.select("keyword", "reserve_price").rows())
    assert reserves["1"] < 1.2 < 7 < reserves["10"]
    assert found.gains[0].revenue_lift_low > 3

    table = save(found.table, tmp_path / "keywords.csv")
    config = (
        f"{FIXED}[[policies]]\nreserve_price = "
        f"{found.single.reserve_price}\n[[policies]]\nby_keyword = '{table}'"
    )
    revenue = run_up_to(FRONTIER, tmp_path / "again", log, config)[FRONTIER].table["revenue"]
    assert (
        found.gains[0].revenue_lift_low
        < revenue[2] / revenue[1] - 1
        < found.gains[0].revenue_lift_high
    )


def test_slices_and_advertisers_add_up_to_the_frontier(tmp_path):
    log = simulate()[0].with_columns(device=pl.col("auction_id").str.slice(-1))
    study = run_up_to(
        IMPACT, tmp_path, log, FIXED + "slices = ['device']\n[[policies]]\nreserve_price = 1.5"
    )
    impact, rows = study[IMPACT], study.run(FRONTIER).table
    sums = impact.table.group_by("slice", maintain_order=True).agg(pl.selectors.numeric().sum())
    assert sums["slice"].to_list() == ["keyword", "day", "position", "device"]
    for metric in ("revenue", "clicks", "impressions", "welfare"):
        assert sums.select(f"{metric}_logged", metric).to_numpy() == pytest.approx(
            np.tile(rows[metric], (4, 1))
        )
    assert impact.advertisers["spend"].sum() == pytest.approx(rows["revenue"][1])

    highest = log.group_by("advertiser_id").agg(pl.col("bid").max(), pl.col("position").max())
    assert (
        impact.coverage_loss["fixed"].priced_out
        == len(highest.filter(pl.col("bid") < 1.5, pl.col("position") > 0))
        > 0
    )
    empty = log.group_by("auction_id").agg(pl.col("bid").max() < 1.5)["bid"].mean()
    assert impact.coverage_loss["fixed"].empty_after == pytest.approx(empty)


@pytest.mark.slow
@pytest.mark.parametrize("shard_rows", [100, 100_000])
def test_budgets_equal_a_plain_replay_in_time_order(tmp_path, shard_rows):
    log = (
        simulate(auctions=900, days=2)[0]
        .drop("clicked")
        .with_columns(day=pl.col("timestamp").dt.date())
    )
    shops = log["advertiser_id"].unique().sort()
    table = (
        "advertiser_id,day,budget\n"
        + "".join(f"{shop},,4\n" for shop in shops[1:])
        + f"{shops[1]},2026-01-11,0.5\n"
    )
    config = (
        f"{EFFECTS}[auction]\nreserve_price = 0.1\nrounding = 'up'\n{FIXED}budgets = "
        f"'{save(table, tmp_path / 'budgets.csv')}'\n[[policies]]\nreserve_price = 0.6"
    )
    found = run_up_to(FRONTIER, tmp_path, log.drop("day"), config, shard_rows=shard_rows)[FRONTIER]

    expected = np.zeros(2)
    for number, rows in enumerate(log.partition_by("day")):
        auctions = Auctions.of(
            rows["bid"], rows["quality"], sizes=rows["auction_id"].rle().struct["len"]
        )
        users, account = (
            Users.position(rows["quality"], [1, 0.7, 0.5, 0.3]),
            shops.search_sorted(rows["advertiser_id"]).to_numpy(),
        )
        timeline = Timeline([(auctions, users)], np.zeros(len(auctions), int), account[:, None])
        budgets = np.array([1e6, 0.5 if number else 4, *[4] * (len(shops) - 2)])
        for index, reserve in enumerate((0.1, 0.6)):
            rule = Policy(slots=4, reserve_price=reserve, rounding="up")
            *_, spent = one_by_one(timeline, [rule], "fixed", budgets)
            assert (spent >= budgets).sum() > 3
            expected[index] += spent.sum()
    assert found.table["revenue"].to_numpy() == pytest.approx(expected, rel=1e-9)
    assert not any("assumed to have a budget" in warning for warning in found.warnings)


def test_budgets_need_timestamps(tmp_path):
    with pytest.raises(InputError, match="no timestamps"):
        run_up_to(FRONTIER, tmp_path, duels(np.ones(2)), FIXED + "budgets = 'budgets.csv'")
