"""The private folder and the workers of a market, which last as long as anything uses them."""

import tempfile
import weakref
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

from pipeline.config import Settings
from pipeline.passes.cluster import mapper_for
from pipeline.passes.progress import Progress
from pipeline.passes.stored_log import StoredLog
from pipeline.paths import user_path
from pipeline.store import atomic
from pipeline.store.store import STORE, Store

_PREFIX = "auction-replay-"


class Workspace:
    """A temporary folder, in `inside` if that is given. A cluster's workers must all see it."""

    def __init__(self, inside: Path | None, scheduler: str | None) -> None:
        opened = ExitStack()
        self.close = weakref.finalize(self, opened.close)
        if inside is None:
            temporary = tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True)
            self.folder = user_path(opened.enter_context(temporary)).resolve()
        else:
            self.folder = opened.enter_context(atomic.scratch(inside.resolve()))
        self.store = Store(self.folder / STORE)
        self.mapper = opened.enter_context(mapper_for(scheduler, self.folder))

    def stored_log(self, settings: Settings, progress: Progress) -> StoredLog:
        (cache := self.folder / "cache").mkdir(exist_ok=True)
        mapper = progress.watching(self.mapper)
        return StoredLog(settings, self.store, mapper, cache=cache, workspace=self)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that is sent a stored log must not own its folder."""
        return object, ()


def lasting_folder() -> Path:
    """A new folder that stays until the process ends, for files that may outlive their market."""
    return Path(tempfile.mkdtemp(dir=_process_folder().name))


@cache
def _process_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True)
