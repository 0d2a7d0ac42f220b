"""In another program's process, a study keeps to its cores, changes no setting and never hangs."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import altair as alt
import pytest
from altair.utils import schemapi
from threadpoolctl import threadpool_info, threadpool_limits

from estimators.host_settings import ONE_BLAS_THREAD
from estimators.shards import on_threads
from pipeline.api import study
from pipeline.report.charts.validation import unvalidated
from replay.cores import cores
from tests.pipeline.studies import WORKED, save, simulate
from tests.processes import python

CONFIG = {
    "clicks": {"position_effects": [1, 0.7, 0.5, 0.3]},
    "study": {"bidders": "fixed"},
    "report": {"pictures": False},
    "policies": [{"slots": 1}],
}
FORKS = f"""
import multiprocessing
from pipeline.api import InputError, study

def child():
    try:
        print(study("log.csv", config={CONFIG}).summary["rows"], flush=True)
    except InputError as error:
        print(error, flush=True)

for _ in range(2):
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    child()
"""


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def validates():
    try:
        alt.Scale(type="no such scale")
    except schemapi.SchemaValidationError:
        return True
    return False


def test_a_study_leaves_the_host_s_settings_as_they_were(tmp_path):
    environment = dict(os.environ)
    with threadpool_limits(3, "blas"):
        study(simulate(auctions=500)[0], config=CONFIG | {"clicks": {}}, out=tmp_path)
        assert blas_threads() == {3}
    assert schemapi.DEBUG_MODE is True
    assert dict(os.environ) == environment


def test_fits_that_overlap_put_the_threads_back():
    with threadpool_limits(3, "blas"), ExitStack() as second:
        with ONE_BLAS_THREAD:
            second.enter_context(ONE_BLAS_THREAD)
        assert blas_threads() == {1}
        second.close()
        assert blas_threads() == {3}


def test_the_host_s_charts_are_validated_while_ours_are_drawn():
    with ThreadPoolExecutor(1) as other:
        theirs = unvalidated()
        with unvalidated():
            assert not validates()
            assert other.submit(validates).result()
            other.submit(theirs.__enter__).result()
        assert validates()
        other.submit(theirs.__exit__, None, None, None).result()
    assert schemapi.DEBUG_MODE is True


@pytest.mark.slow
def test_a_forked_child_works_or_says_why_it_cannot(tmp_path):
    save(WORKED, tmp_path / "log.csv")
    early_child, parent, late_child, parent_again = python(FORKS, tmp_path).stdout.splitlines()
    assert early_child == parent == parent_again == "3"
    assert 'get_context("spawn")' in late_child


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="there is no affinity here")
def test_threads_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert cores() == 1
        assert len(set(on_threads(lambda _: threading.get_ident(), range(200)))) == 1
    finally:
        os.sched_setaffinity(0, allowed)
