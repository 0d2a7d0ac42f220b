"""Accept only queries in which each row of the result comes from one row of the log.

A log is read a piece at a time, so any other query would depend on how the log is split. The checks
are made on DuckDB's own parse tree.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from pipeline.sql.engine import SqlError, quoted, run, value_of

ROW = "__row"
"""The column of `log` that numbers its rows, and that a row-wise query passes on."""

_UNPACKING = {"unnest", "json_each", "json_tree", "range", "generate_series"}
_CLOCKS = r"current_(date|time|timestamp)|localtime(stamp)?"  # These need no brackets.
_CHANGING = r"random|(gen_random_)?uuid(v\d)?|now|today|(get_)?current_\w+|transaction_timestamp"
_CLAUSES = {
    "group_expressions": "GROUP BY",
    "having": "HAVING",
    "qualify": "QUALIFY",
    "sample": "a sample",
}
Node = dict[str, Any]


@dataclass(frozen=True)
class RowWiseQuery:
    sql: str
    """The query, with `ROW` added to each SELECT that reads the log."""
    lenient_sql: str
    """The same with no WHERE, and with casts that give NULL where they would fail."""
    names: frozenset[str] | None
    """In lower case, the names that may be the log's columns. None if it has a `*`."""


@lru_cache(maxsize=64)
def row_wise(query: str) -> RowWiseQuery:
    """Check a SELECT, and have it say which row of `log` each of its rows came from."""
    tree = parsed(query)
    nodes = list(nodes_of(tree))
    if reason := next(filter(None, map(_why_refused, nodes)), None):
        raise SqlError(reason)
    if not _reads_table(tree):
        raise SqlError("it does not read FROM log")
    [star, row] = parsed(f"SELECT * EXCLUDE ({ROW}), {ROW}")["statements"][0]["node"]["select_list"]
    selects = [node for node in nodes if node.get("type") == "SELECT_NODE"]
    for select in (select for select in selects if _reads_table(select["from_table"])):
        for node in nodes_of([select["select_list"], select["from_table"]], within_select=True):
            if node.get("class") == "STAR" and not (node["relation_name"] or node["expr"]):
                node.update({key: node[key] + star[key] for key in star if "exclude" in key})
        select["select_list"].append(row)
    names = frozenset(name.lower() for node in nodes for name in node.get("column_names", ()))
    has_star = any(node.get("class") == "STAR" for node in nodes)
    sql = as_sql(tree)
    for select in selects:
        select["where_clause"] = None
    for cast in (node for node in nodes if node.get("class") == "CAST"):
        cast["try_cast"] = True
    return RowWiseQuery(sql, as_sql(tree), None if has_star else names)


def as_sql(tree: Node) -> str:
    return str(value_of(f"json_deserialize_sql({quoted(json.dumps(tree))})"))


def parsed(query: str) -> Node:
    tree: Node = json.loads(value_of(f"json_serialize_sql({quoted(query)})"))
    if tree["error"]:
        is_mistyped = tree["error_type"] == "parser"
        raise SqlError(tree["error_message"] if is_mistyped else "it is not a SELECT")
    if len(tree["statements"]) != 1:
        raise SqlError("it is not one SELECT")
    return tree


def _why_refused(node: Node) -> str | None:
    if across := _across_rows(node):
        return f"it has {across}, which looks across rows. Do that where the log is exported"
    if node.get("type") == "TABLE_FUNCTION":
        name = node["function"]["function_name"].lower()
        return None if name in _UNPACKING else f"it reads {name}(), and may read only the log"
    name = node.get("function_name") or ".".join(node.get("column_names", ()))
    if re.fullmatch(_CHANGING if "function_name" in node else _CLOCKS, name.lower()):
        return f"{name} would give other rows each time that the log is read"
    return None


def _across_rows(node: Node) -> str | None:
    """Name the construct, if this node is one that looks across rows."""
    kind = str(node.get("type"))
    if node.get("class") == "WINDOW":
        return "a window function"
    if (function := node.get("function_name", "")).lower() in _aggregates():
        return f"the aggregate {function.removesuffix('_star')}()"
    if node.get("class") == "SUBQUERY" and _reads_table(node["subquery"]):
        return "a query inside an expression"
    if kind == "JOIN" and (_reads_table(node["right"]) or node["right"]["type"] == "SUBQUERY"):
        return "a join" if node["ref_type"] != "CROSS" or _reads_table(node["right"]) else None
    if kind.endswith("_MODIFIER") and kind != "ORDER_MODIFIER":
        return kind.partition("_")[0]
    if kind == "RECURSIVE_CTE_NODE" or node.get("aggregate_handling") == "FORCE_AGGREGATES":
        return "RECURSIVE" if kind == "RECURSIVE_CTE_NODE" else "GROUP BY"
    if "setop_type" in node and not (node["setop_all"] and "UNION" in node["setop_type"]):
        return f"{node['setop_type']} in place of UNION ALL"
    return next((clause for key, clause in _CLAUSES.items() if node.get(key)), None)


def _reads_table(tree: Node) -> bool:
    return any(node.get("type") == "BASE_TABLE" for node in nodes_of(tree))


def nodes_of(tree: Any, *, within_select: bool = False) -> Iterator[Node]:
    waiting: list[Any] = [tree]
    while waiting:
        if isinstance(node := waiting.pop(), dict):
            if within_select and node.get("type") == "SELECT_NODE":
                continue
            yield node
            waiting += node.values()
        elif isinstance(node, list):
            waiting += node


@cache
def _aggregates() -> set[str]:
    listed = run("SELECT function_name FROM duckdb_functions() WHERE function_type = 'aggregate'")
    return set(listed[0].to_pylist())
