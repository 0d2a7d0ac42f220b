"""Find the files that paths, folders, globs and object-store URLs name."""

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from itertools import takewhile
from pathlib import Path, PurePath
from urllib.parse import unquote, urlsplit

import pyarrow as pa
from pyarrow import fs

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.formats.detect import DATA_SUFFIXES
from pipeline.logs.source_file import SourceFile

_NOT_DATA = (
    *(".toml", ".yaml", ".yml", ".md", ".html", ".pdf", ".png", ".svg", ".crc", ".lock"),
    *(".py", ".ipynb", ".r", ".sh", ".sql"),
)
_SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "file")
_LOCAL = fs.LocalFileSystem()


def find_logs(
    settings: Settings, output: Path | None, may_be_empty: Collection[str] = ()
) -> tuple[list[SourceFile], list[SourceFile]]:
    """The auction log's files and the click log's. The folder `output` is not searched.

    `may_be_empty` names the keys, of "logs" and "clicks", whose paths need not have any file.
    """
    given = settings.input
    if not given.logs:
        raise InputError(
            'No log was given. Name one, or set logs = ["..."] under [input] in the config.'
        )
    find = partial(find_files, skip=output, s3_endpoint=given.s3_endpoint)
    clicks = find(given.clicks or [], may_be_empty="clicks" in may_be_empty)
    named = find(given.logs, may_be_empty="logs" in may_be_empty)
    click_paths = {file.path for file in clicks}
    logs = [file for file in named if file.path not in click_paths]
    if named and not logs:
        raise InputError(
            f"{clicks[0].name} is given as both the log and the click log. Leave out the clicks."
        )
    return logs, clicks


def find_files(
    patterns: Sequence[str],
    *,
    skip: Path | None = None,
    s3_endpoint: str | None = None,
    may_be_empty: bool = False,
) -> list[SourceFile]:
    """The files that match, each once and in order of name. The folder `skip` is not searched."""
    by_path: dict[str, SourceFile] = {}
    for pattern in patterns:
        try:
            source_files = list(
                _remote(pattern, s3_endpoint) if "://" in pattern else _local(pattern, skip)
            )
        except (OSError, pa.ArrowException) as error:
            raise InputError(
                f"{pattern} cannot be listed: {error}. Check the path, and your right to read it."
            ) from error
        if not source_files and not may_be_empty:
            cause = "holds no log file" if Path(pattern).is_dir() else "matches no log file"
            raise InputError(f"{pattern} {cause}. Check the path.")
        for source_file in source_files:
            if source_file.path not in by_path or not source_file.has_unknown_suffix:
                by_path[source_file.path] = source_file
    return sorted(by_path.values(), key=lambda source_file: source_file.name)


def one_file(name: str) -> SourceFile:
    first, *others = find_files([name])
    if others:
        raise InputError(f"{name} holds several files. Name one.")
    return first


def _local(pattern: str, skip: Path | None) -> Iterator[SourceFile]:
    def file(path: Path) -> SourceFile:
        status = path.stat()
        return SourceFile(
            str(path), str(path.resolve()), status.st_size, status.st_mtime_ns, _LOCAL
        )

    def inside(entries: Sequence[Path]) -> Iterator[SourceFile]:
        for entry in entries:
            if _is_hidden(entry.name, str(entry)) or (skip and entry.resolve() == skip.resolve()):
                continue
            if entry.is_dir():
                yield from inside(list(entry.iterdir()))
            elif _may_be_data(entry.name):
                yield _with_suffix_judged(file(entry))

    if (named := Path(pattern)).exists():
        yield from inside(list(named.iterdir())) if named.is_dir() else [file(named)]
        return
    fixed = len(list(takewhile(lambda part: not glob.has_magic(part), named.parts)))
    for match in map(Path, glob.glob(pattern, recursive=True)):  # noqa: PTH207
        if skip and skip.resolve() in (
            folder.resolve() for folder in match.parents[: len(match.parts) - fixed - 1]
        ):
            continue
        if not any(_is_hidden(part, str(match)) for part in match.parts[fixed:]):
            yield from inside([match]) if match.is_dir() else [file(match)]


def _remote(url: str, s3_endpoint: str | None) -> Iterator[SourceFile]:
    if re.match(r"\w+://[^/]*:[^/]*@", url):
        raise InputError(
            "A log's URL holds a password, which would be copied into the report. Give it in the "
            "environment instead, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for S3."
        )
    scheme, _, rest = url.partition("://")
    if scheme not in _SCHEMES:
        raise InputError(f"{url}: logs are read from {', '.join(_SCHEMES)} URLs. Download it.")
    if scheme == "file":
        yield from _local(unquote(rest), None)
        return
    host, *parts = rest.rstrip("/").split("/")
    system, root = _file_system(scheme, host, s3_endpoint)

    def file(info: fs.FileInfo) -> SourceFile:
        name = f"{scheme}://{host}{info.path.removeprefix(root)}"
        return SourceFile(name, info.path, info.size, info.mtime_ns or 0, system)

    if (named := system.get_file_info("/".join([root, *parts]))).is_file:
        yield file(named)
        return
    fixed = next((i for i, part in enumerate(parts) if glob.has_magic(part)), len(parts))
    folder = "/".join([root, *parts[:fixed]])
    for info in system.get_file_info(fs.FileSelector(folder, allow_not_found=True, recursive=True)):
        below = info.path.removeprefix(f"{folder}/").split("/")
        depths = (n for n in range(len(below), -1, -1) if _matches(parts[fixed:], below[:n]))
        if not info.is_file or (depth := next(depths, None)) is None:
            continue
        if not any(_is_hidden(part, file(info).name) for part in below):
            if depth == len(below):
                yield file(info)
            elif _may_be_data(info.base_name):
                yield _with_suffix_judged(file(info))


def _file_system(scheme: str, host: str, s3_endpoint: str | None) -> tuple[fs.FileSystem, str]:
    """The file system, and the bucket's path in it."""
    env = os.environ
    endpoint = s3_endpoint or env.get("AWS_ENDPOINT_URL_S3") or env.get("AWS_ENDPOINT_URL")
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


def _is_hidden(name: str, where: str) -> bool:
    """Whether it is _SUCCESS, ~$book.xlsx or the like, which Spark and editors leave behind."""
    if name == "_delta_log":
        raise InputError(
            f"{where} marks a Delta table, whose folder keeps deleted rows too. Export the table."
        )
    return (name.startswith((".", "_", "~$")) and "=" not in name) or name.endswith("$folder$")


def _may_be_data(name: str) -> bool:
    return not name.lower().endswith(_NOT_DATA)


def _with_suffix_judged(source_file: SourceFile) -> SourceFile:
    return replace(
        source_file,
        has_unknown_suffix=not {*PurePath(source_file.name.lower()).suffixes} & DATA_SUFFIXES,
    )
