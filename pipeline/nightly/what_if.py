"""Other policies, from the fits of the last study that finished."""

from pathlib import Path
from typing import Any

from pipeline.config.document import settings_from
from pipeline.market.market import Market, ask
from pipeline.passes.progress import Progress
from pipeline.report.results import StudyResults
from pipeline.steps.loading import load_store
from pipeline.store.store import Store


def what_if(
    store: Store,
    scheduler: str | None,
    policies: list[dict[str, Any]],
    study: dict[str, Any],
    folder: Path,
) -> StudyResults:
    """`study` changes keys of that section. Paths are relative to `folder`. Nothing is stored."""
    fits = load_store(store, Progress(), scheduler).fits
    document = fits.settings.model_dump(exclude_none=True)
    document |= {"policies": policies, "study": document["study"] | study}
    settings = settings_from(document, folder, "the Launchpad")
    # Budgets and campaigns are read as they are now, so that an edit to them can be tried.
    return StudyResults.of(ask(Market(fits.under(settings, table=str)), settings))
