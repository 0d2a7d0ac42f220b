"""Tell a file's format from its content, and open it."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.logs.formats.columnar import Arrow, Parquet
from pipeline.logs.formats.delimited import Delimited
from pipeline.logs.formats.excel import Workbook
from pipeline.logs.formats.json_lines import JsonLines
from pipeline.logs.formats.table import Hints, RawTable, damaged
from pipeline.logs.formats.text import Text, unpacked
from pipeline.logs.sources.files import UNREADABLE, SourceFile


def open_table(file: SourceFile, hints: Hints) -> RawTable:
    """The content decides the format, as exports often have a wrong suffix or none."""
    if not file.size:
        raise InputError(f"{file.name} is empty. Export it again, or leave it out.")
    with unpacked(file) as stream:
        start = stream.read(8)
    if file.suffix in UNREADABLE or start.startswith((b"Obj\x01", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{file.name} is not Parquet, Arrow, CSV, TSV, JSON Lines or xlsx. Convert it, or "
            "leave it out."
        )
    if start.startswith(b"PAR1") or file.suffix in (".parquet", ".pq"):
        return Parquet(file)
    if start.startswith((b"ARROW1", b"\xff" * 4)) or file.suffix in (".arrow", ".feather"):
        return Arrow(file)
    if start.startswith(b"PK\x03\x04") or file.suffix == ".xlsx":
        return Workbook(file, hints)
    text = Text(file, hints)
    if not text.head.strip():
        raise InputError(f"{file.name} is empty. Export it again, or leave it out.")
    return JsonLines(text) if JsonLines.holds(text) else Delimited(text, hints)


@contextmanager
def reading(file: SourceFile) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise damaged(file, error) from error
