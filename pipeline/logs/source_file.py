"""A file on a local disk or in an object store, before its format is known."""

import hashlib
from dataclasses import dataclass, field
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

COMPRESSED = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".lz4")


@dataclass(frozen=True)
class SourceFile:
    """Where a file is, and the size and time of writing that it had when it was listed."""

    name: str
    """A path or URL that names it in messages, and that `find_files` finds it by."""
    path: str
    """The path within its file system, with links resolved."""
    size: int
    modified: int
    system: fs.FileSystem = field(compare=False, repr=False)
    has_unknown_suffix: bool = False
    """Whether it was found in a folder, with a name that does not say it is a log."""

    @property
    def fingerprint(self) -> str:
        """A digest that changes when the file is moved or written."""
        return hashlib.sha256(
            f"{self.path}|{self.size}|{self.modified}".encode(errors="replace")
        ).hexdigest()[:24]

    @property
    def suffix(self) -> str:
        """The suffix without any for compression: ".csv" for `day.csv.gz`."""
        name = PurePath(self.name.lower())
        return name.with_suffix("").suffix if name.suffix in COMPRESSED else name.suffix

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that hive-style folders, such as `day=2026-01-31`, give all its rows."""
        pairs = (folder.partition("=") for folder in PurePath(self.name).parts[:-1])
        return {
            unquote(key): None if cell == "__HIVE_DEFAULT_PARTITION__" else unquote(cell)
            for key, equals, cell in pairs
            if key and equals
        }

    def open(self) -> pa.NativeFile:
        return self.system.open_input_file(self.path)
