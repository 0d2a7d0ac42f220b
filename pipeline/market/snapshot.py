"""Take a private copy of a store, so that a market outlasts whatever is later done to it."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from pipeline.errors import InputError
from pipeline.market.saving import is_whole_copy
from pipeline.market.workspace import Workspace
from pipeline.store.manifest import MANIFEST, Manifest, damaged
from pipeline.store.store import Store, link_tree


def take_snapshot(store: Store, scheduler: str | None) -> tuple[Workspace, Manifest]:
    """Link or copy the days and results of the store's manifest. It is safe during a run."""
    while True:
        manifest = Manifest.require(store.folder)
        workspace = Workspace(_place(store.folder.parent, scheduler), scheduler)
        try:
            _copy(store, manifest, workspace.store)
        except InputError:
            workspace.close()
            # A run that finished meanwhile has dropped what the older manifest named.
            if Manifest.require(store.folder) == manifest:
                raise
        else:
            return workspace, manifest


def _place(out: Path, scheduler: str | None) -> Path | None:
    """The system's temporary folder, unless workers must see the copy or it would need no link."""
    is_other_disk = out.stat().st_dev != Path(tempfile.gettempdir()).stat().st_dev
    return out if scheduler or (is_other_disk and os.access(out, os.W_OK)) else None


def _copy(store: Store, manifest: Manifest, copy: Store) -> None:
    for folder in ("results", "tables"):
        with suppress(OSError):  # What matters of them is checked below.
            link_tree(store.folder / folder, copy.folder / folder)
    for name in (manifest.results or {}).values():
        if not (copy.results / name).is_file():
            raise damaged(store.results / name)
    for name in manifest.tables.values():
        if not is_whole_copy(copy.folder / name):
            raise damaged(store.folder / name)
    for day in manifest.days:
        # A run may move the day to `studied` between the first two tries.
        places = (store.studied / day, store.day_folder(day), store.studied / day)
        if not any(_copy_day(place, copy, manifest.day_digests.get(day)) for place in places):
            raise InputError(
                f"The stored day {day} that {store.folder / MANIFEST} was fitted on is damaged, "
                "changed or gone. Restore the folder from a copy, or fit the logs again: for a "
                "nightly study, run the job study."
            )


def _copy_day(source: Path, copy: Store, digest: str | None) -> bool:
    """Copy a day's folder if it is whole and has the digest, which an old manifest lacks."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        link_tree(source, copy.day_folder(source.name))
        day = copy.day(source.name)
        if digest in (None, day.digest) and copy.is_whole(day):
            return True
    shutil.rmtree(copy.day_folder(source.name), ignore_errors=True)
    return False
