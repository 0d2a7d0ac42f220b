"""Delta tables."""

from collections.abc import Iterator
from datetime import date
from functools import cached_property
from typing import Any

import pyarrow as pa

from pipeline.logs.sources.lake import DataFile, LakeTable
from pipeline.logs.sources.tables import Span, require_extra


class Delta(LakeTable):
    kind = "Delta table"

    def __init__(self, name: str, s3_endpoint: str | None) -> None:
        require_extra("deltalake", "delta", f"{name} is a Delta table")
        from deltalake import DeltaTable

        self.name = name
        options = {}
        if s3_endpoint and name.startswith("s3://"):
            is_plain = s3_endpoint.startswith("http://")
            options = {"AWS_ENDPOINT_URL": s3_endpoint, "AWS_ALLOW_HTTP": str(is_plain).lower()}
        with self.errors():
            self.table = DeltaTable(name, storage_options=options or None)
            self.schema = pa.schema(self.table.schema().to_arrow())
            self._state = self.table.table_uri, self.table.version(), options or None
            self.identity = str(self.table.metadata().id)
        self.snapshot = f"Delta version {self.table.version()}"

    @cached_property
    def table(self) -> Any:
        """The Delta table, reopened at the same version after this object is sent to a worker."""
        from deltalake import DeltaTable

        table = DeltaTable(*self._state)
        if str(table.metadata().id) != self.identity:
            raise FileNotFoundError(self.name)
        return table

    def scan(self, columns: list[str], span: Span | None) -> Iterator[pa.RecordBatch]:
        batches = self.table.scan(columns, _predicate(span) if span else None)
        yield from pa.RecordBatchReader.from_stream(batches)

    def files(self, column: str) -> list[DataFile]:
        actions = self._actions
        metadata = self._field(column).metadata
        column = metadata.get("delta.columnMapping.physicalName", column)

        def cells(name: str) -> list[Any]:
            return (
                actions[name].to_pylist() if name in actions.column_names else [None] * len(actions)
            )

        deletes = (name for name in actions.column_names if name.startswith("deletion_vector."))
        versions = map(repr, zip(*map(cells, ("path", "size_bytes", *deletes)), strict=True))
        least, most, nulls = (cells(f"{part}.{column}") for part in ("min", "max", "null_count"))
        rows = cells("num_records")
        deleted = map(bool, cells("deletion_vector.cardinality"))
        if f"partition.{column}" in actions.column_names:
            least = most = cells(f"partition.{column}")
            nulls = [count if cell is None else 0 for cell, count in zip(least, rows, strict=True)]
        return list(map(DataFile, versions, least, most, nulls, rows, deleted))

    def definition(self, column: str) -> str:
        field = self._field(column).to_json()
        return str(field) if "delta.columnMapping" in field else column

    def _field(self, column: str) -> Any:
        return next(field for field in self.table.schema().fields if field.name == column)

    @cached_property
    def _actions(self) -> pa.Table:
        return pa.table(self.table.get_add_actions(flatten=True))


def _predicate(span: Span) -> str:
    column = '"' + span.column.replace('"', '""') + '"'

    def literal(bound: Any) -> str:
        text = bound.isoformat() if isinstance(bound, date) else bound
        return "'" + text.replace("'", "''") + "'" if isinstance(text, str) else str(text)

    bounds = ((">=", span.start), ("<", span.end))
    within = [f"{column} {sign} {literal(bound)}" for sign, bound in bounds if bound is not None]
    timed = " AND ".join(within) or f"{column} IS NOT NULL"
    return " OR ".join([f"({timed})"] * span.has_times + [f"{column} IS NULL"] * span.has_nulls)
