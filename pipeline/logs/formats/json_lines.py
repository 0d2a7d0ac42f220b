"""JSON Lines, and a JSON array of rows. Python's parser keeps every digit of a long id."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.formats.format import Format, Probe
from pipeline.logs.formats.nesting import Steps, require_shallow
from pipeline.logs.formats.records import Records
from pipeline.logs.formats.text import Text
from pipeline.schema import MAX_DEPTH, MAX_LINE_CHARS

_SUFFIXES = (".jsonl", ".ndjson")
_BLOCK_BYTES = 2 << 20
_KEY = r'"(?:[^"\\\n]|\\.)*"\s*:'
_BETWEEN = re.compile(r"[\s,]*")
_DECODER = json.JSONDecoder()


class JsonLines(Records):
    omits_empty = True

    def __init__(self, text: Text) -> None:
        self.file, self.text = text.file, text
        self.is_array = text.head.lstrip().startswith("[")
        super().__init__(text.file, self._all_paths())
        self.notes = text.notes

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
        by_key = defaultdict(list)
        for key, cell in chain.from_iterable(map(dict.items, structs)):
            by_key[key].append(cell)
        for key, inner in by_key.items():
            yield from self._paths(inner, (*path, key))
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


def _is_json(probe: Probe) -> bool:
    return probe.file.suffix in _SUFFIXES or bool(re.match(r"\s*(\[\s*)?\{", probe.text.head))


JSON_LINES = Format(
    name="JSON Lines", suffixes=_SUFFIXES, claims=_is_json, open=lambda probe: JsonLines(probe.text)
)
