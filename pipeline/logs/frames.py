"""Frames from Python, which are written to Parquet and then read like any other file."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
from pyarrow import parquet

from pipeline.errors import InputError
from pipeline.formatting import FRAME_SUFFIX

_PANDAS_INDEX = "__index_level_"
_TEXT = (pl.String, pl.Categorical, pl.Enum)


def is_frame(given: object) -> bool:
    """Whether it is a lazy frame, or a table of any library that gives Arrow's stream."""
    is_column = hasattr(given, "to_list")
    return isinstance(given, pl.LazyFrame) or (
        hasattr(given, "__arrow_c_stream__") and not is_column
    )


def is_frame_file(name: str) -> bool:
    return name.endswith(FRAME_SUFFIX)


def write_frame(frame: Any, folder: Path, name: str) -> str:
    """Write a frame a batch at a time, and return its path. Messages call it by `name`."""
    path = folder / f"{name}{FRAME_SUFFIX}"
    try:
        if isinstance(frame, pl.DataFrame | pl.LazyFrame):
            # Arrow, which reads the file, has no whole numbers of 128 bits.
            frame.lazy().cast({pl.Int128: pl.String, pl.UInt128: pl.String}).sink_parquet(
                path, compression_level=1
            )
            return str(path)
        batches = pa.RecordBatchReader.from_stream(frame)
        fields = [field for field in batches.schema if not _is_left_out(field)]
        with parquet.ParquetWriter(path, schema := pa.schema(fields)) as writer:
            for batch in batches:
                writer.write_batch(batch.select(schema.names))
    except (pa.ArrowException, pl.exceptions.PolarsError, ValueError, KeyError) as error:
        raise InputError(
            f"The frame given as {name} cannot be read: {' '.join(map(str, error.args))}. Each "
            "column needs a name of its own, and cells of one type."
        ) from error
    return str(path)


def frame_columns(paths: Iterable[str]) -> dict[str, bool]:
    """The columns of these frames' files that can be stored, and whether each is typed as text."""
    schemas = (pl.read_parquet_schema(path) for path in filter(is_frame_file, paths))
    return {
        name: dtype in _TEXT
        for schema in schemas
        for name, dtype in schema.items()
        if dtype.is_numeric() or dtype in (*_TEXT, pl.Boolean, pl.Date, pl.Datetime, pl.Null)
    }


def _is_left_out(field: pa.Field) -> bool:
    """Whether it is pandas' row numbers, or categories such as intervals, which Parquet lacks."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else None
    is_compound = isinstance(kind, pa.BaseExtensionType) or (kind and pa.types.is_nested(kind))
    return bool(is_compound or field.name.startswith(_PANDAS_INDEX))


def as_in_toml(given: Any, folder: Callable[[], Path], name: str = "config") -> Any:
    """Spell Python's arrays, tuples and paths as a config does. Frames become files in a folder."""
    if is_frame(given):
        return write_frame(given, folder(), name)
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    if isinstance(given, Mapping):
        return {key: as_in_toml(part, folder, f"{name}.{key}") for key, part in given.items()}
    if isinstance(given, list | tuple | range):
        return [as_in_toml(part, folder, f"{name}.{n}") for n, part in enumerate(given, 1)]
    if isinstance(given, pl.Series):
        return given.to_list()
    return given.tolist() if hasattr(given, "tolist") else given
