"""Tables that are written, changed and compacted by their own libraries."""

import os
import pwd
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import polars as pl
import psycopg
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

from tests.pipeline.sites import free_port
from tests.pipeline.writers import arrow

PASSWORD = "hunter2@/:#? x"


class Delta:
    def __init__(self, folder, name):
        self.address = str(folder / name)

    def overwrite(self, rows):
        write_deltalake(self.address, arrow(rows), mode="overwrite", schema_mode="overwrite")

    def append(self, rows):
        write_deltalake(self.address, arrow(rows), mode="append")

    def delete(self, condition):
        DeltaTable(self.address).delete(condition)

    def compact(self):
        DeltaTable(self.address).optimize.compact()


class Iceberg:
    def __init__(self, folder, name):
        folder.mkdir(parents=True, exist_ok=True)
        self.uri, self.name = f"sqlite:///{folder}/catalog.db", f"ads.{name}"
        self.catalog = SqlCatalog("lake", uri=self.uri, warehouse=f"file://{folder}")
        self.catalog.create_namespace_if_not_exists("ads")
        self.address = str(folder / "ads" / name)

    @property
    def table(self):
        return self.catalog.load_table(self.name)

    def overwrite(self, rows):
        if self.catalog.table_exists(self.name):
            self.table.overwrite(arrow(rows))
        else:
            self.catalog.create_table(self.name, arrow(rows).schema).append(arrow(rows))

    def append(self, rows):
        self.table.append(arrow(rows))

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        self.table.overwrite(self.table.scan().to_arrow())


class Sql:
    mark, types = (
        "?",
        {pl.String: "text", pl.Float64: "float8", pl.Int64: "bigint", pl.Boolean: "boolean"},
    )

    def run(self, sql, rows=None):
        with closing(self.connect()) as connection:
            if rows is None:
                connection.execute(sql)
            else:
                connection.cursor().executemany(sql, rows)

    def overwrite(self, rows):
        columns = (
            f'"{n}" {self.types.get(kind, "timestamptz")}' for n, kind in rows.schema.items()
        )
        self.run(f"DROP TABLE IF EXISTS {self.name}")
        self.run(f"CREATE TABLE {self.name} ({', '.join(columns)})")
        self.append(rows)

    def append(self, rows):
        self.run(
            f"INSERT INTO {self.name} VALUES ({', '.join([self.mark] * rows.width)})", rows.rows()
        )

    def delete(self, condition):
        self.run(f"DELETE FROM {self.name} WHERE {condition}")

    def compact(self):
        self.run("VACUUM")


class Sqlite(Sql):
    def __init__(self, folder, name):
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self.name = folder / "ads.db", name
        self.address = f"{self.path}#{name}"

    def connect(self):
        connection = sqlite3.connect(self.path, isolation_level=None)
        connection.execute("PRAGMA synchronous = OFF")
        return connection

    def append(self, rows):
        super().append(rows.with_columns(pl.col(pl.Datetime).dt.to_string("%F %T%.fZ")))


class DuckDB(Sqlite):
    def connect(self):
        return duckdb.connect(self.path)

    def append(self, rows):
        with self.connect() as connection:
            connection.from_arrow(arrow(rows)).insert_into(self.name)


class Postgres(Sql):
    mark = "%s"

    def __init__(self, port, name):
        self.port, self.name = port, name
        self.database = f"postgresql://analyst:${{ADS_PASSWORD}}@127.0.0.1:{port}/postgres"
        self.address = f"{self.database}#{name}"

    def connect(self):
        keys = {"host": "127.0.0.1", "port": self.port, "user": "analyst", "dbname": "postgres"}
        return psycopg.connect(**keys, password=PASSWORD, autocommit=True)


KINDS = {
    "delta": Delta,
    "iceberg": Iceberg,
    "sqlite": Sqlite,
    "duckdb": DuckDB,
    "postgres": Postgres,
}


@contextmanager
def postgres_server():
    """Start PostgreSQL on loopback, and give its port."""
    on_path = shutil.which("initdb")
    initdb = on_path or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not initdb:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    user = pwd.getpwnam("nobody").pw_uid if os.geteuid() == 0 else None  # It refuses to be root.
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(initdb).resolve().with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        os.chown(folder, user or -1, -1)
        Path(folder, "password").write_text(PASSWORD)
        run(
            "initdb",
            "-U",
            "analyst",
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--no-sync",
            "--no-locale",
        )
        port = free_port()
        run(
            "pg_ctl",
            "start",
            "-l",
            "log",
            "-o",
            f"-h 127.0.0.1 -p {port} -k '' -F -c timezone=Asia/Tokyo",
        )
        try:
            yield port
        finally:
            run("pg_ctl", "stop", "-m", "immediate")
