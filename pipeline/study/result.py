"""What a step returns, and how that is kept: as JSON, with its tables and arrays beside it."""

import io
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SerializationInfo,
    ValidationInfo,
)

from pipeline.store.stored_names import table_from_store, table_to_store

Figures = dict[str, str | int | float | None]
Parts = dict[str, bytes]


def _stash(thing: pl.DataFrame | np.ndarray, info: SerializationInfo) -> str:
    parts: Any = info.context
    buffer = io.BytesIO()
    if isinstance(thing, pl.DataFrame):
        table_to_store(thing).write_parquet(buffer, compression_level=1)
    else:
        np.save(buffer, thing, allow_pickle=False)
    name = f"{len(parts)}.{'parquet' if isinstance(thing, pl.DataFrame) else 'npy'}"
    parts[name] = buffer.getvalue()
    return name


def _fetch(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, str):
        return given
    parts: Any = info.context
    buffer = io.BytesIO(parts[given])
    return (
        table_from_store(pl.read_parquet(buffer)) if given.endswith(".parquet") else np.load(buffer)
    )


Table = Annotated[pl.DataFrame, PlainSerializer(_stash), BeforeValidator(_fetch)]
Array = Annotated[np.ndarray, PlainSerializer(_stash), BeforeValidator(_fetch)]


class Record(BaseModel):
    """A frozen set of fields that can be stored, alone or inside a result."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)


class Result(Record):
    """A step's main table and its warnings for the user. Each step's subclass adds fields."""

    table: Table = Field(default_factory=pl.DataFrame)
    warnings: list[str] = []
    assumptions: list[str] = []
    """Those of the warnings that say what was assumed, and so belong beside the headline."""

    def figures(self) -> Figures:
        """The few numbers that say how the step went."""
        return {}
