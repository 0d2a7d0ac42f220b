"""`input.where` and `input.clicks_where`, matched to the columns of one file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import polars as pl

from pipeline.errors import InputError, suggest
from pipeline.logs.formats.header import plain
from pipeline.logs.formats.table import RawTable
from pipeline.sql.condition import Condition, Read, condition_of
from pipeline.sql.engine import SqlError


def further(their: str) -> str:
    """The name in a batch of a column that is none of ours."""
    return f"further:{their}"


@dataclass(frozen=True)
class Filter:
    key: str
    """The key of `[input]` that gives it."""
    condition: Condition
    names: dict[str, str]
    """The file's name for each column of the condition."""

    @classmethod
    def of(cls, key: str, text: str, table: RawTable, header: Sequence[str]) -> Self:
        with _refusing(key):
            condition = condition_of(text)
        names = {name: _their_name(name, key, table, header) for name in condition.columns}
        return cls(key, condition, names)

    @property
    def wanted(self) -> dict[str, bool]:
        """Its columns, by the file's names, and whether each is needed as text."""
        return {self.names[name]: is_text for name, is_text in self.condition.columns.items()}

    def holds(self, raw: pl.DataFrame, read: Read, zone: str) -> pl.Series:
        cells = pl.DataFrame({name: raw[further(their)] for name, their in self.names.items()})
        with _refusing(self.key):
            return self.condition.holds(cells, read, zone)


@contextmanager
def _refusing(key: str) -> Iterator[None]:
    try:
        yield
    except SqlError as error:
        raise InputError(
            f"input.{key} cannot be used: {error}. Write a SQL condition on the log's own columns, "
            """such as status <> 'blocked'. Text takes 'single' quotes, and names "double"."""
        ) from error


def _their_name(name: str, key: str, table: RawTable, header: Sequence[str]) -> str:
    alike = [
        each for each in header if plain(name) in (plain(each), plain(each.rpartition(".")[2]))
    ]
    if name in header or (table.omits_empty and not alike):
        return name
    if len(alike) != 1:
        raise InputError(
            f"{table.file.name} has {len(alike) or 'no'} columns named {name!r}, which input.{key} "
            f"uses. {suggest(name, alike or header[:50])}"
        )
    return alike[0]
