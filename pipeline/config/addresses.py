"""How the config names a log: a path, a URL, or a database with a table or a query after `#`."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pipeline.paths import expanded

VARIABLE = r"\$\{(\w+)\}"
SECRET_KEY = r"(?i:pass|pwd|secret|token|api_?key|private_?key|credential)(?!\w*(?:file|path))"

_IN_USER = re.compile(rf"://[^/:]*:(?!{VARIABLE}@|\d+[/?#])(?:[^#]*|\S*)@")
_IN_OPTIONS = re.compile(rf"{SECRET_KEY}\w*=(?!{VARIABLE})")
_DATABASE_FILE = re.compile(r"(?:sqlite|duckdb):///")


def address(given: Any) -> Any:
    """Spell `{ database = "...", table = "..." }` as one string, and refuse a password in it."""
    if isinstance(given, dict):
        is_whole = given.keys() in ({"database", "table"}, {"database", "query"})
        if not (is_whole and all(isinstance(text, str) for text in given.values())):
            raise ValueError('should be a path, or have a "database" and a "table" or a "query"')
        given = f"{given['database']}#{given.get('table') or given.get('query')}"
    if isinstance(given, str) and "://" in given:
        options = unquote(given.partition("#")[0].partition("?")[2])
        if _IN_USER.search(given) or _IN_OPTIONS.search(options):
            raise ValueError(
                "the URL holds a password, which would be copied into the report. Give it in the "
                "environment instead: write ${NAME} in its place for a database, or set "
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for S3"
            )
    return expanded(given) if isinstance(given, str) else given


def split_local(name: str) -> tuple[str, str] | None:
    """The path of a log on this machine, and any `#table` after it. None if it is elsewhere."""
    if scheme := _DATABASE_FILE.match(name):
        name = name[scheme.end() :]
    elif re.match(rf"[\w+]+://|{VARIABLE}(#|$)", name):
        return None
    # A folder's name may hold a # too, so the table starts at the first that follows a file.
    marks = [mark.start() for mark in re.finditer("#", name)] or [len(name)]
    end = next((mark for mark in marks if os.path.isfile(name[:mark])), marks[0])  # noqa: PTH113
    return name[:end], name[end:]


def resolved(name: str, folder: Path) -> str:
    """Resolve a log's relative path against `folder`. A URL, table or query is left as given."""
    if (local := split_local(name)) is None:
        return name
    return f"{folder / expanded(local[0])}{local[1]}"
