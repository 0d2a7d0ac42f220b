"""Open files as logs, and pass over those in a log's folder that are not logs."""

from collections.abc import Sequence

from pipeline.config import Settings
from pipeline.logs.formats.detect import MAGIC, open_table, reading
from pipeline.logs.formats.header import plain
from pipeline.logs.formats.table import Hints
from pipeline.logs.formats.text import unpacked
from pipeline.logs.parsing.log_file import LogFile, header_of
from pipeline.logs.parsing.names import match, renames_of
from pipeline.logs.source_file import SourceFile
from pipeline.schema import CONVERSIONS, LogKind


def open_log(source_file: SourceFile, kind: LogKind, settings: Settings) -> LogFile:
    """Read a file's header, and match it to the columns of `kind`."""
    given, renames = settings.input, renames_of(settings)
    expected = frozenset(plain(name) for name in (*kind.columns, *renames.values()))
    sheet = None if kind.shares_renames else given.sheet
    with reading(source_file):
        table = open_table(source_file, Hints(expected, given.encoding, sheet, kind.configured))
    may_lack = CONVERSIONS if given.clicks else ()
    return LogFile(table, kind, match(source_file.name, header_of(table), kind, renames, may_lack))


def is_non_log_file(source_file: SourceFile, kind: LogKind, settings: Settings) -> bool:
    """Whether it is a note or the like that lies in a log's folder, and names no auctions."""
    if not source_file.has_unknown_suffix:
        return False
    with reading(source_file), unpacked(source_file) as stream:
        start = stream.read(1 << 16)
    if start.startswith(MAGIC):
        return False
    text = plain(start.replace(b"\0", b"").decode(errors="ignore"))
    key = kind.required[0]
    names = (key, settings.columns.get(key, key).rpartition(".")[2])
    return not any(plain(name) in text for name in names)


def open_all(
    source_files: Sequence[SourceFile], kind: LogKind, settings: Settings
) -> list[LogFile]:
    """Open the files that are logs. If none is, open them all, so that the error says why."""
    logs = [file for file in source_files if not is_non_log_file(file, kind, settings)]
    return [open_log(source_file, kind, settings) for source_file in logs or source_files]
