"""Find SQL types for records that came as JSON, which gives each value a type of its own."""

import json
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

from pipeline.sql.engine import quoted

_TYPES = {bool: "BOOLEAN", int: "BIGINT", float: "DOUBLE"}
_NUMBERS = ("BIGINT", "DOUBLE")
_WIDEST_BITS = 63  # A longer whole number is kept as text, so that an id loses no digit.


def typed_fields(column: str, names: Sequence[str], records: Iterable[dict[str, Any]]) -> str:
    """SQL that unpacks a `column` of such records, in types that hold every one of them."""
    types = json.dumps(reduce(_widened, records, dict.fromkeys(names)))
    types = types.replace(": null", ': "NULL"').replace("[null]", '["NULL"]')
    return f"unnest(json_transform({column}, {quoted(types)}))"


def _widened(known: Any, cell: Any) -> Any:
    """The type, as `json_transform` takes it, that holds a cell and those of the `known` type."""
    if cell is None or cell == {} or (cell == [] and known is not None):
        return known
    if type(cell) is dict and (known in (None, [None]) or type(known) is dict):
        fields = known if type(known) is dict else {}
        fields.update((key, _widened(fields.get(key), inner)) for key, inner in cell.items())
        return fields
    if type(cell) is list and (known is None or type(known) is list):
        items: list[Any] = known or [None]
        return [reduce(_widened, cell, items[0])]
    is_long = type(cell) is int and cell.bit_length() > _WIDEST_BITS
    kind = "VARCHAR" if is_long else _TYPES.get(type(cell), "VARCHAR")
    if known in (None, kind):
        return kind
    return "DOUBLE" if known in _NUMBERS and kind in _NUMBERS else "VARCHAR"
