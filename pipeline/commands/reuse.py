"""Take over the days and fits of the last run, where nothing that made them has changed."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.formats.detect import content_digest
from pipeline.logs.kept import extra_columns
from pipeline.logs.source import Source, SourceFile
from pipeline.logs.sources.find import find_logs
from pipeline.logs.sources.lake import LakeTable
from pipeline.logs.sources.tables import TablePart
from pipeline.passes.result import R
from pipeline.steps.step import Step
from pipeline.steps.study import Study
from pipeline.store.documents import FORMAT_VERSION, read_document, write_document
from pipeline.store.store import Store, link_tree
from pipeline.versions import versions

_RECORD = "reading.json"
_AFTER_THE_FITS = {"study", "strategies", "policies", "rankers"}
"""Steps that read these always run, as they may call users' own code."""


@dataclass(frozen=True)
class LastRun:
    """The store of a run that read the same files, in the same way and with the same code."""

    store: Store

    @classmethod
    def matching(cls, store: Store, reading: str | None) -> Self | None:
        # Whatever is wrong with the old store, reading the logs again mends it.
        with suppress(InputError, OSError, ValueError):
            is_same = read_document(store.folder / _RECORD) == _record(store, reading)
            if reading and is_same and all(map(store.is_whole, store.all_days())):
                return cls(store)
        return None

    def share_days(self, store: Store) -> None:
        for day in self.store.all_days():
            link_tree(self.store.day_folder(day.day), store.day_folder(day.day))

    def fit(self, step: Step[R], study: Study) -> R | None:
        earlier = Study(study.settings, self.store)
        if step.sections().isdisjoint(_AFTER_THE_FITS) and earlier.has(step):
            with suppress(InputError, OSError):
                return earlier[step]
        return None


def reading_digest(settings: Settings, out: Path) -> str | None:
    """A digest of all that decides the stored days. A database has none, and is always read."""
    logs, clicks = find_logs(settings, out)
    tables = [source.table for source in (*logs, *clicks) if isinstance(source, TablePart)]
    lakes = [table.identity for table in tables if isinstance(table, LakeTable)]
    if len(lakes) < len(tables):
        return None
    parts = [
        versions(),
        settings.model_dump(mode="json", include={"columns", "input"}),
        settings.clicks.features,
        lakes,
        {name: column.kind for name, column in extra_columns(settings).items()},
        [[(s.name, s.fingerprint, _content(s)) for s in its] for its in (logs, clicks)],
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _content(source: Source) -> str:
    """A local file may be replaced by one of the same size and time, as `rsync -t` can do."""
    return content_digest(source) if isinstance(source, SourceFile) and source.touched else ""


def record_reading(store: Store, reading: str | None) -> None:
    write_document(store.folder / _RECORD, _record(store, reading))


def _record(store: Store, reading: str | None) -> dict[str, Any]:
    """The days are in it because a nightly run may since have replaced them."""
    days = {day.day: day.digest for day in store.all_days()}
    return {"format_version": FORMAT_VERSION, "reading": reading, "days": days}
