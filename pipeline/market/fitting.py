"""Read logs into a new market."""

from functools import partial
from pathlib import Path

from pipeline.config import Settings
from pipeline.config.addresses import resolved
from pipeline.fits.fits import Fits
from pipeline.logs.ingest import ingest
from pipeline.market.market import Market
from pipeline.market.saving import copy_tables, table_finder
from pipeline.market.workspace import Workspace
from pipeline.passes.progress import Progress


def fit_market(settings: Settings, progress: Progress, out: Path | None = None) -> Market:
    """Store the logs and check the logged rule. No log is looked for inside `out`."""
    scheduler = settings.cluster.scheduler
    stored = Workspace(out if scheduler else None, scheduler).stored_log(settings, progress)
    with progress.stage("Reading the logs"):
        ingest(settings, stored.store, output=out, mapper=stored.mapper)
    # The working directory may change before the market is saved.
    stored.settings = settings.with_paths(partial(resolved, folder=Path.cwd()))
    stored.table = table_finder(settings, stored.store, copy_tables(stored, stored.store))
    fits = Fits(stored, progress=progress)
    _ = fits.rule  # A mistake in the config should show now, and not at the first question.
    return Market(fits)
