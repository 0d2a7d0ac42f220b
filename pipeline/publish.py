"""Put finished files in place, so that a failed run leaves earlier output whole."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from pipeline.errors import InputError


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`, from which a rename cannot cross file systems."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        temporary = Path(tempfile.mkdtemp(prefix=".scratch-", dir=folder))
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    try:
        yield temporary
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


@contextmanager
def staged(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """A place to write.

    If all goes well, each entry there then replaces its namesake in `folder`. The files named in
    `replacing` go even if nothing takes their place.
    """
    existed = folder.exists()
    try:
        with scratch(folder) as temporary:
            new, old = temporary / "new", temporary / "old"
            new.mkdir()
            old.mkdir()
            yield new
            with FileLock(folder / ".lock"):
                for name in replacing:
                    if not (new / name).exists():
                        (folder / name).unlink(missing_ok=True)
                for entry in sorted(new.iterdir(), key=Path.is_file):
                    if (folder / entry.name).is_dir():
                        (folder / entry.name).rename(old / entry.name)
                    entry.replace(folder / entry.name)
    finally:
        if not existed:
            with suppress(OSError):
                folder.rmdir()  # Succeeds only if nothing was published.


def refuse_to_replace(folder: Path, names: Iterable[str]) -> None:
    """For a folder that is not known to be ours: raise if it holds any of `names`."""
    for name in names:
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} would be replaced, and no earlier run of this command wrote it. "
                "Move it, or choose another --out."
            )
