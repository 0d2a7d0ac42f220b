"""DuckDB files, read without the lock that would make their owner's loading job fail."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import sqlalchemy as sa
from fsspec.implementations.local import LocalFileSystem
from sqlalchemy.dialects import postgresql

from pipeline.errors import InputError
from pipeline.logs.formats.columnar import Columnar
from pipeline.logs.formats.table import RawTable
from pipeline.logs.sources.sql import SqlTable
from pipeline.logs.sources.tables import TablePart


class _Unlocked(LocalFileSystem):  # type: ignore[misc]
    """A file system through which DuckDB reads a local file without locking it."""

    protocol = "unlocked"

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path.removeprefix(f"{cls.protocol}://")


@cache
def _dialect() -> Any:
    """A SQLAlchemy dialect for DuckDB: PostgreSQL's, with DuckDB's reserved words."""
    like: Any = postgresql.base.PGDialect
    dialect = like(paramstyle="qmark")
    with duckdb.connect() as connection:
        words = connection.sql("SELECT keyword_name FROM duckdb_keywords()").fetchall()
    dialect.identifier_preparer.reserved_words = {word for (word,) in words}
    return dialect


class DuckDB(SqlTable):
    checksum = "hash(CAST(ROW({}) AS VARCHAR))"

    def __init__(self, path: str, source: str) -> None:
        self.path = Path(path).resolve()
        super().__init__(path, source)

    def open(self, part: TablePart) -> RawTable:
        return _Batches(part, self)

    @contextmanager
    def execute(self, statement: Any) -> Iterator[Any]:
        sql = statement.compile(dialect=_dialect())
        address = duckdb.ConstantExpression(f"{_Unlocked.protocol}://{self.path}")
        with duckdb.connect() as connection:
            connection.register_filesystem(_Unlocked())
            connection.execute(f"ATTACH {address} (TYPE duckdb, READ_ONLY); SET TimeZone = 'UTC'")
            # It has the name that the file would give it, which its views may use.
            named = "SELECT database_name FROM duckdb_databases() WHERE path IS NOT NULL"
            [(name,)] = connection.sql(named).fetchall()
            connection.execute('USE "{}"'.format(name.replace('"', '""')))
            yield connection.sql(str(sql), params=[sql.params[name] for name in sql.positiontup])

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse what was read if the file was written meanwhile, as it may mix two states."""
        before = self.path.stat()
        yield
        after = self.path.stat()
        if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
            raise InputError(f"{self.name} was written to while it was being read. Try again.")

    def fetch(self, statement: Any) -> Iterator[Sequence[Any]]:
        """Yield a summary query's rows in one batch. The log itself is read as Arrow."""
        with self.unchanged(), self.execute(statement) as relation:
            rows = relation.fetchall()
        yield rows

    def table_names(self) -> list[str]:
        return [name for rows in self.fetch(sa.text("SHOW TABLES")) for (name,) in rows]


class _Batches(Columnar):
    def __init__(self, part: TablePart, table: DuckDB) -> None:
        self.table, self.span = table, part.span
        with table.errors(), table.execute(table.nothing()) as result:
            super().__init__(part, result.to_arrow_reader().schema)

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        table, statement = self.table, self.table.select(*columns, span=self.span)
        with table.errors(), table.unchanged(), table.execute(statement) as result:
            yield from result.to_arrow_reader(rows)
