import re
import signal
import socket
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from pipeline.simulation.design import MarketDesign
from pipeline.simulation.files import write_market
from tests.pipeline.orchestration.test_alerts import hook  # noqa: F401
from tests.pipeline.sites import free_port
from tests.pipeline.studies import NO_PICTURES, save

pytestmark = pytest.mark.slow

MINUTES = 60_000

# The file that an earlier `ui` left, which says nothing of dead runs.
INSTANCE = """
telemetry: {enabled: false}
nux: {enabled: false}
concurrency: {runs: {max_concurrent_runs: 1}}
"""
# No code server watches this run, as when it is killed together with its own.
KILLED_RUN = """
import os, signal, sys
import dagster as dg
from pipeline.orchestration.project import Project

@dg.op
def die(project: Project):
    os.kill(os.getpid(), signal.SIGKILL)

@dg.job(resource_defs={"project": Project(config="", out=sys.argv[1])})
def killed():
    die()

killed.execute_in_process(instance=dg.DagsterInstance.from_config(f"{sys.argv[1]}/dagster"))
"""


@pytest.fixture
def ui(tmp_path, hook):  # noqa: F811
    yesterday = datetime.now(UTC).date() - timedelta(1)
    market = MarketDesign(auctions=2000, keywords=4, days=2, last_day=yesterday, bidders="shaded")
    config, port = write_market(market, tmp_path / "market"), free_port()
    study = '[study]\nbidders = "fixed"\n[[policies]]\nexponent = 0.5\n'
    config.write_text(config.read_text() + NO_PICTURES + study)
    (tmp_path / "ui/dagster").mkdir(parents=True)
    save(INSTANCE, tmp_path / "ui/dagster/dagster.yaml")
    command = ["ui", "--config", config, "--port", str(port), "--out", tmp_path / "ui"]
    with subprocess.Popen(
        [sys.executable, "-m", "pipeline.cli", *command], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            addresses = (
                found[1]
                for line in server.stdout
                if (found := re.search(r"^The .* at (http://[\d.]+:\d+)", line))
            )
            yield next(addresses), next(addresses)
        finally:
            server.send_signal(signal.SIGINT)
            assert server.wait(60) == 0
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", port)) != 0


def wait_for_successes(page, ui, count):
    """An open page would take a core from the runs, so it is closed until they are done."""
    page.goto("about:blank")
    query = {"query": "{ runsOrError { ... on Runs { results { jobName status } } } }"}
    for _ in range(300):
        runs = page.request.post(f"{ui}/graphql", data=query).json()["data"]["runsOrError"]
        states = [run["status"] for run in runs["results"] if run["jobName"] != "killed"]
        assert "FAILURE" not in states
        if states.count("SUCCESS") >= count:
            return
        page.wait_for_timeout(1000)
    pytest.fail(f"fewer than {count} runs succeeded")


def wait_until(page, condition):
    page.goto("about:blank")
    for _ in range(300):
        if found := condition():
            return found
        page.wait_for_timeout(1000)
    return pytest.fail("It did not happen in five minutes.")


def ask(page, ui, query):
    return page.request.post(f"{ui}/graphql", data={"query": query}).json()["data"]


def open_report(page, ui, asset):
    page.goto(f"{ui}/assets/{asset}")
    page.goto(
        page.get_by_role("link", name=re.compile(r"report\.html$")).first.get_attribute("href")
    )
    page.wait_for_selector("body.drawn")


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1500, "height": 1000})
    page.set_default_timeout(MINUTES)
    # The UI would otherwise fetch news and fonts from the internet.
    page.route(lambda url: not url.startswith("http://127.0.0.1"), lambda route: route.abort())
    yield page
    page.close()


def test_the_lineage_page_works_and_a_typo_in_the_config_alerts(page, ui, hook, tmp_path):  # noqa: F811
    ui, reports = ui
    wait_for_successes(page, ui, 1)
    query = "{ partitionBackfillsOrError { ... on PartitionBackfills { results { status } } } }"

    def finished_backfills():
        found = ask(page, ui, query)["partitionBackfillsOrError"]["results"]
        return [each["status"] for each in found if each["status"] != "REQUESTED"]

    for days in ("Latest", "All"):
        page.goto(f"{ui}/asset-groups")
        page.get_by_role("button", name="Materialize all").click()
        page.get_by_role("button", name=days, exact=True).click()
        page.get_by_role("button", name=re.compile("^Launch")).click()
        page.get_by_text(re.compile("(Launched|Created) (backfill|run)")).first.wait_for()
    assert wait_until(page, finished_backfills) == ["COMPLETED_SUCCESS"]
    wait_for_successes(page, ui, 4)  # The backfill has one run for the days and one for the rest.
    assert hook.texts == []

    config = tmp_path / "market/config.toml"
    config.write_text(config.read_text().replace("exponent = 0.5", "exponnet = 0.5"))
    reload = 'mutation { reloadRepositoryLocation(repositoryLocationName: "auction-replay") '
    ask(page, ui, reload + "{ __typename } }")
    query = "{ repositoriesOrError { ... on RepositoryConnection { nodes { sensors { name } } } } }"
    [location] = ask(page, ui, query)["repositoriesOrError"]["nodes"]
    assert len(location["sensors"]) == 2
    [text] = wait_until(page, lambda: hook.texts)
    assert "exponnet" in text
    run, report = re.findall(r"http://\S+", text)
    assert run.startswith(f"{ui}/runs/")
    assert report.startswith(reports)
    assert page.request.get(report).ok


def test_the_sensor_a_backfill_and_a_what_if_from_the_ui(page, ui, tmp_path):
    ui, reports = ui
    wait_for_successes(page, ui, 1)
    page.goto(f"{ui}/runs")
    page.get_by_text("new_or_late_files").first.wait_for()
    assert "/report.html" in page.request.get(reports).text()

    # The backfill and the what-if get the queue's one place only if this run gives it up.
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, tmp_path / "ui"], check=False)
    assert killed.returncode == -signal.SIGKILL

    page.goto(f"{ui}/locations/auction-replay/jobs/study")
    page.get_by_role("button", name="Materialize all").click()
    page.get_by_role("button", name="All", exact=True).click()
    page.get_by_role("button", name="Launch backfill").click()
    page.get_by_text("Launched backfill").or_(page.get_by_text("Created backfill")).first.wait_for()
    page.goto(f"{ui}/locations/auction-replay/jobs/what_if/playground")
    page.get_by_text("exponent").first.wait_for()
    page.evaluate("""() => {
        const editor = document.querySelector(".CodeMirror").CodeMirror;
        editor.setValue(editor.getValue().replace("0.25", "0.123"));
    }""")
    page.wait_for_timeout(2000)
    page.get_by_role("button", name="Launch Run").click()
    page.wait_for_url("**/runs/*")
    wait_for_successes(page, ui, 3)

    open_report(page, ui, "report")
    assert "2,000 auctions" in page.inner_text("header")
    open_report(page, ui, "what_if_report")
    assert "quality: 0.123" in page.inner_text("main")
