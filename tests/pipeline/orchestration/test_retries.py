"""What the sensor does after a failure, a kill and an edit to the config."""

import multiprocessing
import time

import dagster as dg
import pytest
from filelock import FileLock

from pipeline.nightly import scan
from pipeline.orchestration.definitions import build_definitions
from tests.pipeline.sites import DAYS
from tests.pipeline.studies import save

pytestmark = pytest.mark.slow

Status = dg.DagsterRunStatus
PROCESSES = multiprocessing.get_context("forkserver")

RANKER = """
import time
from pathlib import Path


def plain(auctions, users, exponent):
    if Path({folder!r}, "fail").exists():
        raise RuntimeError("The ranker's service is down.")
    while Path({folder!r}, "hang").exists():
        Path({folder!r}, "hanging").touch()
        time.sleep(0.05)
    return auctions.quality
"""


@pytest.fixture
def site(site):
    """Files named `fail` and `hang` make a step do that, after the days have been stored."""
    save(RANKER.format(folder=str(site.folder)), site.folder / "ranker.py")
    site.edit(
        "[[policies]]", "[rankers]\nplain = 'ranker.py:plain'\n[[policies]]\nranker = 'plain'"
    )
    site.deliver(DAYS[0])
    return site


@pytest.fixture
def home(site):
    """Dagster's storage on disk, which other processes can write to."""
    home = site.folder / "dagster"
    home.mkdir()
    save("run_monitoring:\n  start_timeout_seconds: 2\n", home / "dagster.yaml")
    with dg.DagsterInstance.from_config(str(home)) as site.instance:
        yield home


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_failure_is_retried_a_bounded_number_of_times_for_the_same_files_and_config(site):
    site.edit("[nightly]", "[nightly]\nretries = 2\nretry_seconds = 3")
    (site.folder / "fail").touch()
    keys = []
    for attempt in range(3):
        if attempt == 2:
            assert "Attempt 2 failed. The next is in" in site.tick().skip_message
            wait_until(site.sensed)
        [request] = site.sensed()
        assert request.partition_key == DAYS[0]
        assert not site.run(request).success
        keys.append(request.run_key)
    assert list(site.read_times()) == DAYS[:1]
    assert "have had 3 runs" in site.tick().skip_message

    site.edit("retries = 2", "retries = 1")
    for _ in range(2):
        [request] = site.sensed()
        assert not site.run(request).success
        keys.append(request.run_key)
    assert site.sensed() == []

    (site.folder / "fail").unlink()
    site.deliver(DAYS[1])
    [request] = site.sensed()
    assert site.run(request).success
    assert len({*keys, request.run_key}) == 6
    assert site.sensed() == []


def test_a_failed_night_is_retried_even_if_the_report_is_current(site):
    assert site.night_after(DAYS[0]).success
    (site.folder / "fail").touch()
    assert not site.night_after(DAYS[0]).success
    (site.folder / "fail").unlink()
    assert site.run(*site.sensed()).success
    assert site.sensed() == []


def test_an_edited_config_leads_to_a_new_report_and_so_does_undoing_the_edit(site):
    keys = set()
    for old, new in (("0.3", "0.3"), ("0.3", "0.45"), ("0.45", "0.3")):
        site.edit(f"reserve_price = {old}", f"reserve_price = {new}")
        [request] = site.sensed()
        assert site.run(request).success
        assert site.latest()["reserve_price"].to_list() == [0.1, float(new)]
        assert site.sensed() == []
        keys.add(request.run_key)
    assert len(keys) == 3
    site.edit("keep_reports = 2", "keep_reports = 5")
    assert site.sensed() == []


def test_a_block_that_outlasts_the_retries_heals_when_its_remedy_is_applied(site, cli):
    site.edit("[nightly]", "[nightly]\nretries = 0")
    assert site.run(*site.sensed()).success
    site.file(DAYS[0]).unlink()
    site.edit("[input]", "[input]\nunits = 'cents'")
    assert not site.run(*site.sensed()).success
    assert site.sensed() == []
    assert cli("archived", "--config", site.config, "--out", site.out, "--accept").status == 0
    assert site.run(*site.sensed()).success


def work(config, out, home):
    job = build_definitions(config, out).resolve_job_def("study")
    with dg.DagsterInstance.from_config(str(home)) as instance:
        job.execute_in_process(partition_key=DAYS[0], instance=instance)


def test_a_killed_run_is_failed_and_retried_and_live_ones_are_left(site, home):
    def statuses():
        return [run.status for run in site.instance.get_runs(ascending=True)]

    (site.folder / "hang").touch()
    working, waiting = (
        PROCESSES.Process(target=work, args=(site.config, site.out, home)) for _ in range(2)
    )
    try:
        working.start()
        wait_until((site.folder / "hanging").exists)
        waiting.start()
        wait_until(lambda: len(list(site.out.glob(".workers/*.started"))) == 2)
        time.sleep(2.2)  # Both have now been silent for longer than a start may take.
        assert site.tick().skip_message == "A study is under way."
        assert statuses() == [Status.STARTED, Status.STARTED]

        waiting.kill()
        waiting.join()
        assert site.sensed() == []
        assert statuses() == [Status.STARTED, Status.FAILURE]
    finally:
        for process in (working, waiting):
            if process.pid:
                process.kill()
                process.join()
    (site.folder / "hang").unlink()
    [request] = site.sensed()
    assert statuses() == [Status.FAILURE, Status.FAILURE]
    assert site.run(request).success
    assert (site.reports / "latest").readlink().name == DAYS[0]
    assert list(site.out.glob(".workers/*")) == []


def test_a_worker_that_never_starts_is_given_up_and_other_runs_are_left(site, home):
    @dg.job
    def study():
        """Another location's job of the same name."""

    def add_run(job, status):
        return site.instance.create_run_for_job(job, status=status, tags=job.run_tags).run_id

    theirs = add_run(study, Status.STARTED)
    other_study = build_definitions(site.config, site.folder / "other").resolve_job_def("study")
    others = add_run(other_study, Status.STARTED)
    ours = add_run(site.definitions.resolve_job_def("study"), Status.STARTING)
    assert site.sensed() == []
    wait_until(site.sensed)
    assert {run.run_id: run.status for run in site.instance.get_runs()} == {
        theirs: Status.STARTED,
        others: Status.STARTED,
        ours: Status.FAILURE,
    }


def test_a_run_that_the_user_canceled_is_not_started_again(site):
    [request] = site.sensed()
    job = site.definitions.resolve_job_def("study")
    run = site.instance.create_run_for_job(job, tags={**job.run_tags, **request.tags})
    site.instance.report_run_canceled(run)
    assert "was canceled" in site.tick().skip_message
    site.deliver(DAYS[1])
    assert len(site.sensed()) == 1


def test_a_broken_config_loads_and_fails_one_run_with_its_message(site):
    site.edit('"UTC"', '"Asia/Tokyo"')
    site.edit("[nightly]", "[nightly]\nat = '05:30'\nmin_volume = 0")
    assert site.run(*site.sensed()).success
    site.edit("window_days", "windw_days")
    schedule = site.definitions.resolve_schedule_def("nightly")
    assert (schedule.cron_schedule, schedule.execution_timezone) == ("30 5 * * *", "Asia/Tokyo")
    result = site.run(*site.sensed())
    [failure] = result.get_step_failure_events()
    assert "windw_days" in failure.event_specific_data.user_failure_data.description
    assert "windw_days" in site.tick().skip_message
    site.edit("windw_days", "window_days")
    assert site.run(*site.sensed()).success


def test_a_slow_scan_does_not_hold_up_the_tick_and_a_later_tick_has_its_result(site, monkeypatch):
    monkeypatch.setattr(scan, "WAIT_SECONDS", 0.1)
    site.store.folder.mkdir(parents=True)
    with FileLock(site.store.folder / ".files.lock"):  # The scan cannot get past this.
        for _ in range(2):
            assert "still being looked through" in site.tick(own_process=True).skip_message
    wait_until((site.out / ".scan.json").exists)
    [request] = site.tick(own_process=True).run_requests
    assert request.partition_key == DAYS[0]
