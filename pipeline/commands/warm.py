"""Compile every kernel that a study may need, as when an image is built."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from estimators.clicks.registry import MODELS
from pipeline.commands.run import run_steps
from pipeline.config import load_settings
from pipeline.errors import InputError
from pipeline.passes.compiling import start_compiling
from pipeline.passes.progress import Progress
from pipeline.simulation.design import DEMO
from pipeline.simulation.files import write_market
from replay import compiler
from replay.cores import cores
from replay.kernel_cache import unsaved
from replay.warm import all_jobs

_MARKET = replace(DEMO, auctions=3000, keywords=10, campaigns=20, days=2, users="cascade")


def warm(most_slots: int, progress: Progress) -> None:
    """Other processes compile the replay, and small studies here compile the readers and fits."""
    jobs = all_jobs(most_slots)
    count = min(cores(), len(jobs))
    with ExitStack() as running:
        helpers = [running.enter_context(start_compiling(*jobs[n::count])) for n in range(count)]
        for helper in helpers:
            running.callback(helper.kill)
        with progress.stage("Preparing to read and fit"), tempfile.TemporaryDirectory() as folder:
            compiler.compile_for_toys()
            settings = load_settings(write_market(_MARKET, Path(folder, "market")))
            small = settings.changed("study", bidders=["fixed"]).replaced(policies=[{"slots": 1}])
            for model in MODELS:
                run_steps(small.changed("clicks", model=model), Path(folder, model))
        with progress.stage("Preparing to replay"):
            has_failed = unsaved or any(helper.wait() for helper in helpers)
    if has_failed:
        raise InputError("Some kernels were not compiled and saved. The messages above say why.")
