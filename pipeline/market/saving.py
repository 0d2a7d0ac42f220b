"""Save fits with their days, their tables and a manifest, in the format of a run's store."""

import hashlib
import shutil
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

import tomlkit

from pipeline.config import Settings
from pipeline.config.addresses import resolved
from pipeline.fits.fits import OF_THE_LOG, Fits
from pipeline.logs.frames import is_frame_file
from pipeline.passes.result import write_result
from pipeline.passes.stored_log import StoredLog
from pipeline.store import atomic
from pipeline.store.manifest import MANIFEST, Manifest, fingerprint_of
from pipeline.store.store import Store
from pipeline.versions import versions

FIT = "fit"
"""A saved market's folder. It is not a run's `store`, so that neither replaces the other."""
_TABLES, _CONFIG = "tables", "config.toml"


def save_fits(fits: Fits, out: Path) -> None:
    """Make any fit that is not made yet, and replace `out/fit` in one step."""
    if not (out / FIT / MANIFEST).exists():
        atomic.refuse_to_replace(out, [FIT])
    made = {name: getattr(fits, name) for name in (*OF_THE_LOG, "strategies")}
    with atomic.staged(out) as staging:
        stored, store = fits.stored, Store(staging / FIT)
        shutil.copytree(stored.store.folder / "days", store.folder / "days")
        for name, result in made.items():
            write_result(store.results / f"{name}.zip", result)
        write_manifest(stored, store, out, {name: f"{name}.zip" for name in made})


def write_manifest(
    stored: StoredLog,
    store: Store,
    out: Path,
    results: Mapping[str, str],
    steps: Sequence[str] = (),
) -> None:
    """Record what `store` now stands for, and drop what only the last manifest needed.

    `out` is the folder that holds the store, or that it will be put in.
    """
    tables, settings = copy_tables(stored, store), stored.settings
    with atomic.staged(store.folder) as staging:
        (staging / _CONFIG).write_text(_config_text(settings, tables), "utf-8")
    Manifest(
        folder=str(out.resolve()),
        days=list(stored.day_digests),
        settings=settings.model_dump(exclude_defaults=True),
        steps=list(steps),
        day_digests=stored.day_digests,
        results=dict(results),
        tables=tables,
        versions=versions(),
        fingerprint=fingerprint_of(stored.day_digests),
        saved_at=datetime.now(UTC),
    ).write(store.folder)
    needed = {
        *(store.results / name for name in results.values()),
        *((store.folder / copy).parent for copy in tables.values()),
    }
    candidates = [*store.results.glob("*.zip"), *store.folder.glob(f"{_TABLES}/[!.]*")]
    for path in {*candidates, *store.studied.glob("[!.]*")} - needed:
        atomic.remove(path)


def copy_tables(stored: StoredLog, store: Store) -> dict[str, str]:
    """Copy each file that the settings name as a table, and return where, from the store."""
    copies = {}
    for name in stored.settings.tables():
        if (source := Path(stored.table(name))).is_file():
            digest = _digest(source.name, content := source.read_bytes())
            copies[name] = f"{_TABLES}/{digest}/{source.name}"
            with atomic.staged(store.folder / _TABLES) as staging:
                (staging / digest).mkdir()
                (staging / digest / source.name).write_bytes(content)
    return copies


def is_whole_copy(copy: Path) -> bool:
    """Whether a table's copy still has the digest by which its folder is named."""
    return copy.is_file() and _digest(copy.name, copy.read_bytes()) == copy.parent.name


def _digest(name: str, content: bytes) -> str:
    return hashlib.sha256(name.encode() + content).hexdigest()[:20]


def table_finder(
    settings: Settings, store: Store, copies: Mapping[str, str], locate: Callable[[str], str] = str
) -> Callable[[str], str]:
    """A function that says where to read a table.

    Budgets and campaigns are part of the fit, so their copies are read. A policy's table is part of
    a question, so its copy is read only if the file has gone.
    """
    fitted = {settings.study.budgets, settings.study.campaigns}
    copy_of = {locate(name): str(store.folder / copy) for name, copy in copies.items()}

    def find(name: str) -> str:
        name = locate(name)
        return copy_of.get(name, name) if name in fitted or not Path(name).exists() else name

    return find


def _config_text(settings: Settings, copies: Mapping[str, str]) -> str:
    """A config that names the copies of its tables. Logs that were frames must be given again."""
    moved = settings.with_paths(lambda name: copies.get(name) or resolved(name, Path.cwd()))
    document = moved.model_dump(exclude_defaults=True, exclude_none=True)
    for key in ("logs", "clicks"):
        if any(map(is_frame_file, document.get("input", {}).get(key, ()))):
            del document["input"][key]
    return tomlkit.dumps(document)
