"""The study in a code location that it shares with a team's own definitions."""

import subprocess
import sys
from datetime import UTC, datetime

import dagster as dg
import pytest

from pipeline.api import InputError, definitions
from tests.pipeline.sites import DAYS, Site
from tests.pipeline.studies import save

ASSETS = """daily_auctions daily_clicks catalogue logged_rule click_model value_bounds distributions
policies replays adaptive_bids monte_carlo frontier recommendation sensitivity impact
keyword_settings report conversion_model placement_settings strategies ranges""".split()  # noqa: SIM905

PARTITIONS = {
    "whole": None,
    "daily": dg.DailyPartitionsDefinition("2026-01-09", timezone="Asia/Tokyo"),
    "hourly": dg.HourlyPartitionsDefinition("2026-06-01-00:00"),
    "regional": dg.StaticPartitionsDefinition(["east", "west"]),
}


class Warehouse(dg.IOManager):
    def handle_output(self, context, obj):
        raise AssertionError("The study wrote to the team's warehouse.")

    def load_input(self, context):
        raise AssertionError("The study read from the team's warehouse.")


def team():
    def never():
        raise AssertionError("The study ran something of the team's.")

    logs = [
        dg.asset(key=["logs", name], partitions_def=partitions)(never)
        for name, partitions in PARTITIONS.items()
    ]
    report = dg.asset(name="report", deps=[["us", "report"]])(never)
    return dg.Definitions(
        assets=[*logs, report],
        asset_checks=[dg.asset_check(asset=["us", "frontier"], name="audit")(never)],
        jobs=[dg.define_asset_job("study", selection=[report])],
        resources={"project": "ads", "io_manager": Warehouse()},
        executor=dg.multiprocess_executor,
        loggers={"json": dg.json_console_logger},
    )


def names(things):
    return sorted(thing.name for thing in things)


@pytest.mark.slow
def test_two_studies_beside_a_team_touch_only_their_own(five_days, tmp_path):
    sites = {}
    for name, day in (("us", DAYS[0]), ("eu", DAYS[1])):
        (tmp_path / name).mkdir()
        sites[name] = Site(five_days, tmp_path / name)
        sites[name].deliver(day)
    upstream = ["logs/whole", ["logs", "daily"], dg.AssetKey(["logs", "hourly"]), "logs/regional"]
    merged = dg.Definitions.merge(
        team(),
        *(
            definitions(str(site.config), site.out, name=name, upstream=upstream)
            for name, site in sites.items()
        ),
    )
    dg.Definitions.validate_loadable(merged)
    repository, instance = merged.get_repository_def(), sites["us"].instance
    assert names(repository.schedule_defs) == ["eu_nightly", "us_nightly"]
    assert names(repository.sensor_defs) == [
        f"{name}_{sensor}" for name in ("eu", "us") for sensor in ("alerts", "new_or_late_files")
    ]
    assert merged.resolve_job_def("study").executor_def.name == "multiprocess"
    graph = merged.resolve_asset_graph()
    for table in ASSETS[:2]:
        parents = graph.get(dg.AssetKey(["eu", table])).parent_keys
        assert parents == {dg.AssetKey(["logs", name]) for name in PARTITIONS}
    assert graph.get(dg.AssetKey(["eu", "click_model"])).group_name == "eu_fits"

    for name, day in (("us", DAYS[0]), ("eu", DAYS[1])):
        context = dg.build_sensor_context(instance=instance, definitions=merged)
        sensor = merged.resolve_sensor_def(f"{name}_new_or_late_files")
        [request] = sensor.evaluate_tick(context).run_requests
        job = merged.resolve_job_def(f"{name}_study")
        assert job.executor_def.name == "in_process"
        result = job.execute_in_process(partition_key=request.partition_key, instance=instance)
        made = [event.asset_key.path for event in result.get_asset_materialization_events()]
        assert sorted(made) == sorted([name, asset] for asset in ASSETS)
        assert {c.asset_key.path[0] for c in result.get_asset_check_evaluations()} == {name}
        assert [path.name for path in sites[name].reports.glob("2026*")] == [day]

    context = dg.build_schedule_context(
        scheduled_execution_time=datetime(2026, 1, 9, 4, tzinfo=UTC), repository_def=repository
    )
    [request] = merged.resolve_schedule_def("eu_nightly").evaluate_tick(context).run_requests
    assert request.partition_key == DAYS[1]
    tried = merged.resolve_job_def("eu_what_if").execute_in_process(instance=instance)
    [made] = tried.asset_materializations_for_node("eu_try_policies")
    assert made.asset_key.path == ["eu", "what_if_report"]
    assert made.metadata["path"].value == str(sites["eu"].reports / "what-if/squash/report.html")
    assert not (sites["us"].reports / "what-if").exists()


def test_with_no_name_every_name_is_plain(site):
    study = definitions(site.config, site.out, upstream="logs")
    keys = {spec.key.to_user_string() for spec in study.resolve_all_asset_specs()}
    assert keys == {*ASSETS, "what_if_report", "logs"}
    assert (names(study.jobs), names(study.schedules), names(study.sensors)) == (
        ["study", "what_if"],
        ["nightly"],
        ["alerts", "new_or_late_files"],
    )
    assert (list(study.resources), study.executor) == (["project"], None)
    assert names(study.resolve_job_def("study").nodes) == sorted(["daily_tables", *ASSETS[2:]])
    assert study.assets[0].dependency_keys == {dg.AssetKey("logs")}


@pytest.mark.parametrize("name", ["", "us-east", "1st", "us__east", "us_", "é", "us\n", 7])
def test_a_name_that_dagster_cannot_use_is_refused(site, name):
    with pytest.raises(InputError, match="cannot be a study's name"):
        definitions(site.config, site.out, name=name)


LOAD = """
import sys
from pipeline.api import definitions

assert "dagster" not in sys.modules
folder, touched = sys.argv[1], set()
watched = ("open", "os.listdir", "os.scandir", "os.mkdir")
sys.addaudithook(lambda event, given: event in watched and touched.add(str(given[0])))
definitions(f"{folder}/config.toml", f"{folder}/out").get_repository_def().load_all_definitions()
print(*(path for path in touched if path.startswith(folder)))
"""


@pytest.mark.slow
def test_loading_reads_only_the_config_and_the_store(site):
    site.deliver(DAYS[0])
    command = [sys.executable, "-c", LOAD, site.folder]
    touched = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    assert {path for path in touched if "/out/store" not in path} == {str(site.config)}
    assert not site.out.exists()


@pytest.mark.parametrize("logs", ["empty", "not/mounted"])
def test_a_log_folder_that_is_empty_or_unreachable_loads_and_the_sensor_says_why(site, logs):
    (site.folder / "empty").mkdir()
    save(f"[input]\nlogs = '{logs}'", site.config)
    dg.Definitions.validate_loadable(site.definitions)
    assert logs in site.tick().skip_message
    assert not site.night_after(DAYS[0]).success


@pytest.mark.slow
def test_lifts_and_each_checks_figure_are_numbers(site):
    site.edit('bidders = "fixed"', 'bidders = ["fixed", "equilibrium"]')
    site.edit("reserve_price = 0.3", "increment = 0.02")
    site.deliver(DAYS[0])
    study = definitions(site.config, site.out, reports_url="https://reports.example.com/")
    result = study.resolve_job_def("study").execute_in_process(partition_key=DAYS[0])
    numbers = dg.FloatMetadataValue | dg.IntMetadataValue
    figures = {
        check.check_name: {k: v.value for k, v in check.metadata.items() if isinstance(v, numbers)}
        for check in result.get_asset_check_evaluations()
    }
    assert all(figures.values()), figures
    assert figures["fidelity"]["fidelity"] == 1
    assert figures["volume"]["auctions"] == site.store.days()[0].auctions

    [report] = result.asset_materializations_for_node("report")
    [night] = study.resources["project"].exports.history()
    assert night.launch_lift != night.settled_lift
    assert report.metadata["launch_lift"] == dg.FloatMetadataValue(night.launch_lift)
    assert report.metadata["settled_lift"] == dg.FloatMetadataValue(night.settled_lift)
    page = f"editions/{DAYS[0]}.1/report.html"
    assert report.metadata["report"].value == f"https://reports.example.com/{page}"
    assert (site.reports / page).read_bytes() == (site.reports / "latest/report.html").read_bytes()
