"""Run SQL on rows in memory, in a DuckDB that can reach neither files nor the network."""

import threading
from typing import Any

import pyarrow as pa

_SETTINGS: dict[str, Any] = {
    "enable_external_access": False,
    "autoload_known_extensions": False,
    "autoinstall_known_extensions": False,
    "python_enable_replacements": False,
    "ieee_floating_point_ops": False,  # A NaN would be greater than any number.
    "threads": 1,  # The batches are already spread over the cores.
    "memory_limit": "512MB",
    "temp_directory": "",
}


class SqlError(Exception):
    """Why some SQL cannot be used, as a clause that a message can quote."""


class _Connections(threading.local):
    def __init__(self) -> None:
        self.by_zone: dict[str, Any] = {}


_CONNECTIONS = _Connections()


def run(query: str, rows: pa.Table | None = None, zone: str = "UTC") -> pa.Table:
    """Return the result of a query, which may read the `rows` as the table `source`.

    Times that have no offset are on the clock of `zone`. Any failure is raised as an `SqlError`.
    """
    import duckdb  # It takes a while to import, and most studies have no SQL.

    if (connection := _CONNECTIONS.by_zone.get(zone)) is None:
        connection = _CONNECTIONS.by_zone[zone] = duckdb.connect(config=_SETTINGS)
        connection.execute(
            f"SET TimeZone = {quoted(zone)}; SET lock_configuration = true"
        ).fetchall()
    try:
        if rows is not None:
            connection.register("source", rows)
        return connection.sql(query).to_arrow_table()
    except duckdb.Error as error:
        # The later lines quote the query as it was rewritten, which the user never saw.
        cause = str(error).partition("\n")[0].partition(" Error: ")[2] or str(error)
        raise SqlError(cause[:300].rstrip(".")) from error
    finally:
        connection.unregister("source")


def value_of(expression: str) -> Any:
    """Evaluate an expression that reads no table."""
    return run(f"SELECT {expression}")[0][0].as_py()


def quoted(text: str, mark: str = "'") -> str:
    """Write text as a literal, or with `mark='"'` as a name."""
    return mark + text.replace(mark, 2 * mark) + mark
