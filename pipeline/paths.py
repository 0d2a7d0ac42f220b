"""Paths as users give them. A path is checked and spelt out here, as it comes in."""

import os
import sys
from contextlib import suppress
from os import PathLike
from pathlib import Path

from pipeline.errors import InputError


def expanded(name: str) -> str:
    """With `~` spelt out. A name such as `~$book.xlsx`, which means no user's home, stays."""
    return os.path.expanduser(name)  # noqa: PTH111


def user_path(given: str | PathLike[str]) -> Path:
    """A file or folder that a user has named. Its links are kept, as they may be swapped later."""
    path = Path(expanded(os.fspath(given)))
    require_utf8(path)
    return path


def after_move(name: str, old: Path, new: Path) -> str:
    """Where a file is now, if it has gone along with a folder that moved from `old` to `new`."""
    if not Path(name).is_absolute() or Path(name).exists():
        return name
    beside = (new / os.path.relpath(name, old)).resolve()
    return str(beside) if beside.exists() else name


def require_utf8(path: Path) -> None:
    """Arrow and polars open a file by its name in UTF-8, whatever the locale is."""
    with suppress(UnicodeEncodeError):
        path = path.resolve()
        if os.fsencode(path) == str(path).encode():
            return
    raise InputError(
        f"{str(path).encode(errors='surrogateescape').decode(errors='replace')}: this path cannot "
        f"be used, as it is read in the locale's encoding, {sys.getfilesystemencoding()}, and must "
        "be in UTF-8. Set PYTHONUTF8=1, or rename it."
    )
