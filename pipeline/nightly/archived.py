"""`auction-replay archived`: accept, withdraw or restore stored rows whose log file has gone."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pipeline.config import Settings
from pipeline.config.input import matches
from pipeline.errors import InputError
from pipeline.logs.provenance.reading import reading_settings
from pipeline.nightly.changes import doubts_among
from pipeline.nightly.copies.copy import Copy
from pipeline.nightly.copies.register import Register, open_register
from pipeline.store.store import STORE, Store


def review_archived(
    settings: Settings,
    out: Path,
    *,
    accept: bool = False,
    forget: Sequence[str] = (),
    withdraw: Sequence[str] = (),
    restore: Sequence[str] = (),
) -> list[str]:
    """Apply the user's decisions, and return a line of text for each copy whose file has gone."""
    store = Store(out / STORE)
    if not store.folder.is_dir():
        raise InputError(f"{out} holds no store. Name the nightly study's folder with --out.")
    with open_register(settings, store) as register:
        register.scan(out)
        gone, aside = _gone(register), _set_aside(register)
        doubted = [doubt.old for doubt in doubts_among(register.current())]
        done = {}
        for copy in _named(gone, forget, "archived file") + _named(doubted, withdraw, "doubt"):
            copy.is_forgotten, copy.is_restored, done[copy.key] = True, False, "Forgotten"
        for copy in _named(aside, restore, "file that is set aside"):
            copy.is_forgotten, copy.is_restored, done[copy.key] = False, True, "Restored"
        for copy in gone if accept else ():
            if copy.key not in done and (copy.changed_keys(settings) or copy in doubted):
                copy.reading, done[copy.key] = reading_settings(settings, copy.name), "Accepted"
                copy.is_accepted |= copy in doubted
        return list(_lines(register, done)) or ["No file has been archived."]


def _gone(register: Register) -> list[Copy]:
    return [copy for copy in register.current() if copy.is_archived and copy.rows]


def _set_aside(register: Register) -> list[Copy]:
    counted = {copy.key for copy in register.current()}
    return [copy for copy in register.copies if copy.key not in counted and copy.holds_lost_rows]


def _named(copies: Sequence[Copy], patterns: Sequence[str], what: str) -> list[Copy]:
    """The copies that the patterns name. One recovered from several files needs all to match."""
    named = []
    for pattern in patterns:
        found = [
            copy
            for copy in copies
            if pattern in (copy.code, copy.name)
            or all(matches(f.path, pattern) for f in copy.files)
        ]
        if not found:
            raise InputError(
                f"No {what} matches {pattern!r}, and nothing was changed. A file that is still in "
                "the log's folder is not archived. With no flag, this command lists what there is."
            )
        named += found
    return named


def _lines(register: Register, done: dict[str, str]) -> Iterator[str]:
    doubted = {doubt.old.key for doubt in doubts_among(register.current())}
    states = []
    for copy in _gone(register):
        state = "A later version lacks some of them" * (copy.key in doubted)
        if copy.is_dropped:
            state = "Its rows are no longer kept"
        elif changed := copy.changed_keys(register.settings):
            state = f"Read under another {' and '.join(changed)}"
        states.append((copy, state))
    for copy in _set_aside(register):
        until = register.kept_until(copy)
        states.append((copy, f"Set aside until {until.date()}" if until else "Set aside"))
    for copy, state in states:
        rows = f"{copy.name}: {copy.rows:,} rows, for {', '.join(copy.days)}"
        yield ". ".join(filter(None, [rows, done.get(copy.key), state])) + f". [{copy.code}]"
