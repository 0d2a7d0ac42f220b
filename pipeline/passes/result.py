"""A fit or a finding, and how it is stored: as JSON, with its tables and arrays beside it."""

import io
import json
from pathlib import Path
from typing import Annotated, Any, TypeVar
from zipfile import BadZipFile, ZipFile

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

from pipeline.store import atomic
from pipeline.store.documents import FORMAT_VERSION, readable
from pipeline.store.manifest import damaged
from pipeline.store.stored_names import (
    record_from_store,
    record_to_store,
    table_from_store,
    table_to_store,
)
from pipeline.warnings.notice import Notice, WithNotices

Figures = dict[str, str | int | float | None]
Parts = dict[str, bytes]
_RECORD = "result.json"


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


class Result(Record, WithNotices):
    """A main table, and warnings for the user. Each kind of result adds its own fields."""

    table: Table = Field(default_factory=pl.DataFrame)
    warnings: list[Notice] = []
    assumptions: list[Notice] = []
    """The warnings that state an assumption, which are shown beside the headline."""

    def figures(self) -> Figures:
        """Return a few named figures that summarise this result."""
        return {}


R = TypeVar("R", bound=Result)


def write_result(path: Path, result: Result) -> None:
    """Store a result's JSON and its tables in one archive, so that one rename replaces all."""
    parts: Parts = {}
    record = record_to_store(result.model_dump(mode="json", context=parts))
    with atomic.staged(path.parent) as staging, ZipFile(staging / path.name, "w") as archive:
        archive.writestr(_RECORD, json.dumps({"format_version": FORMAT_VERSION, **record}))
        for part, content in parts.items():
            archive.writestr(part, content)


def read_result(path: Path, kind: type[R], original: Path | None = None) -> R:
    """Read a result that `write_result` stored. If `path` is a copy, errors name the `original`."""
    try:
        with ZipFile(path) as archive:
            parts = {part: archive.read(part) for part in archive.namelist()}
        record = record_from_store(readable(json.loads(parts[_RECORD]), original or path))
        return kind.model_validate(record, context=parts)
    except (BadZipFile, EOFError, KeyError, ValueError) as error:
        raise damaged(original or path) from error
