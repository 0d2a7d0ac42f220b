"""JSON Lines, and a JSON array of rows. Python's parser keeps every digit of a long id."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.formats.format import Format, Probe
from pipeline.logs.formats.loose import as_column
from pipeline.logs.formats.nesting import NO_CANDIDATES, Nested, Steps, require_shallow
from pipeline.logs.formats.table import Cells, Wanted
from pipeline.logs.formats.text import Text
from pipeline.schema import MAX_DEPTH, MAX_LINE_CHARS

_SUFFIXES = (".jsonl", ".ndjson")
_BLOCK_BYTES = 2 << 20
_KEY = r'"(?:[^"\\\n]|\\.)*"\s*:'
_BETWEEN = re.compile(r"[\s,]*")
_DECODER = json.JSONDecoder()


class JsonLines(Nested):
    omits_empty = True

    def __init__(self, text: Text) -> None:
        self.file, self.text = text.file, text
        self.is_array = text.head.lstrip().startswith("[")
        super().__init__(text.file, self._all_paths())
        self.notes = text.notes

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

    def _all_paths(self) -> list[Steps]:
        """Scan the whole file for columns, as writers that omit nulls may give one only late."""
        paths: dict[Steps, None] = {}
        for _, records in self._records(only_new_keys=True):
            paths |= dict.fromkeys(self._paths(records, ()))
        outer = {path[:depth] for path in paths for depth in range(len(path))}
        return [path for path in paths if path not in outer]

    def _paths(self, cells: list[Any], path: Steps) -> Iterator[Steps]:
        require_shallow(self.file, len(path))
        structs = [cell for cell in cells if type(cell) is dict]
        items = [item for cell in cells if type(cell) is list for item in cell]
        for key in dict.fromkeys(key for struct in structs for key in struct):
            yield from self._paths(_step(structs, key), (*path, key))
        if any(type(item) is dict for item in items):
            yield from self._paths(items, (*path, None))
        elif path and not structs:
            yield path

    def _records(self, *, only_new_keys: bool = False) -> Iterator[tuple[list[int], list[Any]]]:
        """Blocks of objects, with their line numbers or their positions in an array."""
        if self.is_array:
            yield from self._array()
            return
        line, seen = 1, set[str]()
        for block in self.text.blocks(_BLOCK_BYTES):
            first, line = line, line + block.count("\n")
            if only_new_keys:
                keys = set(pl.Series([block]).str.extract_all(_KEY)[0].unique())
                if keys <= seen:
                    continue
                seen |= keys
            lines = {n: text for n, text in enumerate(block.split("\n"), first) if text.strip()}
            yield list(lines), [self._object(text, number) for number, text in lines.items()]

    def _object(self, text: str, line: int) -> dict[str, Any]:
        try:
            if isinstance(record := _DECODER.decode(text), dict):
                return record
            cause = "it is not an object"
        except RecursionError:
            cause = f"it is nested over {MAX_DEPTH} deep, which is the limit"
        except ValueError as error:
            cause = getattr(error, "msg", str(error))
        raise InputError(
            f"{self.file.name}, line {line} cannot be read: {cause}. Each line must be a whole "
            "JSON object. If the file is cut short, export it again."
        )

    def _array(self) -> Iterator[tuple[list[int], list[Any]]]:
        rest, row = "", 1
        for index, block in enumerate(self.text.blocks(_BLOCK_BYTES)):
            rest, at, records = rest + (block if index else block.lstrip()[1:]), 0, []
            with suppress(ValueError, RecursionError):
                while between := _BETWEEN.match(rest, at):
                    record, at = _DECODER.raw_decode(rest, between.end())
                    records.append(record)
            yield list(range(row, row + len(records))), records
            rest, row = rest[at:], row + len(records)
            if len(rest) > MAX_LINE_CHARS:
                break
        if rest.strip() != "]":
            raise InputError(
                f"{self.file.name}, row {row} cannot be read: it is not valid JSON, or the "
                "array is cut short. Export it again."
            )


def _cells(outer: list[Any], path: Steps, items: Steps) -> list[Any]:
    """The cells at `path`, one for each of the `items`."""
    while items and path[0] == items[0]:
        outer, path, items = _step(outer, path[0]), path[1:], items[1:]
    cells = outer
    for step in path:
        cells = _step(cells, step)
    return _spread(cells, outer, items)


def _spread(cells: list[Any], outer: list[Any], items: Steps) -> list[Any]:
    for step in items:
        if step is None:
            cells = [cell for cell, held in zip(cells, outer, strict=True) for _ in _items(held)]
        outer = _step(outer, step)
    return cells


def _step(outer: list[Any], step: str | None) -> list[Any]:
    if step is None:
        return [item for held in outer for item in _items(held)]
    return [struct.get(step) if type(struct) is dict else None for struct in outer]


def _items(held: Any) -> list[Any]:
    """A cell's items. Some writers drop the brackets around a list of one."""
    return held if type(held) is list else [] if held is None else [held]


def _is_json(probe: Probe) -> bool:
    return probe.file.suffix in _SUFFIXES or bool(re.match(r"\s*(\[\s*)?\{", probe.text.head))


JSON_LINES = Format(
    name="JSON Lines", suffixes=_SUFFIXES, claims=_is_json, open=lambda probe: JsonLines(probe.text)
)
