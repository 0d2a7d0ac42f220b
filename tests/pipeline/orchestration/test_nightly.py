"""The real definitions, on real files, night after night."""

import json

import dagster as dg
import polars as pl
import pytest
import tomlkit
from polars.testing import assert_frame_equal

from pipeline.api import study
from pipeline.orchestration.definitions import build_definitions
from pipeline.steps.order import FITS
from tests.pipeline.marketplaces.markets import everything
from tests.pipeline.plain_autobidders import Autobidders
from tests.pipeline.plain_formula import Shop, floors_table
from tests.pipeline.sites import CONFIG, DAYS, Site
from tests.pipeline.studies import TWO_SLOTS, WORKED, contents, save, summary

pytestmark = pytest.mark.slow


def failed_checks(result):
    return {
        c.check_name: c.severity.name for c in result.get_asset_check_evaluations() if not c.passed
    }


def test_nights_in_a_row_equal_one_run_over_the_window(site, cli):
    site.deliver(*DAYS[:2])
    for day in DAYS[2:]:
        site.deliver(day)
        before, result = site.read_times(), site.night_after(day)
        assert result.success
        assert failed_checks(result).keys() <= {"sne_deviation"}  # These bidders shade at random.
        assert before.items() <= site.read_times().items()
    assert len(result.get_asset_check_evaluations()) == 7
    [fit] = result.asset_materializations_for_node("click_model")
    assert fit.metadata["days_used"].value == ", ".join(DAYS[2:])

    shown = result.asset_materializations_for_node("report")[0].metadata
    written = summary(site.reports / "latest")
    assert shown["result"].value == written["recommendation"]["text"]
    assert shown["launch_lift"].value == written["recommendation"]["revenue_lift"]

    logs, clicks = ([site.file(day, kind) for day in DAYS[2:]] for kind in ("auctions", "clicks"))
    cli(
        "run",
        *logs,
        *(part for path in clicks for part in ("--clicks", path)),
        "--config",
        site.config,
        "--out",
        site.folder / "cli",
    )
    for name in ("frontier", "ads"):
        assert_frame_equal(
            site.latest(name),
            pl.read_parquet(site.folder / "cli" / f"{name}.parquet"),
            rel_tol=1e-9,
        )

    assert sorted(path.name for path in site.reports.glob("2026*")) == DAYS[3:]
    index = (site.reports / "index.html").read_text()
    assert f'href="editions/{DAYS[3]}.1/report.html"' in index
    assert DAYS[2] in index
    assert f"{DAYS[2]}.1" not in index
    assert not (site.reports / f"editions/{DAYS[2]}.1").exists()

    before, times = contents(site.reports / DAYS[-1]), site.read_times()
    assert site.night_after(DAYS[-1]).success
    assert (contents(site.reports / DAYS[-1]), site.read_times()) == (before, times)
    assert cli("explain", "q00002400", "--out", site.out).status == 0


def test_a_night_equals_one_run_with_placements_campaigns_units_and_conversions(tmp_path):
    log = everything(3000, days=2, keywords=200).log()
    log = log.with_columns(pl.col("timestamp").dt.offset_by("2d"))
    for day in DAYS[:2]:
        rows = log.filter(pl.col("timestamp").dt.to_string("%F") == day)
        clicks = rows.filter("clicked").select("auction_id", "ad_id", "timestamp", "converted")
        save(rows.drop("clicked", "converted"), tmp_path / "auctions" / f"{day}.parquet")
        save(clicks, tmp_path / "clicks" / f"{day}.parquet")
    site = Site(None, tmp_path)
    site.edit("reserve_price = 0.3", 'reserve_price = 1.1\nplacements = ["app"]')
    assert site.night_after(DAYS[1]).success

    policy = {"reserve_price": 1.1, "placements": ["app"]}
    once = study(log, config={"study": {"bidders": "fixed"}, "policies": [policy]})
    assert_frame_equal(site.latest(), once.frontier, rel_tol=1e-9)
    assert site.latest()["clicks_lift"][1] < 0
    app = summary(site.reports / "latest")["placements"]["app"]["logged_rule"]
    assert (app["slots"], app["exponent"], app["bonus_weight"]) == (2, 0.7, 1)


def test_a_night_equals_one_run_with_a_campaigns_table(tmp_path):
    market = Autobidders("mixed", auctions=1500, days=1, campaign_count=20, keywords=10)
    log = market.log().with_columns(pl.col("timestamp").dt.offset_by("2d"))
    save(log, tmp_path / "auctions" / f"{DAYS[0]}.parquet")
    table = save(market.campaigns(), tmp_path / "campaigns.csv")
    site = Site(None, tmp_path)
    site.edit('clicks = "clicks"', "")
    site.edit('bidders = "fixed"', 'bidders = "adaptive"\ncampaigns = "campaigns.csv"')
    assert site.night_after(DAYS[0]).success

    keys = {"bidders": "adaptive", "campaigns": str(table)}
    once = study(log, config={"study": keys, "policies": [{"reserve_price": 0.3}]})
    assert_frame_equal(site.latest(), once.frontier, rel_tol=1e-9)
    assert summary(site.reports / "latest")["strategies"]["spend_by_source"] == {"table": 1}


def test_a_missing_day_is_flagged_and_too_many_block(site):
    site.deliver(DAYS[0])
    assert site.night_after(DAYS[0]).success

    site.deliver(DAYS[3])
    result = site.night_after(DAYS[3])
    assert (result.success, failed_checks(result)) == (False, {"window_coverage": "ERROR"})
    assert (site.reports / "latest").readlink().name == DAYS[0]

    site.deliver(DAYS[4])
    result = site.night_after(DAYS[4])
    assert (result.success, failed_checks(result)["window_coverage"]) == (True, "WARN")
    assert DAYS[2] in " ".join(
        json.loads((site.reports / "latest/summary.json").read_text())["warnings"]
    )


def test_a_late_click_file_redoes_only_its_day(site):
    site.deliver(*DAYS[:3], kinds=["auctions"])
    site.deliver(DAYS[0], DAYS[2], kinds=["clicks"])
    [request] = site.sensed()
    result = site.run(request)
    assert (result.success, failed_checks(result)["volume"]) == (True, "WARN")
    assert site.sensed() == []

    before, clicks = site.read_times(), site.latest("ads")["clicks"].sum()
    site.deliver(DAYS[1], kinds=["clicks"])
    [request] = site.sensed()
    assert request.partition_key == DAYS[1]
    assert site.run(request).success
    assert [day for day, time in site.read_times().items() if time != before[day]] == [DAYS[1]]
    assert site.latest("ads")["clicks"].sum() == clicks + len(
        pl.read_csv(site.file(DAYS[1], "clicks"))
    )


def cut_short(path):
    path.write_bytes(path.read_bytes()[:500])


def negative_bids(path):
    pl.read_parquet(path).with_columns(-pl.col("bid")).write_parquet(path)


@pytest.mark.parametrize("spoil", [cut_short, negative_bids])
def test_a_corrupt_day_is_not_stored_and_does_not_stop_the_next(site, spoil):
    site.deliver(DAYS[0])
    site.night_after(DAYS[0])
    good = contents(site.reports)
    site.deliver(DAYS[1])
    spoil(site.file(DAYS[1]))
    result = site.night_after(DAYS[1])
    assert (result.success, failed_checks(result)) == (False, {"schema_and_rejects": "ERROR"})
    assert list(site.read_times()) == DAYS[:1]
    assert contents(site.reports) == good
    assert site.sensed() == []

    site.deliver(DAYS[2])
    result = site.night_after(DAYS[2])
    assert (result.success, failed_checks(result)["schema_and_rejects"]) == (True, "WARN")
    site.deliver(DAYS[1])
    assert [request.partition_key for request in site.sensed()] == [DAYS[1]]


def test_a_fall_in_fidelity_keeps_the_last_report_and_its_fits_for_what_if(site):
    site.deliver(DAYS[0])
    site.night_after(DAYS[0])
    good, frontier = contents(site.reports / DAYS[0]), site.latest()
    site.deliver(DAYS[1])
    pl.read_parquet(site.file(DAYS[1])).with_columns(pl.col("quality").shuffle(0)).write_parquet(
        site.file(DAYS[1])
    )
    result = site.night_after(DAYS[1])
    assert (result.success, failed_checks(result)["fidelity"]) == (False, "ERROR")
    assert len(list(site.store.folder.glob("results/logged_rule-*"))) == 1

    fits = contents(site.store.folder / "results")
    asked = {"name": "two reserves", "policies": [{"reserve_price": [0.3, 0.5]}]}
    job = site.definitions.resolve_job_def("what_if")
    assert job.execute_in_process({"ops": {"try_policies": {"config": asked}}}).success
    tried = pl.read_parquet(site.reports / "what-if/two reserves/frontier.parquet")
    assert tried["reserve_price"].to_list() == [0.1, 0.3, 0.5]
    assert tried["revenue"][:2].to_list() == pytest.approx(frontier["revenue"].to_list())
    assert (contents(site.store.folder / "results"), contents(site.reports / DAYS[0])) == (
        fits,
        good,
    )
    assert "what-if/two%20reserves" in (site.reports / "index.html").read_text()
    with pytest.raises(dg.Failure, match="Did you mean 'exponent'"):
        job.execute_in_process(
            {"ops": {"try_policies": {"config": asked | {"policies": [{"exponents": 1}]}}}}
        )


def test_a_move_in_the_recommendation_is_said_and_old_days_are_dropped(site):
    save(CONFIG.replace("window_days = 3", "window_days = 1\nkeep_days = 1"), site.config)
    site.deliver(*DAYS[:2])
    site.night_after(DAYS[0])
    assert "has moved" not in (site.reports / "index.html").read_text()
    changed = site.config.read_text().replace("reserve_price = 0.3", "increment = 0.2")
    save(changed, site.config)
    [report] = site.night_after(DAYS[1]).asset_materializations_for_node("report")
    assert "has moved" in report.metadata["moved"].value
    assert (
        "has moved: it is now to raise the increment" in (site.reports / "index.html").read_text()
    )
    assert list(site.read_times()) == [DAYS[1]]
    assert site.sensed() == []


def test_a_log_without_timestamps_has_no_partitions(tmp_path):
    save(WORKED, tmp_path / "log.csv")
    config = save(
        "[input]\nlogs = 'log.csv'\n[study]\nbidders = 'fixed'\n" + TWO_SLOTS,
        tmp_path / "config.toml",
    )
    result = build_definitions(config, tmp_path).resolve_job_def("study").execute_in_process()
    for step in ("click_model", "frontier"):
        [made] = result.asset_materializations_for_node(step)
        assert made.metadata["plot"].value.startswith("![](data:image/png")
    assert pl.read_parquet(tmp_path / "reports/latest/frontier.parquet")["revenue"][
        0
    ] == pytest.approx(0.675)


def test_the_graph_and_the_schedule(site):
    site.deliver(DAYS[0])
    save(
        CONFIG.replace('"UTC"', '"Asia/Tokyo"').replace("[nightly]", "[nightly]\nat = '05:30'"),
        site.config,
    )
    definitions = site.definitions
    specs = {spec.key.to_user_string(): spec for spec in definitions.resolve_all_asset_specs()}
    assert {
        "daily_auctions",
        "daily_clicks",
        "replays",
        "monte_carlo",
        "frontier",
        "report",
    } <= specs.keys()
    assert {name for name, spec in specs.items() if spec.group_name == "fits"} == {
        step.name for step in FITS
    }
    assert all(spec.description for spec in specs.values())
    schedule = definitions.resolve_schedule_def("nightly")
    assert (schedule.cron_schedule, schedule.execution_timezone) == ("30 5 * * *", "Asia/Tokyo")


def test_users_text_stays_text_in_markdown():
    from markdown_it import MarkdownIt

    from pipeline.orchestration.metadata import bullets

    page = MarkdownIt().render(bullets(["<script>[a](b) *c*\n# d"]).value)
    assert page == "<ul>\n<li>&lt;script&gt;[a](b) *c* # d</li>\n</ul>\n"


def test_a_formula_is_studied_nightly_and_after_its_files_are_archived(tmp_path):
    shop, site = Shop(auctions=1500, keywords=12), Site(tmp_path, tmp_path)
    day = pl.lit(pl.Series(DAYS[:3])).gather(pl.col("auction_id") % 3)
    log = shop.log().drop("floor").with_columns(timestamp=day + "T12:00:00Z")
    (tmp_path / "auctions").mkdir()
    for (time,), rows in log.group_by("timestamp"):
        save(rows, tmp_path / "auctions" / f"{time[:10]}.csv")
    save(floors_table(), tmp_path / "floors.csv")
    config = shop.config(
        {"by_segment": "floors.csv"},
        {"reserve_price": ""},
        input={"logs": "auctions"},
        study={"bidders": "fixed"},
        report={"pictures": False},
        policies=[{"name": "relevant", "parameters": {"b": 1.0}}],
    )
    save(tomlkit.dumps(config), site.config)
    once = study(config=site.config).frontier
    assert site.night_after(DAYS[2]).success
    assert site.latest()["revenue"].to_list() == pytest.approx(once["revenue"].to_list())

    site.file(DAYS[0]).unlink()
    site.edit("b = 1.0", "b = 2.0")
    assert site.night_after(DAYS[2]).success
    assert site.latest()["parameter_b"].to_list() == [0.5, 2]
    assert site.latest()["revenue"][0] == pytest.approx(once["revenue"][0])
    page = (site.reports / "index.html").read_text("utf-8")
    assert "“b” in the policy “relevant” went from 1 to 2" in page
