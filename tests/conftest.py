import gc
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from pipeline.cli import main
from pipeline.passes import compiling
from replay.compiler import compile_for_toys

gc.set_threshold(100_000)  # As the command line does.
compile_for_toys()  # Small cases must test the compiled code too.
compiling.cores = lambda: 1  # The other core has a worker, and is not free to compile ahead.

LONGEST_FILES = ("test_cluster", "test_ui", "test_warm", "test_strategies", "test_tutorial")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that need a browser or PostgreSQL as slow, and give each file to one worker.

    The papers' files share simulations. The quickest tests go last, so that workers end together.
    """

    def package(item):
        return item.path.relative_to(Path(__file__).parent).parts[0]

    def turn(item):
        order = ["replay", "papers", "pipeline", package(item)]
        return item.path.stem not in LONGEST_FILES, order.index(package(item))

    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        names = {*item.fixturenames, *(each for each in parameters if isinstance(each, str))}
        if names & {"browser", "postgres"}:
            item.add_marker(pytest.mark.slow)
        file = f"{item.path.parent.name}-{item.path.stem}"
        item.add_marker(pytest.mark.xdist_group("papers" if package(item) == "papers" else file))
    items.sort(key=turn)


@dataclass
class Exit:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["auction-replay", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Exit(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not in ../shared/data")
    return folder


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running, beside which Dagster cannot close its own."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)
