"""The record of one reading: its settings, its files, and what it left unused."""

from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, datetime

from pipeline.config import Settings
from pipeline.config.input import Spelling
from pipeline.logs.parsing.names import is_switched_off, likeliest
from pipeline.logs.parsing.opening import SIDECARS
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.provenance.unused import unused_warnings
from pipeline.schema import CONVERSIONS, LATER_COLUMNS, QUALIFIERS, their_name
from pipeline.store.store import Provenance
from pipeline.warnings.notice import Notice

_READING = {
    *Spelling.model_fields,
    *(
        "sheet",
        "files",
        "reshape",
        "where",
        "clicks_where",
        "exchange_rates",
        "null_values",
        "unobserved",
    ),
}


def reading_settings(settings: Settings, file: str | None = None) -> dict[str, str]:
    """The settings that decide what is stored for a day, or how one file is read."""
    given = settings.input if file is None else settings.input.for_file(file)
    changed = given.model_dump(include=_READING, exclude_defaults=True)
    by_column = {
        f"{key}.{name}": setting
        for key in ("units", "unobserved")
        for name, setting in changed.pop(key, {}).items()
    }
    return {
        "repeated_bids": given.repeated_bids,
        "time_zone": given.time_zone,
        **{key: str(setting) for key, setting in changed.items()},
        **by_column,
        **settings.columns,
    }


def provenance_of(
    settings: Settings,
    log: Reader,
    clicks: Reader,
    passed_over: Mapping[str, str],
    unread: Collection[str] = (),
) -> Provenance:
    """Record how the logs were read: the settings, the files, and warnings about what was unused.

    `passed_over` gives the reason for each skipped file. The `unread` columns are in files that
    have gone, and have a warning of their own.
    """
    source = Provenance(
        read_at=datetime.now(UTC),
        reading=reading_settings(settings),
        logs=log.inputs(),
        clicks=clicks.inputs(),
        ignored_columns=_ignored(log),
        extras=[name for name in log.kind.columns if their_name(name)],
        simulated=any(file.simulated for file in log.files),
        counts={},
        log_columns=[name for name in LATER_COLUMNS if name in log.columns],
        click_columns=[name for name in LATER_COLUMNS if name in clicks.columns],
        unread_columns=sorted(unread),
    )
    settled = [*settings.input.ignore, *unused_warnings(source, settings.input)]
    source.notes = [
        *_unused_columns(settings, log, clicks, unread, settled),
        *_missing_columns(settings, log, clicks, unread),
        *_unused_files(clicks, passed_over),
    ]
    return source


def _ignored(log: Reader) -> list[str]:
    return list(dict.fromkeys(name for file in log.files for name in file.ignored))


def _unused_columns(
    settings: Settings,
    log: Reader,
    clicks: Reader,
    unread: Collection[str],
    settled: Collection[str],
) -> Iterator[Notice]:
    """Warn of unused columns whose names resemble one of ours that the log lacks.

    The `settled` columns are skipped: the config dismisses them, or they have their own warning.
    """
    of_log, of_clicks = _ignored(log), _ignored(clicks)
    for ours, column in log.kind.columns.items():
        if ours in QUALIFIERS or column.must_be_named:
            continue
        is_given = ours in (*log.columns, *settings.columns) or (ours == "clicked" and clicks.files)
        if ours in LATER_COLUMNS:
            is_given = (
                is_given
                or ours in (*clicks.columns, *unread)
                or is_switched_off(ours, settings.columns)
            )
        ignored = of_log + (of_clicks if ours in CONVERSIONS else [])
        is_given = is_given or (ours == "position" and "shown" in log.columns)
        ignored = [name for name in ignored if name not in settled]
        if not is_given and (theirs := likeliest(ours, ignored)):
            yield Notice(
                "likely-column",
                f"The log has no {ours}, and its column {theirs!r} was not used. If they are the "
                f'same, set {ours} = "{theirs}" under [columns]. If not, set {ours} = "".',
            )


def _missing_columns(
    settings: Settings, log: Reader, clicks: Reader, unread: Collection[str]
) -> Iterator[Notice]:
    for ours in LATER_COLUMNS | QUALIFIERS:
        if ours in unread or ours not in log.kind.columns:
            continue
        lacks = [f.name for f in log.files if ours not in f.columns and not f.table.omits_empty]
        if lacks and any(ours in file.columns for file in log.files):
            yield Notice(
                "column-missing-in-part",
                f"Files that have no {ours}, though others have: {len(lacks):,}, such as "
                f"{lacks[0]}. It is empty on their rows. Add it, or ignore it everywhere with "
                f'{ours} = "" under [columns].',
                files=len(lacks),
            )
        theirs = settings.columns.get(ours)
        is_found = ours in (*log.columns, *clicks.columns)
        if ours in CONVERSIONS and theirs and clicks.rows and not is_found:
            yield Notice(
                "likely-column",
                f"Neither the auction log nor the click log has the column {theirs!r}. Check "
                f"{ours} under [columns].",
            )


def _unused_files(clicks: Reader, passed_over: Mapping[str, str]) -> Iterator[Notice]:
    for why in sorted({*passed_over.values()}):
        names = [name for name in passed_over if passed_over[name] == why]
        text = f"Files passed over because {why}: {len(names):,}, such as {names[0]}."
        yield Notice(
            "rows-left-out" if why == SIDECARS else "files-left-out", text, files=len(names)
        )
    if clicks.files and not clicks.rows:
        yield Notice("clicks-missing", f"The click log has no rows: {clicks.files[0].name}.")
