"""The record of one reading: its settings, its files, and what it left unused."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from pipeline.config import Settings
from pipeline.logs.parsing.names import likeliest
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.source_file import SourceFile
from pipeline.schema import their_name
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
    settings: Settings, log: Reader, clicks: Reader, listed: Sequence[SourceFile]
) -> Provenance:
    ignored = list(dict.fromkeys(name for file in log.files for name in file.ignored))
    return Provenance(
        read_at=datetime.now(UTC),
        reading=reading_settings(settings),
        logs=log.inputs(),
        clicks=clicks.inputs(),
        ignored_columns=ignored,
        extras=[name for name in log.kind.columns if their_name(name)],
        simulated=any(file.simulated for file in log.files),
        counts={},
        notes=[
            *_unused_columns(settings, log, clicks, ignored),
            *_unused_files(log, clicks, listed),
        ],
    )


def _unused_columns(
    settings: Settings, log: Reader, clicks: Reader, ignored: list[str]
) -> Iterator[str]:
    for ours in log.kind.columns:
        is_given = ours in (*log.columns, *settings.columns) or (ours == "clicked" and clicks.files)
        if not is_given and (theirs := likeliest(ours, ignored)):
            yield (
                f"The log has no {ours}, and its column {theirs!r} was not used. If they are the "
                f'same, set {ours} = "{theirs}" under [columns]. If not, set {ours} = "".'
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
