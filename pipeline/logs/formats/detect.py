"""The list of formats, and the choice among them for one file."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.logs.formats import avro, columnar, compression, delimited, excel, foreign, json_lines
from pipeline.logs.formats.format import Probe
from pipeline.logs.formats.table import Hints, RawTable, damaged, empty
from pipeline.logs.source import COMPRESSED, Source, SourceFile

FORMATS = (
    columnar.PARQUET,
    columnar.ARROW,
    columnar.ORC,
    avro.AVRO,
    excel.EXCEL,
    json_lines.JSON_LINES,
    delimited.DELIMITED,
)
"""The first that fits a file opens it. Binary formats go first, and delimited text takes the rest.
"""

MAGIC = (*(start for each in FORMATS for start in each.magic), b"ORC")
_SUFFIXES = {suffix for each in FORMATS for suffix in each.suffixes}
# Data in other formats is refused, as to pass over a day would silently shrink the log.
DATA_SUFFIXES = {*_SUFFIXES, *COMPRESSED, *foreign.SUFFIXES}
"""The suffixes that mark a file in a folder as data, whether or not it can be read."""


def open_table(file: SourceFile, hints: Hints) -> RawTable:
    """Open a file in the format that its content shows, as suffixes are often wrong or absent."""
    if not file.size:
        raise empty(file)
    probe = Probe(file, hints)
    if message := foreign.refusal(probe):
        raise InputError(message)
    by_magic = (each for each in FORMATS if probe.start.startswith(each.magic))
    claiming = (each for each in FORMATS if each.claims(probe))
    return (next(by_magic, None) or next(claiming)).open(probe)


@contextmanager
def reading(file: Source) -> Iterator[None]:
    """Turn a library's error in reading the file into an `InputError` that names it."""
    try:
        yield
    except (OSError, UnicodeError, pa.ArrowException, *compression.ERRORS) as error:
        raise damaged(file, error) from error


def content_digest(source_file: Source) -> str:
    """A digest of a file's bytes and partitions. A table has none."""
    if not isinstance(source_file, SourceFile):
        return ""
    digest = hashlib.sha256(json.dumps(source_file.partitions, sort_keys=True).encode())
    with reading(source_file), source_file.open() as stream:
        while block := stream.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()[:32]
