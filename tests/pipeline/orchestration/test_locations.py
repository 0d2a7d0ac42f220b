"""The set-ups of docs/your-dagster.md, as that page gives them."""

import json
import os
import re
import subprocess
import sys
import sysconfig
import time
import venv
from contextlib import contextmanager
from pathlib import Path
from urllib.error import URLError
from urllib.request import ProxyHandler, Request, build_opener

import dagster as dg
import pytest

from tests.pipeline.sites import DAYS, Site, free_port
from tests.pipeline.studies import save

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[3] / "docs" / "your-dagster.md").read_text("utf-8")
MERGED, ALONE = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
[WORKSPACE] = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)

TEAM = """
import dagster as dg


@dg.asset(key_prefix="warehouse", partitions_def=dg.DailyPartitionsDefinition("2026-01-01"))
def auction_logs():
    raise AssertionError("The study ran the team's asset.")


defs = dg.Definitions(assets=[auction_logs])
"""
INSTANCE = """
telemetry: {enabled: false}
run_coordinator: {module: dagster.core.run_coordinator, class: DefaultRunCoordinator}
"""
LAUNCH = """mutation { launchRun(executionParams: {
  selector: {repositoryLocationName: "us", repositoryName: "__repository__", jobName: "us_study"}
  executionMetadata: {tags: [{key: "dagster/partition", value: "2026-01-07"}]}
}) { __typename } }"""


def sites_in(folder, market):
    sites = {}
    for name in ("us", "eu"):
        (folder / name).mkdir(parents=True)
        sites[name] = Site(market, folder / name)
    return sites


def test_the_merged_location_loads(five_days, tmp_path, monkeypatch):
    sites_in(tmp_path, five_days)
    monkeypatch.chdir(tmp_path)
    exec(MERGED, module := {})
    merged = module["defs"]()
    dg.Definitions.validate_loadable(merged)
    logs = merged.resolve_asset_graph().get(dg.AssetKey(["warehouse", "auction_logs"]))
    assert {key.path[0] for key in logs.child_keys} == {"us", "eu"}


def python_with_dagster_only(folder):
    """Python follows no .pth file from another, so it sees our libraries but not our package."""
    venv.create(folder, symlinks=True)
    save(sysconfig.get_path("purelib"), next(folder.glob("lib/*/site-packages")) / "shared.pth")
    return folder / "bin" / "python"


@contextmanager
def webserver(python, folder):
    port = free_port()
    environment = os.environ | {"DAGSTER_HOME": str(folder), "PYTHONPATH": ""}
    command = [python, "-m", "dagster_webserver", "-w", "workspace.yaml", "-p", str(port)]

    def ask(query):
        body, headers = json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
        request = Request(f"http://127.0.0.1:{port}/graphql", body, headers)
        while server.poll() is None:
            try:
                with build_opener(ProxyHandler({})).open(request, timeout=120) as answer:
                    return next(iter(json.load(answer)["data"].values()))
            except URLError as error:
                if not isinstance(error.reason, ConnectionRefusedError):
                    raise
                time.sleep(0.2)
        raise AssertionError("The web server stopped.")

    with subprocess.Popen(command, cwd=folder, env=environment) as server:
        try:
            yield ask
        finally:
            server.terminate()


def test_locations_of_their_own_follow_a_team_whose_package_is_named_pipeline(five_days, tmp_path):
    team, ours = tmp_path / "team", tmp_path / "auction-replay"
    sites = sites_in(ours, five_days)
    sites["us"].deliver(DAYS[0])
    (team / "pipeline").mkdir(parents=True)
    save("", team / "pipeline" / "__init__.py")
    save(TEAM, team / "pipeline" / "definitions.py")
    save(INSTANCE, team / "dagster.yaml")

    def placed(text, name="us"):
        text = re.sub(r"\bus(?=\b|_)", name, text)
        text = text.replace("/opt/auction-replay/venv/bin/python", sys.executable)
        return text.replace("/opt/auction-replay", str(ours))

    for name in sites:
        save(placed(ALONE, name), ours / f"{name}_study.py")
    second = WORKSPACE[WORKSPACE.rindex("  - python_module") :]
    save(placed(WORKSPACE) + placed(second, "eu"), team / "workspace.yaml")

    with webserver(python_with_dagster_only(tmp_path / "venv"), team) as ask:
        nodes = ask(
            "{ assetNodes { assetKey { path } dependedByKeys { path } "
            "repository { location { name } } } }"
        )
        by_key = {"/".join(node["assetKey"]["path"]): node for node in nodes}
        assert {
            key: by_key[key]["repository"]["location"]["name"]
            for key in ("warehouse/auction_logs", "us/report", "eu/report")
        } == {"warehouse/auction_logs": "warehouse", "us/report": "us", "eu/report": "eu"}
        assert sorted(k["path"] for k in by_key["warehouse/auction_logs"]["dependedByKeys"]) == [
            [name, table] for name in ("eu", "us") for table in ("daily_auctions", "daily_clicks")
        ]

        assert ask(LAUNCH) == {"__typename": "LaunchRunSuccess"}
        for _ in range(600):
            [run] = ask("{ runsOrError { ... on Runs { results { status } } } }")["results"]
            if run["status"] in ("SUCCESS", "FAILURE"):
                break
            time.sleep(0.5)
        assert run["status"] == "SUCCESS"
    assert (sites["us"].reports / "latest").readlink().name == DAYS[0]
