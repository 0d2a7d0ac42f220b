"""Formats whose rows arrive as Python objects, which may hold others."""

import json
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import polars as pl
import pyarrow as pa

from pipeline.logs.formats.loose import as_column
from pipeline.logs.formats.nesting import NO_CANDIDATES, Nested, Steps
from pipeline.logs.formats.table import Cells, Wanted
from pipeline.sql.json_types import typed_fields
from pipeline.sql.row_wise import ROW


class Records(Nested):
    @abstractmethod
    def _records(self) -> Iterator[tuple[list[int], list[Any]]]:
        """Blocks of records, with the number by which a message names each."""

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        items, paths = self.locate(wanted)
        for rows, records in self._records():
            cells = {name: _cells(records, path, items) for name, path in paths.items()}
            numbers = _spread(rows, records, items)
            if len(set(numbers)) < len(rows):
                self.note(NO_CANDIDATES)
            yield Cells(
                pl.DataFrame(
                    {name: as_column(cells[name], is_text=wanted[name]) for name in cells}
                ),
                pl.Series(numbers, dtype=pl.Int64),
            )

    def whole_rows(self, names: Sequence[str], nulls: Collection[str]) -> Iterator[pa.RecordBatch]:
        for rows, records in self._records():
            texts = [json.dumps(_only(names, record), default=str) for record in records]
            yield pa.record_batch([texts, rows], self.no_rows(names).schema)

    def no_rows(self, names: Sequence[str]) -> pa.Table:
        return super().no_rows(["record"])

    def as_sql(self, names: Sequence[str]) -> str:
        """The select list that unpacks the records into typed columns.

        Types are inferred from the whole file, so that every batch is reshaped alike.
        """
        records = (_only(names, record) for _, block in self._records() for record in block)
        return f"{typed_fields('record', names, records)}, {ROW}"


def _only(names: Sequence[str], record: Any) -> dict[str, Any]:
    return {name: record.get(name) for name in names} if type(record) is dict else {}


def _cells(outer: list[Any], path: Steps, items: Steps) -> list[Any]:
    """The cells at `path`, one for each of the `items`."""
    while items and path[0] == items[0]:
        outer, path, items = step_into(outer, path[0]), path[1:], items[1:]
    cells = outer
    for step in path:
        cells = step_into(cells, step)
    return _spread(cells, outer, items)


def _spread(cells: list[Any], outer: list[Any], items: Steps) -> list[Any]:
    for step in items:
        if step is None:
            cells = [cell for cell, held in zip(cells, outer, strict=True) for _ in _items(held)]
        outer = step_into(outer, step)
    return cells


def step_into(outer: list[Any], step: str | None) -> list[Any]:
    if step is None:
        return [item for held in outer for item in _items(held)]
    return [struct.get(step) if type(struct) is dict else None for struct in outer]


def _items(held: Any) -> list[Any]:
    """A cell's items. Some writers drop the brackets around a list of one."""
    return held if type(held) is list else [] if held is None else [held]
