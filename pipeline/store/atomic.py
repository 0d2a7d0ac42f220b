"""Put finished files in place, so that a failed or killed run leaves earlier output whole."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pipeline.errors import InputError

_SCRATCH, _HELD = ".scratch-", ".held"
_AT_FDCWD, _EXCHANGE = -100, 2


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`, from which a rename cannot cross file systems.

    It is locked while in use, so that any that a killed process left can be told apart and removed.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):
            for abandoned in folder.glob(f"{_SCRATCH}*"):
                with suppress(Timeout, OSError), FileLock(abandoned / _HELD, timeout=0):
                    shutil.rmtree(abandoned, ignore_errors=True)
            temporary = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=folder))
            held = FileLock(temporary / _HELD, thread_local=False)
            held.acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    try:
        (temporary / "work").mkdir()
        yield temporary / "work"
    finally:
        with suppress(OSError):  # Any task that is still writing there then stops.
            (temporary / "work").rename(temporary / "done")
        shutil.rmtree(temporary / "done", ignore_errors=True)
        with suppress(OSError), FileLock(folder / ".lock"):
            held.release()
            shutil.rmtree(temporary, ignore_errors=True)


@contextmanager
def staged(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """Give a temporary folder in which to write what is meant for `folder`.

    If all goes well, each entry there then replaces its namesake in `folder`. The files named in
    `replacing` go even if nothing takes their place.
    """
    existed = folder.exists()
    try:
        with scratch(folder) as new:
            try:
                yield new
            except OSError as error:
                error.add_note("Earlier output is as it was.")
                raise
            with FileLock(folder / ".lock"):
                for name in replacing:
                    if not (new / name).exists():
                        (folder / name).unlink(missing_ok=True)
                for entry in sorted(new.iterdir(), key=Path.is_file):
                    _put(entry, folder / entry.name)
    finally:
        with suppress(OSError):
            if not existed and {entry.name for entry in folder.iterdir()} <= {".lock"}:
                shutil.rmtree(folder)


def remove(entry: Path) -> None:
    """Remove a file or folder, moving it out of sight first so that nobody finds half of it."""
    with scratch(entry.parent) as bin_:
        entry.rename(bin_ / entry.name)


def refuse_to_replace(folder: Path, names: Iterable[str]) -> None:
    """For a folder that is not known to be ours: raise if it holds any of `names`."""
    for name in names:
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} would be replaced, and no earlier run of this command wrote it. "
                "Move it, or choose another --out."
            )


def _put(entry: Path, target: Path) -> None:
    if target.is_dir() and not target.is_symlink():
        if _exchanged(entry, target):
            return
        target.rename(entry.with_name(f".old-{entry.name}"))
    entry.replace(target)


def _exchanged(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    names = os.fsencode(one), os.fsencode(other)
    with suppress(AttributeError):
        if sys.platform == "linux":
            return not ctypes.CDLL(None).renameat2(
                _AT_FDCWD, names[0], _AT_FDCWD, names[1], _EXCHANGE
            )
        if sys.platform == "darwin":
            return not ctypes.CDLL(None).renamex_np(*names, _EXCHANGE)
    return False
