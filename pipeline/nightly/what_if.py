"""Other policies, from the fits of the last study that finished."""

from pathlib import Path
from typing import Any

from estimators.shards import Mapper
from pipeline.config.document import settings_from
from pipeline.errors import InputError
from pipeline.report.results import StudyResults
from pipeline.steps.order import FITS, STEPS
from pipeline.store.store import Store
from pipeline.study.step import Study


def what_if(
    store: Store,
    mapper: Mapper,
    policies: list[dict[str, Any]],
    study: dict[str, Any],
    folder: Path,
) -> StudyResults:
    """`study` changes keys of that section. Paths are relative to `folder`. Nothing is stored."""
    last = Study.finished(store)
    document = last.settings.model_dump(exclude_none=True)
    document |= {"policies": policies, "study": document["study"] | study}
    trial = Study(settings_from(document, folder, "the Launchpad"), store, mapper, last.window)
    try:
        for step in FITS:
            trial.keep(step, last[step], store=False)
    except InputError as error:
        raise InputError(
            "Some days have changed since the last study finished. Run the job study first."
        ) from error
    with trial.caching():
        for step in STEPS[len(FITS) :]:
            trial.keep(step, trial.compute(step), store=False)
    return StudyResults.of(trial)
