"""What is known of the log's files, so that none is read twice."""

import re
from dataclasses import asdict, replace
from pathlib import Path

from filelock import FileLock

from pipeline.documents import read_document, write_document
from pipeline.logs.arrivals import FileDays, days_of_files, fingerprints
from pipeline.logs.ingest import reading_settings
from pipeline.settings import Settings
from pipeline.storage import STORE

_DATE = re.compile(r"(?<!\d)(20\d\d)[-_/]?(0[1-9]|1[0-2])[-_/]?([0-2]\d|3[01])(?!\d)")


def current_files(settings: Settings, out: Path) -> list[FileDays]:
    """Every file of the logs, with the days that it affects."""
    path, reading = out / STORE / "files.json", reading_settings(settings)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(".files.lock")):
        stored = read_document(path)
        before = (
            [FileDays(**entry | {"days": tuple(entry["days"])}) for entry in stored["files"]]
            if stored and stored["reading"] == reading
            else []
        )
        files = {file.name: file for file in before}
        # A file that could not be read is tried again, as the fault may have been a passing one.
        for file in days_of_files(
            settings, out, {file.fingerprint: file.days for file in before if not file.error}
        ):
            earlier = files.get(file.name)
            files[file.name] = (
                replace(file, days=earlier.days if earlier else _named_day(file.name))
                if file.error
                else file
            )
        after = [files[name] for name in fingerprints(settings, out) if name in files]
        if after != before:
            write_document(path, {"reading": reading, "files": list(map(asdict, after))})
    return after


def _named_day(name: str) -> tuple[str, ...]:
    """All that an unreadable file can say of its day."""
    return tuple("-".join(found) for found in _DATE.findall(name)[-1:])
