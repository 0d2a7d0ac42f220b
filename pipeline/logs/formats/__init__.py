"""Each format of file, as a header and batches of cells that are not yet checked."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.logs.formats.columnar import Arrow, Parquet
from pipeline.logs.formats.delimited import Delimited
from pipeline.logs.formats.excel import Workbook
from pipeline.logs.formats.json_lines import JsonLines
from pipeline.logs.formats.table import Hints, Table, damaged
from pipeline.logs.formats.text import Text, unpacked
from pipeline.logs.places import UNREADABLE, Place

__all__ = ["Hints", "Table", "open_table", "reading"]


def open_table(place: Place, hints: Hints) -> Table:
    """The content decides the format, as exports often have a wrong suffix or none."""
    if not place.size:
        raise InputError(f"{place.name} is empty. Export it again, or leave it out.")
    with unpacked(place) as stream:
        start = stream.read(8)
    if place.suffix in UNREADABLE or start.startswith((b"Obj\x01", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{place.name} is not Parquet, Arrow, CSV, TSV, JSON Lines or xlsx. Convert it, or "
            "leave it out."
        )
    if start.startswith(b"PAR1") or place.suffix in (".parquet", ".pq"):
        return Parquet(place)
    if start.startswith((b"ARROW1", b"\xff" * 4)) or place.suffix in (".arrow", ".feather"):
        return Arrow(place)
    if start.startswith(b"PK\x03\x04") or place.suffix == ".xlsx":
        return Workbook(place, hints)
    text = Text(place, hints)
    if not text.head.strip():
        raise InputError(f"{place.name} is empty. Export it again, or leave it out.")
    return JsonLines(text) if JsonLines.holds(text) else Delimited(text, hints)


@contextmanager
def reading(place: Place) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise damaged(place, error) from error
