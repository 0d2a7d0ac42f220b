"""Arrow arrays of any type as columns that polars can hold. Given some types, it would panic."""

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from pipeline.logs.formats.loose import as_column

MOST_TEXT_BYTES = 256 << 20
"""The most bytes of text in one column of a batch, once its repeated cells are expanded."""


class TooMuchTextError(Exception):
    """A few long cells, which a file holds once, are repeated on very many rows."""


def is_list(kind: pa.DataType) -> bool:
    lists = (types.is_list, types.is_large_list, types.is_fixed_size_list)
    return any(test(kind) for test in (*lists, types.is_list_view, types.is_large_list_view))


def decoded_type(kind: pa.DataType) -> pa.DataType:
    """The type of the values that `decoded` gives."""
    if isinstance(kind, pa.BaseExtensionType):
        return decoded_type(kind.storage_type)
    is_encoded = types.is_dictionary(kind) or types.is_run_end_encoded(kind)
    return decoded_type(kind.value_type) if is_encoded else kind


def decoded(cells: pa.Array) -> pa.Array:
    """The values, without any dictionary, run-end encoding or extension type around them."""
    if isinstance(cells.type, pa.BaseExtensionType):
        return decoded(cells.storage)
    if types.is_dictionary(cells.type):
        return taken(decoded(cells.dictionary), cells.indices)
    if types.is_run_end_encoded(cells.type):
        runs = pa.RunEndEncodedArray.from_arrays(cells.run_ends, pa.arange(0, len(cells.values)))
        indices = pc.run_end_decode(runs.slice(cells.offset, len(cells)))
        return taken(decoded(cells.values), indices)
    return cells


def taken(cells: pa.Array, indices: pa.Array) -> pa.Array:
    # pyarrow cannot take from views.
    if types.is_string_view(cells.type):
        cells = cells.cast(pa.large_string())
    elif types.is_binary_view(cells.type):
        cells = cells.cast(pa.large_binary())
    if cells.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        lengths = pc.binary_length(cells)
        may_be_vast = (pc.max(lengths).as_py() or 0) * len(indices) > MOST_TEXT_BYTES
        if may_be_vast and (pc.sum(lengths.take(indices)).as_py() or 0) > MOST_TEXT_BYTES:
            raise TooMuchTextError
    return cells.take(indices)


def holds_cells(kind: pa.DataType) -> bool:
    """Whether each value is one thing, such as a number or a time, and not a list or a map."""
    kind = decoded_type(kind)
    return types.is_union(kind) or not any(
        test(kind) for test in (types.is_nested, types.is_interval, types.is_duration)
    )


def as_series(cells: pa.Array, *, is_text: bool) -> pl.Series:
    """Convert an Arrow array to a polars series. Raises `pa.ArrowInvalid` if text is not UTF-8."""
    is_uuid = cells.type == pa.uuid()
    cells = decoded(cells)
    kind = cells.type
    if is_uuid:
        return with_dashes(pl.Series(cells).bin.encode("hex"))
    if types.is_union(kind):
        return as_column(cells.to_pylist(), is_text=is_text)
    if types.is_decimal(kind):
        return _decimals(cells, is_text=is_text)
    if types.is_timestamp(kind):
        # The instant is the same in any zone, and polars knows fewer zones than pyarrow does.
        cells = cells.view(pa.timestamp(kind.unit, "UTC" if kind.tz else None))
    elif types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        cells.validate(full=True)
    return pl.Series(cells)


def with_dashes(hexadecimal: pl.Series) -> pl.Series:
    """Spell UUIDs as databases and text files do."""
    groups = "".join(rf"([0-9a-f]{{{size}}})" for size in (8, 4, 4, 4, 12))
    return hexadecimal.str.replace(f"^{groups}$", "${1}-${2}-${3}-${4}-${5}")


def _decimals(cells: pa.Array, *, is_text: bool) -> pl.Series:
    """Convert decimals through text, which keeps an id's digits and gives the float a CSV would."""
    text = pl.Series(cells.cast(pa.string()))
    if is_text and text.str.contains("E", literal=True).any():
        return as_column(cells.to_pylist(), is_text=True)
    text = text.str.replace(r"(\.\d*[1-9])0+$|\.0+$", "${1}")
    whole = text.cast(pl.Int128, strict=False)
    if is_text:
        return text
    return whole if whole.null_count() == text.null_count() else text.cast(pl.Float64)
