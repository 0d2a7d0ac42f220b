"""The record of one reading: its settings, its files, and what it left unused."""

from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime

from pipeline.config import Settings
from pipeline.logs.parsing.names import is_switched_off, likeliest
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.source_file import SourceFile
from pipeline.schema import CONVERSIONS, LATER_COLUMNS, their_name
from pipeline.store.store import Provenance

_READING = {"sheet", "encoding", "decimal_mark", "date_order", "units", "first_position"}


def reading_settings(settings: Settings) -> dict[str, str]:
    """The settings that decide what is stored for a day."""
    given = settings.input
    changed = given.model_dump(include=_READING, exclude_defaults=True)
    units = {f"units.{name}": unit for name, unit in changed.pop("units", {}).items()}
    return {
        "repeated_bids": given.repeated_bids,
        "time_zone": given.time_zone,
        **{key: str(setting) for key, setting in changed.items()},
        **units,
        **settings.columns,
    }


def provenance_of(
    settings: Settings,
    log: Reader,
    clicks: Reader,
    listed: Sequence[SourceFile],
    unread: Collection[str] = (),
) -> Provenance:
    """The `unread` columns are in files that have gone, and have a warning of their own."""
    return Provenance(
        read_at=datetime.now(UTC),
        reading=reading_settings(settings),
        logs=log.inputs(),
        clicks=clicks.inputs(),
        ignored_columns=_ignored(log),
        extras=[name for name in log.kind.columns if their_name(name)],
        simulated=any(file.simulated for file in log.files),
        counts={},
        notes=[
            *_unused_columns(settings, log, clicks, unread),
            *_missing_columns(settings, log, clicks, unread),
            *_unused_files(log, clicks, listed),
        ],
        log_columns=[name for name in LATER_COLUMNS if name in log.columns],
        click_columns=[name for name in LATER_COLUMNS if name in clicks.columns],
        unread_columns=sorted(unread),
    )


def _ignored(log: Reader) -> list[str]:
    return list(dict.fromkeys(name for file in log.files for name in file.ignored))


def _unused_columns(
    settings: Settings, log: Reader, clicks: Reader, unread: Collection[str]
) -> Iterator[str]:
    for ours in log.kind.columns:
        is_given = ours in (*log.columns, *settings.columns) or (ours == "clicked" and clicks.files)
        if ours in LATER_COLUMNS:
            is_given = (
                is_given
                or ours in (*clicks.columns, *unread)
                or is_switched_off(ours, settings.columns)
            )
        ignored = _ignored(log) + (_ignored(clicks) if ours in CONVERSIONS else [])
        if not is_given and (theirs := likeliest(ours, ignored)):
            yield (
                f"The log has no {ours}, and its column {theirs!r} was not used. If they are the "
                f'same, set {ours} = "{theirs}" under [columns]. If not, set {ours} = "".'
            )


def _missing_columns(
    settings: Settings, log: Reader, clicks: Reader, unread: Collection[str]
) -> Iterator[str]:
    for ours in LATER_COLUMNS:
        if ours in unread or ours not in log.kind.columns:
            continue
        lacks = [f.name for f in log.files if ours not in f.columns and not f.table.omits_empty]
        if ours in log.columns and lacks:
            yield (
                f"Files that have no {ours}, though others have: {len(lacks):,}, such as "
                f"{lacks[0]}. It is empty on their rows. Add it, or ignore it everywhere with "
                f'{ours} = "" under [columns].'
            )
        theirs = settings.columns.get(ours)
        is_found = ours in (*log.columns, *clicks.columns)
        if ours in CONVERSIONS and theirs and clicks.rows and not is_found:
            yield (
                f"Neither the auction log nor the click log has the column {theirs!r}. Check "
                f"{ours} under [columns]."
            )


def _unused_files(log: Reader, clicks: Reader, listed: Sequence[SourceFile]) -> Iterator[str]:
    read = {file.name for file in (*log.files, *clicks.files)}
    if passed := [source_file.name for source_file in listed if source_file.name not in read]:
        yield (
            f"Files passed over because they have no column of auction ids: {len(passed):,}, "
            f"such as {passed[0]}."
        )
    if clicks.files and not clicks.rows:
        yield f"The click log has no rows: {clicks.files[0].name}."
