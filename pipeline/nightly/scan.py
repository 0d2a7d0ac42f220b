"""Look for new files in a process of its own, so that a slow look holds up no sensor.

Dagster runs sensors in turn, gives each 60 seconds, and replaces their process every minute. So a
scan that takes longer leaves its result in a file, for a later tick to find.
"""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from threading import Thread

from filelock import FileLock, Timeout
from pydantic import BaseModel

from pipeline.config import load_settings
from pipeline.errors import InputError
from pipeline.nightly.days import Days
from pipeline.store.documents import read_document, write_document
from pipeline.store.store import STORE, Store

WAIT_SECONDS = 15
_RESULT, _LOCK = ".scan.json", ".scan.lock"


class Scan(BaseModel):
    stamp: str
    """A digest of the caller's state. A scan made under another stamp is discarded."""
    days: list[str] = []
    files: str = ""
    """The days that are outdated, and a signature of their files."""
    error: str | None = None


def latest_scan(config: Path, out: Path, stamp: str) -> Scan | None:
    """Return a scan that no earlier call returned, or None if one is still under way."""
    if scan := _take(out, stamp):
        return scan
    try:
        with FileLock(out / _LOCK, timeout=0):
            pass
    except Timeout:
        return None
    waiter = Thread(target=_in_own_process, args=(config, out, stamp), daemon=True)
    waiter.start()
    waiter.join(WAIT_SECONDS)
    return _take(out, stamp)


def write_scan(config: Path, out: Path, stamp: str) -> None:
    with suppress(Timeout), FileLock(out / _LOCK, timeout=0):
        try:
            days, files = Days(load_settings(config), Store(out / STORE), out).outdated()
            scan = Scan(stamp=stamp, days=days, files=files)
        except InputError as error:
            scan = Scan(stamp=stamp, error=str(error))
        write_document(out / _RESULT, scan.model_dump())


def _in_own_process(config: Path, out: Path, stamp: str) -> None:
    command = [sys.executable, "-P", "-m", __name__, str(config), str(out), stamp]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    if status := subprocess.run(command, env=environment, check=False).returncode:
        error = f"The look for new files stopped with status {status}. See the daemon's log."
        write_document(out / _RESULT, Scan(stamp=stamp, error=error).model_dump())


def _take(out: Path, stamp: str) -> Scan | None:
    if (record := read_document(out / _RESULT)) is None:
        return None
    (out / _RESULT).unlink()
    return Scan.model_validate(record) if record["stamp"] == stamp else None


if __name__ == "__main__":
    write_scan(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
