"""Kills, a full disk and two runs at once, in real processes."""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys
from zipfile import ZipFile

import polars as pl
import pytest

from pipeline.orchestration.definitions import build_definitions
from tests.pipeline.sites import DAYS

pytestmark = pytest.mark.slow

# Processes start from one that has done the imports and nothing else, which saves most of the time.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([__name__])


def run_night(config, out, day, fault):
    """A number is the size that no file may pass, and a name is the rename to be killed at.

    "copy" copies the output folder before each change that a reader could see: what the copy holds
    is exactly what a kill at that moment would leave.
    """
    job, copies = build_definitions(config, out).resolve_job_def("study"), []

    def watch(event, arguments):
        swap = event == "ctypes.dlsym" and arguments[1] == "renameat2"
        target = str(arguments[1]) if event == "os.rename" else ""
        if swap or (str(out) in target and ".scratch" not in target):
            if fault == "copy":
                copies.append(out.with_name(f"killed-{len(copies):02}"))
                shutil.copytree(out, copies[-1], symlinks=True)
            elif fault in target:
                os.kill(os.getpid(), signal.SIGKILL)

    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # The limit would hold for a captured log too.
    if isinstance(fault, int):
        resource.setrlimit(resource.RLIMIT_FSIZE, (fault, fault))
    elif fault:
        sys.addaudithook(watch)
    sys.exit(0 if job.execute_in_process(partition_key=day, raise_on_error=False).success else 3)


def night(site, fault=None):
    process = PROCESSES.Process(target=run_night, args=(site.config, site.out, DAYS[1], fault))
    process.start()
    return process


def status(process):
    process.join(300)
    return process.exitcode


def assert_whole(out):
    """Every table and report that a reader or a later run could find."""
    for path in out.rglob("*"):
        if any(part.startswith(".") for part in path.relative_to(out).parts):
            continue
        if path.suffix == ".parquet":
            pl.read_parquet(path)
        elif path.suffix == ".json":
            json.loads(path.read_bytes())
        elif path.suffix == ".zip":
            assert ZipFile(path).testzip() is None
        elif path.suffix == ".html":
            assert path.read_text().endswith("</html>")
    for report in (*out.glob("reports/2026*"), out / "reports/latest"):
        assert {"report.html", "frontier.csv", "summary.json"} <= {
            path.name for path in report.iterdir()
        }
    for manifest in out.glob("store/days/2026*/manifest.json"):
        assert all(
            (manifest.parent / name).exists()
            for name in json.loads(manifest.read_bytes())["shards"]
        )


@pytest.fixture
def second_night(site):
    """One night has run. The next has a new day, and new clicks for the old one."""
    site.deliver(DAYS[0])
    site.night_after(DAYS[0])
    site.deliver(DAYS[1])
    clicks = site.file(DAYS[0], "clicks")
    pl.read_csv(clicks)[1:].write_csv(clicks)
    return site


def assert_recovers(site):
    assert site.night_after(DAYS[1]).success
    assert_whole(site.out)
    assert (site.reports / "latest").readlink().name == DAYS[1]
    assert site.latest("ads")["clicks"].sum() == len(pl.read_csv(site.folder / "clicks/*.csv"))
    assert list(site.out.rglob(".scratch-*")) == []


def test_a_kill_before_any_write_leaves_everything_whole(second_night):
    site = second_night
    assert status(night(site, "copy")) == 0
    killed = sorted(site.folder.glob("killed-*"))
    assert len(killed) > 20
    for out in killed:
        assert_whole(out)
    for out in (killed[3], killed[len(killed) // 2], killed[-4], killed[-2]):
        shutil.rmtree(site.out)
        out.rename(site.out)
        assert_recovers(site)


def test_a_real_kill_and_a_full_disk(second_night):
    site = second_night
    # No file may grow past this: first too little for a day, and then for the report.
    for fault, expected in ((5000, 3), (600_000, 3), ("latest", -signal.SIGKILL)):
        assert status(night(site, fault)) == expected
        assert_whole(site.out)
        assert (site.reports / "latest").readlink().name == DAYS[0]
    assert_recovers(site)


def test_two_runs_on_one_day_at_once(second_night):
    runs = [night(second_night) for _ in range(2)]
    assert list(map(status, runs)) == [0, 0]
    assert_whole(second_night.out)
    assert [
        n["date"] for n in json.loads((second_night.reports / "history.json").read_text())["nights"]
    ] == DAYS[:2]
