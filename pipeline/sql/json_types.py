"""Find SQL types for records that came as JSON, which gives each value a type of its own."""

import json
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

from pipeline.sql.engine import quoted

_TYPES = {bool: "BOOLEAN", int: "BIGINT", float: "DOUBLE"}
_WIDEST_BITS = 63  # A longer whole number is kept as text, so that an id loses no digit.


def typed_fields(column: str, names: Sequence[str], records: Iterable[dict[str, Any]]) -> str:
    """SQL that unpacks a `column` of such records, in types that hold every one of them."""
    types = json.dumps(reduce(_widened, records, dict.fromkeys(names)))
    # A field that is always empty may yet be asked for fields of its own, which JSON allows.
    types = types.replace(": null", ': "JSON"').replace("[null]", '["JSON"]')
    return f"unnest(json_transform({column}, {quoted(types)}))"


def _widened(known: Any, cell: Any) -> Any:
    """The type, as `json_transform` takes it, that holds a cell and those of the `known` type."""
    if cell is None or cell == {}:
        return known
    if known is not None and type(known) is not _container_of(cell):
        return "JSON"
    if type(cell) is list:
        return [reduce(_widened, cell, known[0] if known else None)]
    if type(cell) is dict:
        known = known or {}
        known.update((key, _widened(known.get(key), inner)) for key, inner in cell.items())
        return known
    is_long = type(cell) is int and cell.bit_length() > _WIDEST_BITS
    kinds = {known, "VARCHAR" if is_long else _TYPES.get(type(cell), "VARCHAR")} - {None}
    if len(kinds) == 1 or "JSON" in kinds:
        return known or kinds.pop()
    return "DOUBLE" if kinds == {"BIGINT", "DOUBLE"} else "VARCHAR"


def _container_of(cell: Any) -> type:
    """The Python type that stands for a cell's SQL type: a scalar's is its name."""
    return type(cell) if type(cell) in (list, dict) else str
