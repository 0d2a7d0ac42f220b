"""Find the files and tables that the config names."""

import glob
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from pipeline.config import Settings
from pipeline.config.addresses import address, split_local
from pipeline.errors import InputError
from pipeline.logs.formats.detect import DATA_SUFFIXES
from pipeline.logs.source import Source, SourceFile
from pipeline.logs.sources import files, iceberg
from pipeline.logs.sources.tables import Table, TablePart, require_extra

_DATABASE_URL = re.compile(r"\$\{|\w+\+\w+:|(postgres|postgresql|mysql|mssql|oracle):|[^#]*#")


def find_logs(
    settings: Settings, output: Path | None, may_be_empty: Collection[str] = ()
) -> tuple[list[Source], list[Source]]:
    """The auction log's sources and the click log's. The folder `output` is not searched.

    `may_be_empty` names the keys, of "logs" and "clicks", whose paths need not have any file.
    """
    given = settings.input
    if not given.logs:
        raise InputError(
            'No log was given. Name one, or set logs = ["..."] under [input] in the config.'
        )
    clicks, named = (
        find_sources(patterns, output, given.s3_endpoint, may_be_empty=key in may_be_empty)
        for key, patterns in {"clicks": given.clicks or [], "logs": given.logs}.items()
    )
    click_paths = {source.path for source in clicks if not source.path.endswith("#query")}
    logs = [source for source in named if source.path not in click_paths]
    if named and not logs:
        raise InputError(
            f"{clicks[0].name} is given as both the log and the click log. Leave out the clicks."
        )
    return logs, clicks


def missing_folder(pattern: str) -> Path | None:
    """The local folder that a path or a glob refers to, if that folder does not exist, or None."""
    if (local := split_local(pattern)) is None:
        return None
    path = Path(local[0])
    if not path.exists() and {*Path(path.name.lower()).suffixes} & DATA_SUFFIXES:
        path = path.parent
    while glob.has_magic(str(path)) and not path.exists():
        path = path.parent
    return None if path.exists() else path


def find_sources(
    patterns: Sequence[str],
    skip: Path | None = None,
    s3_endpoint: str | None = None,
    *,
    may_be_empty: bool = False,
) -> list[Source]:
    """What matches, each once and in order of name. The folder `skip` is not searched."""
    by_path: dict[str, Source] = {}
    queries = Counter[str]()
    for pattern in dict.fromkeys(patterns):
        if table := _named_table(pattern, s3_endpoint):
            queries[table.name] += table.name.endswith("#query")
            table.name += f" {queries[table.name]}" * (queries[table.name] > 1)
        found = [table.whole()] if table else list(_listed(pattern, skip, s3_endpoint))
        if not found and not may_be_empty:
            cause = "holds no log file" if Path(pattern).is_dir() else "matches no log file"
            raise InputError(f"{pattern} {cause}. Check the path.")
        for source in found:
            is_doubtful = isinstance(source, SourceFile) and source.has_unknown_suffix
            if source.path not in by_path or not is_doubtful:
                by_path[source.path] = source
    return sorted(by_path.values(), key=lambda source: source.name)


def one_file(name: str) -> SourceFile:
    try:
        address(name)
    except ValueError as error:
        raise InputError(f"A table cannot be read: {error}.") from None
    first, *others = find_sources([name])
    if others or not isinstance(first, SourceFile):
        raise InputError(f"{name} {'holds several files' if others else 'is no file'}. Name one.")
    return first


def _listed(
    pattern: str, skip: Path | None, s3_endpoint: str | None
) -> Iterator[SourceFile | TablePart]:
    try:
        yield from files.listed(pattern, skip, s3_endpoint)
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"{pattern} cannot be listed: {error}. Check the path, and your right to read it."
        ) from error


def _named_table(name: str, s3_endpoint: str | None) -> Table | None:
    """The table that is named by its database or its catalog, and not by its folder."""
    is_metadata = iceberg.METADATA.fullmatch(name.rpartition("/")[2]) and "/metadata/" in name
    if name.startswith(iceberg.SCHEME) or is_metadata:
        return iceberg.Iceberg(name, files.endpoint_of(s3_endpoint))
    local = split_local(name)
    if local is None and (
        name.partition("://")[0] in files.SCHEMES or not _DATABASE_URL.match(name)
    ):
        return None
    engine = local and _engine_of(Path(local[0]))
    if local and not engine:
        return None
    # SQLAlchemy takes a while to import.
    from pipeline.logs.sources.databases import Database

    if local is None:
        return Database(*name.partition("#")[::2])
    path, source = local[0], local[1][1:]
    if engine == "sqlite":
        return Database(path, source, is_sqlite_file=True)
    require_extra("fsspec", "duckdb", f"{path} is a DuckDB database")
    from pipeline.logs.sources.duckdb_files import DuckDB

    return DuckDB(path, source)


def _engine_of(path: Path) -> str | None:
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(16)
    except OSError:
        return None
    return (
        "sqlite"
        if start == b"SQLite format 3\0"
        else "duckdb"
        if start[8:12] == b"DUCK" and b"\0" in start
        else None
    )
