"""Connect to a database through SQLAlchemy's driver for it."""

import os
import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl
import sqlalchemy as sa

from pipeline.config.addresses import SECRET_KEY, VARIABLE
from pipeline.errors import InputError
from pipeline.logs.formats.loose import as_column
from pipeline.logs.formats.table import Cells, RawTable, Wanted
from pipeline.logs.sources.sql import SqlTable
from pipeline.logs.sources.tables import TablePart, require_extra

_BATCH_ROWS = 50_000
_CONNECT_SECONDS = 30


class Database(SqlTable):
    def __init__(self, database: str, source: str, *, is_sqlite_file: bool = False) -> None:
        self.name, self.options = database, dict[str, Any](stream_results=True)
        with self.errors():
            self.engine = _sqlite(database) if is_sqlite_file else self._engine(database)
        super().__init__(database, source)

    def open(self, part: TablePart) -> RawTable:
        return _Tuples(part, self)

    @contextmanager
    def execute(self, statement: Any) -> Iterator[Any]:
        with (
            self.engine.connect() as connection,
            closing(connection.execution_options(**self.options).execute(statement)) as result,
        ):
            yield result

    def fetch(self, statement: Any) -> Iterator[Sequence[Any]]:
        with self.execute(statement) as result:
            yield from result.partitions(_BATCH_ROWS)

    def table_names(self) -> list[str]:
        inspector = sa.inspect(self.engine)
        return sorted([*inspector.get_table_names(), *inspector.get_view_names()])

    def _engine(self, database: str) -> sa.Engine:
        values = {name: _variable(name, database) for name in re.findall(VARIABLE, database)}
        # Until the URL is parsed, any of them may be a password.
        self.secrets = [*values.values(), *(quote(text, safe="") for text in values.values())]
        is_whole = re.fullmatch(VARIABLE, database)
        safe = (lambda text: text) if is_whole else (lambda text: quote(text, safe=""))
        url = sa.make_url(re.sub(VARIABLE, lambda name: safe(values[name[1]]), database))
        hidden = [
            url.password,
            *(url.query[key] for key in url.query if re.search(SECRET_KEY, key)),
        ]
        hidden += [os.environ.get("PGPASSWORD"), *re.findall(r"@(.*)", str(url.host))]
        self.secrets += [
            text for each in hidden if each for text in (str(each), quote(str(each), safe=""))
        ]
        if url.drivername in ("postgres", "postgresql"):
            require_extra("psycopg", "postgres", f"{database} is a PostgreSQL database")
            url = url.set(drivername="postgresql+psycopg")
            url = url.update_query_dict({"connect_timeout": str(_CONNECT_SECONDS), **url.query})
        if url.get_backend_name() == "postgresql":
            self.options["postgresql_readonly"] = True
            self.checksum = "hashtextextended(CAST(ROW({}) AS text), 0)"
        try:
            return sa.create_engine(url, poolclass=sa.NullPool)
        except (ImportError, sa.exc.NoSuchModuleError) as error:
            missing = getattr(error, "name", None) or f"SQLAlchemy's dialect for {url.drivername}"
        raise InputError(
            f"{database} needs {missing}, which is not installed. Install it with pip."
        )


class _Tuples(RawTable):
    def __init__(self, part: TablePart, table: Database) -> None:
        super().__init__(part)
        self.table, self.span = table, part.span
        with table.errors(), table.execute(table.nothing()) as result:
            self.header = list(result.keys())

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        table, row = self.table, 1
        with table.errors():
            for rows in table.fetch(table.select(*wanted, span=self.span)):
                columns = {
                    name: as_column(cells, is_text=wanted[name])
                    for name, cells in zip(wanted, zip(*rows, strict=True), strict=True)
                }
                numbers = pl.int_range(row, row := row + len(rows), eager=True)
                yield Cells(pl.DataFrame(columns), numbers)


def _sqlite(path: str) -> sa.Engine:
    def connect() -> sqlite3.Connection:
        # Rows are read ahead on another thread.
        uri = f"{Path(path).resolve().as_uri()}?mode=ro"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)

    return sa.create_engine("sqlite://", creator=connect, poolclass=sa.NullPool)


def _variable(name: str, database: str) -> str:
    if name not in os.environ:
        raise InputError(f"{database} needs the environment variable {name}, which is not set.")
    return os.environ[name]
