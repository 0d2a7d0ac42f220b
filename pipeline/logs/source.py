"""What a log is read from: a file, or a part of a table."""

import hashlib
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePath
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

COMPRESSED = (
    *(".gz", ".gzip", ".zst", ".zstd", ".bz2", ".lz4"),
    *(".snappy", ".deflate", ".zz", ".xz", ".br"),
)


@dataclass(frozen=True)
class Source(ABC):
    """Rows that have a name, and a version that changes when they do."""

    name: str
    """What messages call it. It holds no password."""
    path: str
    """The resolved path, which identifies the source however the config named it."""
    size: int
    """In bytes, or 0 for a table."""

    @property
    @abstractmethod
    def version(self) -> str: ...

    @property
    def fingerprint(self) -> str:
        """A digest that changes when the source is moved or written."""
        text = f"{self.path}|{self.size}|{self.version}"
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]

    @property
    def snapshot(self) -> str | None:
        """The state of the table that is read."""
        return None

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that all its rows share, and that are not among its cells."""
        return {}

    @property
    def is_portable(self) -> bool:
        """Whether it can be sent to another machine, to be read there."""
        return True

    def is_as_listed(self) -> bool:
        """Whether this machine finds what the one that listed it found."""
        return True


@dataclass(frozen=True)
class SourceFile(Source):
    """A file on a local disk or in an object store, as it was when it was listed."""

    modified: int
    system: fs.FileSystem = field(compare=False, repr=False)
    has_unknown_suffix: bool = False
    """Whether it was found in a folder, with a name that does not say it is a log."""
    revision: str = ""
    """A mark that tells this file from an earlier one with the same name, size and time."""

    @property
    def version(self) -> str:
        return f"{self.modified}{self.revision}"

    @property
    def touched(self) -> int:
        """When a local file last changed in any way, which `rsync -t` cannot set. Otherwise 0."""
        with suppress(OSError):
            if isinstance(self.system, fs.LocalFileSystem):
                return Path(self.path).stat().st_ctime_ns
        return 0

    @cached_property
    def suffix(self) -> str:
        """The suffix without any for compression: ".csv" for `day.csv.gz`."""
        name = PurePath(self.name.lower())
        return name.with_suffix("").suffix if name.suffix in COMPRESSED else name.suffix

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that hive-style folders, such as `day=2026-01-31`, give all its rows."""
        if "=" not in self.name:
            return {}
        pairs = (folder.partition("=") for folder in PurePath(self.name).parts[:-1])
        return {
            unquote(key): None if cell == "__HIVE_DEFAULT_PARTITION__" else unquote(cell)
            for key, equals, cell in pairs
            if key and equals
        }

    def is_as_listed(self) -> bool:
        found = self.system.get_file_info(self.path)
        # Mounts of one disk may keep times to different precisions.
        return bool(found.size == self.size and abs((found.mtime_ns or 0) - self.modified) < 1e9)

    def open(self) -> pa.NativeFile:
        return self.system.open_input_file(self.path)
