"""What is compiled, and when: for a toy log, ahead of a study, and for an image."""

import gc
import io
import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from rich.console import Console

from estimators.clicks.selection import starting_models
from pipeline.api import study
from pipeline.passes import compiling
from pipeline.passes.progress import Progress
from pipeline.simulation.design import MarketDesign
from pipeline.simulation.files import write_market
from replay import warm
from replay.compiler import Kernel
from replay.jit import kernel
from replay.rankers.markov.hulls import choose_by_hulls
from tests.estimators.click_pages import ADS, SLOTS, ragged_pages
from tests.pipeline.studies import NO_PICTURES, WORKED, save
from tests.processes import command_line, python
from tests.twins import twin_calls

COMPILING = "Compiling code for this processor."
RICH = MarketDesign(
    auctions=600,
    keywords=3,
    days=2,
    users="cascade",
    has_app=True,
    campaigns=12,
    bid_units=("click", "thousand"),
    bonus=True,
    strategies={"manual": 0.3, "target_cpa": 0.3, "budget": 0.4},
)
TOY_CONFIG = {
    "study": {"bidders": ["fixed", "equilibrium"]},
    "clicks": {"position_effects": [1, 0.5]},
}
TOY = f"""
from estimators.clicks.selection import starting_models
from pipeline.api import study
from replay.compiler import Kernel
import gc
results = study("log.csv", config={TOY_CONFIG})
results.frontier.write_parquet("frontier.parquet")
print(sum(bool(each.overloads) for each in gc.get_objects() if type(each) is Kernel))
"""


@pytest.mark.slow
def test_a_toy_log_compiles_nothing_and_gives_the_same_numbers(tmp_path):
    log = save(WORKED, tmp_path / "log.csv")
    assert python(TOY, tmp_path).stdout == "0\n"
    compiled = study(log, config=TOY_CONFIG).frontier
    assert_frame_equal(pl.read_parquet(tmp_path / "frontier.parquet"), compiled, rel_tol=1e-9)


@pytest.mark.slow
def test_every_kernel_means_the_same_in_python(tmp_path, monkeypatch):
    compared = twin_calls(monkeypatch, calls=3)
    config = write_market(RICH, tmp_path)
    config.write_text(config.read_text() + "[[policies]]\nexponent = 0.5\n")
    study(config=config)
    rng = np.random.default_rng(0)
    [cascade] = starting_models("cascade", ADS, SLOTS)
    pages = cascade.sample(ragged_pages(20, rng), rng)
    cascade.users(pages.ad, pages.variation, SLOTS)
    choose_by_hulls(*np.sort(rng.random((2, 50)))[:, ::-1].copy(), 5, np.empty(5, np.int64))
    for job in (warm.USUAL, warm.UNUSUAL):
        warm.run(job)
    kernels = {each for each in gc.get_objects() if type(each) is Kernel}
    in_product = {each for each in kernels if not each.__module__.startswith("tests.")}
    may_run_in_python = {each for each in in_product if "_nrt" not in each.targetoptions}
    assert {each.__name__ for each in may_run_in_python - compared.keys()} == set()


@pytest.mark.slow
def test_warm_compiles_all_that_a_user_with_no_home_then_needs(tmp_path):
    def kernels_of(*arguments, **variables):
        """Other tests may have filled the cache, so what is read from it counts too."""
        variables["PYTHONUNBUFFERED"] = 1  # Or several processes would cut into each other's lines.
        done = command_line(arguments, tmp_path, NUMBA_DEBUG_CACHE=1, **variables)
        return set(re.findall(r"([\w.-]+)\.\d+\.nbc", done.stdout)), done.stderr

    compiled, _ = kernels_of("warm", "--slots", "4")
    plain = MarketDesign(auctions=1000, keywords=3, days=2)
    for name, market in {"plain": plain, "rich": RICH}.items():
        config = write_market(market, tmp_path / name)
        text = config.read_text() + "[study]\n" * (name == "plain")
        text += f"adaptive_policies = 4\n{NO_PICTURES}[clicks]\nmodel = '{market.users}'\n"
        config.write_text(text)
        arguments = ["run", "--config", str(config), "--out", f"{name}/out"]
        needed, progress = kernels_of(*arguments, HOME="/nonexistent")
        assert len(needed) > 30
        assert needed - compiled == set()
        assert COMPILING not in progress


def test_a_wait_is_explained_once_and_starts_the_jobs_that_were_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "cores", lambda: 2)
    processes, start = [], compiling.start_compiling

    def watched(*jobs, **options):
        processes.append(start(*jobs, **options))
        return processes[-1]

    monkeypatch.setattr(compiling, "start_compiling", watched)
    progress = Progress(Console(file=io.StringIO(), width=100))
    with compiling.compiling_ahead() as ahead:
        ahead(warm.USUAL)
        with progress.stage("Nothing new"):
            assert not processes
        with progress.stage("Two variants"):
            doubled = kernel(lambda number: 2 * number)
            assert doubled(1) == doubled(1.0) == 2
        ahead("4")
    assert [process.args[-1] for process in processes] == [warm.USUAL, "4"]
    assert all(process.returncode is not None for process in processes)
    first, why, second = progress.console.file.getvalue().splitlines()
    assert (first[-1], why.startswith(COMPILING)) == ("s", True)
    assert second.endswith("s, with compiling")
