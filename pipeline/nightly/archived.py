"""What only the user can say of a file that has gone: that it stands, or that it was a mistake."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.config import Settings
from pipeline.config.input import matches
from pipeline.errors import InputError
from pipeline.logs.provenance.reading import reading_settings
from pipeline.nightly.copies.copy import Copy
from pipeline.nightly.copies.register import open_register
from pipeline.nightly.copies.versions import unclear_corrections
from pipeline.store.store import STORE, Store


def review_archived(
    settings: Settings, out: Path, *, accept: bool = False, forget: Sequence[str] = ()
) -> list[str]:
    """Apply the user's decisions, and return a line of text for each archived file."""
    store = Store(out / STORE)
    if not store.folder.is_dir():
        raise InputError(f"{out} holds no store. Name the nightly study's folder with --out.")
    with open_register(settings, store) as register:
        register.scan(out)
        gone = [copy for copy in register.current() if copy.is_archived and copy.rows]
        for pattern in forget:
            if not (named := [copy for copy in gone if _matches(copy, pattern)]):
                raise InputError(
                    f"No archived file matches {pattern!r}, and nothing was changed. Remove the "
                    "file from the log's folder first. Without --forget, this lists them."
                )
            for copy in named:
                copy.is_forgotten = True
        unclear = {old.key for old, _ in unclear_corrections(register.current())}
        lines = []
        for copy in gone:
            changed, state = copy.changed_keys(settings), ""
            if copy.is_forgotten:
                state = ". Forgotten"
            elif copy.is_dropped:
                state = ". Its rows are no longer kept"
            elif accept and (changed or copy.key in unclear):
                copy.reading, state = reading_settings(settings, copy.name), ". Accepted"
                copy.is_accepted |= copy.key in unclear
            elif changed:
                state = f". Read under another {' and '.join(changed)}"
            lines.append(f"{copy.name}: {copy.rows:,} rows, for {', '.join(copy.days)}{state}.")
    return lines or ["No file has been archived."]


def _matches(copy: Copy, pattern: str) -> bool:
    """Rows that were recovered from several files jointly go only if it names them all."""
    return pattern == copy.name or all(matches(file.path, pattern) for file in copy.files)
