"""Open a saved market, or the store of any run, as a market that can be asked again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.evaluation.choice.decision import Decision
from pipeline.fits.fits import Fits
from pipeline.market.market import Market, ask
from pipeline.market.saving import FIT, table_finder
from pipeline.market.snapshot import take_snapshot
from pipeline.passes.lazy import LazyResult
from pipeline.passes.progress import Progress
from pipeline.passes.result import Result, read_result
from pipeline.steps.order import STEPS
from pipeline.steps.study import Study
from pipeline.store.manifest import Manifest
from pipeline.store.store import STORE, Store


@dataclass(frozen=True)
class Loaded:
    fits: Fits
    market: Market
    study: Decision
    """The config's own question, with whatever a run stored of its answer."""


def load_folder(out: Path, progress: Progress, scheduler: str | None = None) -> Loaded:
    """Open whichever was written last of a run's store and a saved market, or `out` itself."""
    stores = [Store(out / STORE), Store(out / FIT), Store(out)]
    return load_store(max(stores, key=_written_at), progress, scheduler)


def load_store(store: Store, progress: Progress, scheduler: str | None = None) -> Loaded:
    workspace, manifest = take_snapshot(store, scheduler)
    settings, copy = manifest.settings_at(store.folder), workspace.store
    stored = workspace.stored_log(settings, progress)
    stored.table = table_finder(settings, copy, manifest.tables, manifest.locator(store.folder))
    # A manifest of a released version names no results, so they are found by their stamps.
    files = manifest.results or Study(settings, copy, stamps_signals=False).stored_results(STEPS)
    if Fits.log.name not in files:
        raise InputError(
            f"Some days in {store.folder} have changed since its last study finished, or its "
            "results are gone. Run the study again."
        )
    results = {
        step.lazy.name: read_result(copy.results / name, step.lazy.kind, store.results / name)
        for step in STEPS
        if (name := files.get(step.lazy.name))
    }

    if (fitted := results.get(Fits.distributions.name)) and fitted.keywords.is_empty():
        # An older release pooled them over keywords, so they are fitted again if they are read.
        del results[Fits.distributions.name]
        results.pop(Fits.monte_carlo.name, None)

    def find(lazy: LazyResult[Any]) -> Result | None:
        return results.get(lazy.name)

    market = Market(fits := Fits(stored, progress=progress, find=find))
    return Loaded(fits, market, ask(market, settings, find=find))


def _written_at(store: Store) -> float:
    if (manifest := Manifest.read(store.folder)) is None:
        return -1.0
    return manifest.saved_at.timestamp() if manifest.saved_at else 0.0
