"""List the files and lake tables that paths, folders, globs and object-store URLs name."""

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatch, fnmatchcase
from functools import cache, partial
from pathlib import Path, PurePath
from urllib.parse import unquote, urlsplit

from pyarrow import fs

from pipeline.errors import InputError
from pipeline.logs.formats.detect import DATA_SUFFIXES
from pipeline.logs.source import SourceFile
from pipeline.logs.sources.lake_folders import folders_above, lake_folder, marked_folders
from pipeline.logs.sources.tables import TablePart
from pipeline.paths import require_utf8

SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "file")
_NOT_DATA = (
    *(".toml", ".yaml", ".yml", ".md", ".html", ".pdf", ".png", ".svg", ".crc", ".lock"),
    *(".py", ".ipynb", ".r", ".sh", ".sql"),
)
_DISKS_OWN = ("lost+found", "$RECYCLE.BIN", "System Volume Information")
_LOCAL = fs.LocalFileSystem()


def listed(
    pattern: str, skip: Path | None, s3_endpoint: str | None
) -> Iterator[SourceFile | TablePart]:
    return _remote(pattern, endpoint_of(s3_endpoint)) if "://" in pattern else _local(pattern, skip)


def endpoint_of(s3_endpoint: str | None) -> str | None:
    return (
        s3_endpoint or os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    )


def _local(pattern: str, skip: Path | None) -> Iterator[SourceFile | TablePart]:
    lake_at = cache(partial(lake_folder, _LOCAL))

    def require_outside_tables(path: Path) -> None:
        for folder in folders_above(path.resolve().as_posix()):
            if lake := lake_at(folder):
                raise lake.refusal(pattern, folder)

    def file(path: Path) -> SourceFile:
        require_utf8(path)
        require_outside_tables(path)
        status = path.stat()
        return SourceFile(
            str(path), str(path.resolve()), status.st_size, status.st_mtime_ns, _LOCAL
        )

    def inside(folder: Path) -> Iterator[SourceFile | TablePart]:
        require_outside_tables(folder)
        if lake := lake_at(folder.resolve().as_posix()):
            yield lake.open(str(folder.resolve()), None)
            return
        for entry in filter(is_wanted, folder.iterdir()):
            if entry.is_dir():
                yield from inside(entry)
            elif _may_be_data(entry.name):
                yield _with_suffix_judged(file(entry))

    def is_wanted(entry: Path) -> bool:
        return not (_is_hidden(entry.name) or (skip and entry.resolve() == skip.resolve()))

    def matching(path: Path, parts: Sequence[str]) -> Iterator[Path]:
        """Yield the paths that match a glob's `parts`.

        Python's own glob would silently pass over a folder that it cannot read.
        """
        if not parts:
            yield path
        elif not glob.has_magic(parts[0]):
            if is_wanted(entry := path / parts[0]) and _exists(entry):
                yield from matching(entry, parts[1:])
        elif parts[0] == "**":
            yield from matching(path, parts[1:])
            for entry in matching(path, ["*"]):
                yield from matching(entry, parts)
        elif path.is_dir():
            for entry in path.iterdir():
                if fnmatch(entry.name, parts[0]) and is_wanted(entry):
                    yield from matching(entry, parts[1:])

    require_utf8(Path(pattern))
    # The leading names that exist are no patterns, whatever brackets or stars they hold.
    start, parts = Path(), Path(pattern).parts
    while parts and _exists(start / parts[0]):
        start, parts = start / parts[0], parts[1:]
    for match in matching(start, parts):
        if match.is_dir():
            yield from inside(match)
        elif not (parts and pattern.endswith("/")):
            yield file(match)


def _exists(path: Path) -> bool:
    """Whether the path exists. It raises if access is denied, which `Path.exists` may not."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _remote(url: str, s3_endpoint: str | None) -> Iterator[SourceFile | TablePart]:
    scheme, _, rest = url.partition("://")
    if scheme not in SCHEMES:
        raise InputError(
            f"{url}: files are read from {', '.join(SCHEMES)} URLs. Download it. If it is a "
            "database, name a table or a query after #."
        )
    if scheme == "file":
        yield from _local(unquote(rest), None)
        return
    host, *parts = rest.rstrip("/").split("/")
    system, root = _file_system(scheme, host, s3_endpoint)

    def name_of(path: str) -> str:
        return f"{scheme}://{host}{path.removeprefix(root)}"

    def file(info: fs.FileInfo) -> SourceFile:
        return SourceFile(name_of(info.path), info.path, info.size, info.mtime_ns or 0, system)

    named = system.get_file_info("/".join([root, *parts]))
    fixed = next((i for i, part in enumerate(parts) if glob.has_magic(part)), len(parts))
    folder = named.path if named.is_file else "/".join([root, *parts[:fixed]])
    for above in folders_above(folder if fixed == len(parts) else f"{folder}/*"):
        if lake := lake_folder(system, above):
            raise lake.refusal(url, name_of(above))
    if named.is_file:
        yield file(named)
        return
    if lake := lake_folder(system, folder):
        yield lake.open(name_of(folder), s3_endpoint)
        return
    listing = system.get_file_info(fs.FileSelector(folder, allow_not_found=True, recursive=True))
    marked = marked_folders(info.path for info in listing)
    lakes = {path: lake for path in marked if (lake := lake_folder(system, path))}
    tables = set[str]()
    for info in listing:
        below = info.path.removeprefix(f"{folder}/").split("/")
        depths = (n for n in range(len(below), -1, -1) if _matches(parts[fixed:], below[:n]))
        if not info.is_file or (depth := next(depths, None)) is None or any(map(_is_hidden, below)):
            continue
        if table := next(filter(lakes.__contains__, folders_above(info.path)), None):
            if depth > table.removeprefix(folder).count("/"):
                raise lakes[table].refusal(url, name_of(table))
            tables.add(table)
        elif depth == len(below):
            yield file(info)
        elif _may_be_data(info.base_name):
            yield _with_suffix_judged(file(info))
    yield from (lakes[table].open(name_of(table), s3_endpoint) for table in tables)


def _file_system(scheme: str, host: str, endpoint: str | None) -> tuple[fs.FileSystem, str]:
    """The file system, and the bucket's path in it."""
    env = os.environ
    if scheme != "s3" or not endpoint:
        system, root = fs.FileSystem.from_uri(f"{scheme}://{host}/")
        return system, root.rstrip("/")
    # With a region given, the library does not ask Amazon for the bucket's.
    region = env.get("AWS_REGION") or env.get("AWS_DEFAULT_REGION") or "us-east-1"
    server = urlsplit(endpoint)
    return fs.S3FileSystem(
        endpoint_override=server.netloc, scheme=server.scheme, region=region
    ), host


def _matches(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    if not pattern:
        return not parts
    if pattern[0] == "**":
        return any(_matches(pattern[1:], parts[n:]) for n in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], pattern[0]) and _matches(pattern[1:], parts[1:])


def _is_hidden(name: str) -> bool:
    """Whether it is _SUCCESS, ~$book.xlsx or the like, which Spark, editors and disks leave."""
    is_marked = name.startswith((".", "_", "~$")) and "=" not in name
    return is_marked or name.endswith("$folder$") or name in _DISKS_OWN


def _may_be_data(name: str) -> bool:
    return not name.lower().endswith(_NOT_DATA)


def _with_suffix_judged(source_file: SourceFile) -> SourceFile:
    return replace(
        source_file,
        has_unknown_suffix=not {*PurePath(source_file.name.lower()).suffixes} & DATA_SUFFIXES,
    )
