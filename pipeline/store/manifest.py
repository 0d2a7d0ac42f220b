"""The manifest of a finished study or a saved market: what it is made of, and where that is."""

import hashlib
import json
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.paths import after_move
from pipeline.store.documents import read_document, write_document

MANIFEST = "finished.json"
_REMEDY = "Restore it from a copy, or fit the logs again."


class Manifest(BaseModel):
    """Released versions wrote only the first four fields."""

    folder: str | None = None
    """The folder that held the store when this was written."""
    days: list[str]
    settings: dict[str, Any]
    steps: list[str] = []
    day_digests: dict[str, str] = {}
    results: dict[str, str] | None = None
    """The file in `results/` of each fit and finding."""
    tables: dict[str, str] = {}
    """For each table that the settings name, its copy inside the store."""
    versions: dict[str, str] = {}
    fingerprint: str | None = None
    saved_at: datetime | None = None

    @classmethod
    def read(cls, store: Path) -> Self | None:
        record = read_document(store / MANIFEST)
        try:
            return None if record is None else cls.model_validate(record)
        except ValidationError as error:
            raise damaged(store / MANIFEST) from error

    @classmethod
    def require(cls, store: Path) -> Self:
        if (manifest := cls.read(store)) is None:
            raise InputError(
                f"{store.parent} holds no finished study and no saved market. Run a study first, "
                "or name the folder that has one."
            )
        return manifest

    def write(self, store: Path) -> None:
        write_document(store / MANIFEST, self.model_dump(mode="json"))

    def locator(self, store: Path) -> Callable[[str], str]:
        """A function that finds a file which the settings name, even if the folder has moved."""
        here = store.resolve().parent
        return partial(after_move, old=Path(self.folder or here), new=here)

    def settings_at(self, store: Path) -> Settings:
        try:
            return Settings.model_validate(self.settings).with_paths(self.locator(store))
        except ValidationError as error:
            raise InputError(
                f"{store / MANIFEST} has settings that this release cannot read: "
                f"{error.errors()[0]['msg'].removeprefix('Value error, ')} If a later release "
                f"wrote it, upgrade auction-replay. If not, it is damaged. {_REMEDY}"
            ) from error


def fingerprint_of(day_digests: Mapping[str, str]) -> str:
    """A digest of the stored rows, which does not depend on where their files were."""
    return hashlib.sha256(json.dumps(day_digests, sort_keys=True).encode()).hexdigest()[:20]


def damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged or missing. {_REMEDY}")
