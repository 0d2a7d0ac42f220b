"""Tell a lake table's folder from a folder of files, as the table's files keep deleted rows too."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath

import pyarrow as pa
from pyarrow import fs

from pipeline.errors import InputError
from pipeline.logs.sources.delta import Delta
from pipeline.logs.sources.iceberg import METADATA, Iceberg
from pipeline.logs.sources.tables import TablePart

# What each kind of table has in its folder. Some are both Delta and Iceberg, so the order counts.
_MARKS = {
    "_delta_log": "Delta",
    "metadata": "Iceberg",
    ".hoodie": "Hudi",
    "snapshot/LATEST": "Paimon",
}


@dataclass(frozen=True)
class LakeFolder:
    kind: str
    metadata: tuple[str, ...] = ()

    def open(self, name: str, s3_endpoint: str | None) -> TablePart:
        if self.kind == "Delta":
            return Delta(name, s3_endpoint).whole()
        if self.kind == "Iceberg":
            return Iceberg(name, s3_endpoint, self.metadata).whole()
        raise self.refusal(name, name)

    def refusal(self, named: str, folder: str) -> InputError:
        remedy = (
            f"Name {folder} itself, and choose its days with first_day and last_day under [input]"
        )
        if self.kind not in ("Delta", "Iceberg"):
            remedy = "Export the table, or read it through its SQL engine"
        place = "is" if named == folder else f"lies inside {folder}, which is"
        article = "an" if self.kind == "Iceberg" else "a"
        return InputError(
            f"{named} {place} {article} {self.kind} table. Its files keep deleted and replaced "
            "rows "
            f"too, so they are never read as plain files. {remedy}."
        )


def lake_folder(system: fs.FileSystem, folder: str) -> LakeFolder | None:
    # A user may read a folder, and have no right to look at those above it.
    with suppress(OSError, pa.ArrowException):
        found = system.get_file_info([f"{folder.rstrip('/')}/{mark}" for mark in _MARKS])
        for info, kind in zip(found, _MARKS.values(), strict=True):
            if kind == "Iceberg" and info.type == fs.FileType.Directory:
                names = (
                    each.base_name for each in system.get_file_info(fs.FileSelector(info.path))
                )
                if metadata := tuple(filter(METADATA.fullmatch, names)):
                    return LakeFolder(kind, metadata)
            elif kind != "Iceberg" and info.type != fs.FileType.NotFound:
                return LakeFolder(kind)
    return None


def marked_folders(paths: Iterable[str]) -> set[str]:
    """The folders of a listing that may be tables, so that only those need be asked after."""
    return {
        f"{path}/".partition(f"/{mark}/")[0]
        for path in paths
        for mark in _MARKS
        if f"/{mark}/" in f"{path}/"
    }


def folders_above(path: str) -> list[str]:
    return [str(folder) for folder in PurePosixPath(path).parents if folder.name]
