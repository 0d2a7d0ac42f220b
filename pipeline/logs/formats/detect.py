"""The list of formats, and the choice among them for one file."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.logs.formats import columnar, delimited, excel, json_lines
from pipeline.logs.formats.format import Probe
from pipeline.logs.formats.table import Hints, RawTable, damaged
from pipeline.logs.formats.text import unpacked
from pipeline.logs.source_file import COMPRESSED, SourceFile

FORMATS = (
    columnar.PARQUET,
    columnar.ARROW,
    excel.EXCEL,
    json_lines.JSON_LINES,
    delimited.DELIMITED,
)
"""The first that fits a file opens it. Binary formats go first, and delimited text takes the rest.
"""

MAGIC = tuple(start for each in FORMATS for start in each.magic)
_SUFFIXES = {suffix for each in FORMATS for suffix in each.suffixes}
# Data in other formats is refused, as to pass over a day would silently shrink the log.
_OTHER_SUFFIXES = {".avro", ".orc", ".xls", ".xlsb", ".ods", ".zip", ".xz", ".7z", ".tar", ".tgz"}
_OTHER_MAGIC = (b"Obj\x01", b"\xd0\xcf\x11\xe0")
DATA_SUFFIXES = {*_SUFFIXES, *COMPRESSED, *_OTHER_SUFFIXES}
"""The suffixes that mark a file in a folder as data, whether or not it can be read."""


def open_table(file: SourceFile, hints: Hints) -> RawTable:
    """Open a file in the format that its content shows, as suffixes are often wrong or absent."""
    if not file.size:
        raise InputError(f"{file.name} is empty. Export it again, or leave it out.")
    with unpacked(file) as stream:
        start = stream.read(max(map(len, (*MAGIC, *_OTHER_MAGIC))))
    if file.suffix in _OTHER_SUFFIXES - _SUFFIXES or (
        start.startswith(_OTHER_MAGIC) and not start.startswith(MAGIC)
    ):
        names = ", ".join(each.name for each in FORMATS)
        raise InputError(f"{file.name} is not {names}. Convert it, or leave it out.")
    probe = Probe(file, hints)
    fitting = (each for each in FORMATS if start.startswith(each.magic) or each.claims(probe))
    return next(fitting).open(probe)


@contextmanager
def reading(file: SourceFile) -> Iterator[None]:
    """Turn a library's error in reading the file into an `InputError` that names it."""
    try:
        yield
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise damaged(file, error) from error
