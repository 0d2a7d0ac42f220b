"""Iceberg tables, through a catalog or from their folders."""

import importlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa

from pipeline.config.addresses import SECRET_KEY
from pipeline.errors import InputError
from pipeline.logs.sources.lake import DataFile, LakeTable
from pipeline.logs.sources.tables import Span, require_extra
from pipeline.warnings.notice import Notice

SCHEME = "iceberg://"
METADATA = re.compile(r"v?(\d*)[^/]*\.metadata\.json(\.gz)?")
_BY_CATALOG = f"name it through its catalog, as {SCHEME}CATALOG/NAMESPACE.TABLE"


class Iceberg(LakeTable):
    kind = "Iceberg table"

    def __init__(self, name: str, s3_endpoint: str | None, metadata: Sequence[str] = ()) -> None:
        """`name` is a catalog's URL, a metadata file, or a folder with these `metadata` files."""
        require_extra("pyiceberg", "iceberg", f"{name} is an Iceberg table")
        self.name = name
        self._options = {"s3.endpoint": s3_endpoint} if s3_endpoint else {}
        with self.errors():
            if name.startswith(SCHEME):
                self.table = self._from_catalog()
            else:
                path = f"{name}/metadata/{self._newest(metadata)}" if metadata else name
                self.table = _at(path, self._options)
            self.schema = self.table.schema().as_arrow()
        self._location, self.identity = self.table.metadata_location, _identity(self.table)
        current = self.table.current_snapshot()
        self.snapshot = f"Iceberg snapshot {current.snapshot_id if current else 'none'}"

    @cached_property
    def table(self) -> Any:
        """The Iceberg table, reopened at the same snapshot once this is sent to a worker."""
        by_catalog = self.name.startswith(SCHEME)
        table = _at(
            self._location, self._from_catalog().io.properties if by_catalog else self._options
        )
        if _identity(table) != self.identity:
            raise FileNotFoundError(self.name)
        return table

    def _from_catalog(self) -> Any:
        from pyiceberg.catalog import load_catalog
        from pyiceberg.utils.config import Config

        catalog, _, table = self.name.removeprefix(SCHEME).partition("/")
        keys: Any = Config().get_catalog_config(catalog) or {}
        self.secrets = list(_secrets(keys))
        return load_catalog(catalog, **keys | self._options).load_table(table.replace("/", "."))

    def scan(self, columns: list[str], span: Span | None) -> Iterator[pa.RecordBatch]:
        from pyiceberg.io.pyarrow import ArrowScan

        table = self.table
        scan = table.scan(_filter(span), tuple(columns))
        reader = ArrowScan(table.metadata, table.io, scan.projection(), scan.row_filter)
        # One file at a time. Given them all, the library reads ahead without limit.
        for task in scan.plan_files():
            yield from reader.to_record_batches([task])

    def files(self, column: str) -> list[DataFile]:
        from pyiceberg.conversions import from_bytes

        field: Any = self.table.schema().find_field(column)
        kind = self.schema.field(column).type

        def bound(bounds: dict[int, bytes] | None) -> Any:
            packed = (bounds or {}).get(field.field_id)
            if packed is None or pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
                return None
            return pa.scalar(from_bytes(field.field_type, packed), kind).as_py()

        return [
            DataFile(
                repr([task.file.file_path, sorted(each.file_path for each in task.delete_files)]),
                bound(task.file.lower_bounds),
                bound(task.file.upper_bounds),
                (task.file.null_value_counts or {}).get(field.field_id),
                task.file.record_count,
                bool(task.delete_files),
            )
            for task in self._tasks
        ]

    def definition(self, column: str) -> str:
        return str(self.table.schema().find_field(column))

    @cached_property
    def _tasks(self) -> list[Any]:
        return list(self.table.scan().plan_files())

    def _newest(self, names: Sequence[str]) -> str:
        """Choose the newest metadata file, and refuse a folder in which that is ambiguous.

        Only a catalog knows for certain which commit is current.
        """
        numbers = {name: int(match[1] or 0) for name in names if (match := METADATA.match(name))}
        counts = Counter(numbers.values())
        if counts[max(counts)] > 1 or counts[min(counts)] > 1:
            raise InputError(
                f"{self.name} has rival metadata files, as a failed commit or an earlier table of "
                f"that name leaves. Name the right one, or {_BY_CATALOG}."
            )
        newest = max(numbers, key=numbers.__getitem__)
        if not newest.startswith("v"):  # Those of a table that has no catalog are named v1, v2...
            self.notes = [
                Notice(
                    "file-note",
                    f"its newest metadata file was read. To be sure of that, {_BY_CATALOG}.",
                )
            ]
        return newest


def _identity(table: Any) -> str:
    """The table's UUID and schema id. The schema counts, as a rename makes no new snapshot."""
    return f"{table.metadata.table_uuid} {table.metadata.current_schema_id}"


def _at(metadata: str, options: dict[str, str]) -> Any:
    from pyiceberg.table import StaticTable

    return StaticTable.from_metadata(metadata, options)


def _filter(span: Span | None) -> Any:
    where: Any = importlib.import_module("pyiceberg.expressions")  # Its annotations are not true.
    if span is None:
        return where.AlwaysTrue()
    rows: Any = where.NotNull(span.column) if span.has_times else where.AlwaysFalse()
    if span.start is not None:
        rows &= where.GreaterThanOrEqual(span.column, span.start)
    if span.end is not None:
        rows &= where.LessThan(span.column, span.end)
    return rows | where.IsNull(span.column) if span.has_nulls else rows


def _secrets(config: dict[str, Any]) -> Iterator[str]:
    for key, setting in config.items():
        if isinstance(setting, dict):
            yield from _secrets(setting)
        elif re.search(SECRET_KEY, key):
            yield from (str(setting), str(setting).rpartition(":")[2])
        else:
            yield from re.findall(r"://[^/:]*:(.*)@", str(setting))
