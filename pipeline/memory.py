"""Keep the process from holding memory that it has freed."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

_ARENA_MAX = -8  # glibc's number for that setting.


def tune_process() -> None:
    """For a process of our own, before it imports polars or starts a thread."""
    # Imports make millions of lasting objects, which the collector would search again and again.
    gc.set_threshold(100_000)
    if sys.platform == "linux":
        # polars' allocator otherwise gives memory back only while it is busy.
        os.environ.setdefault("_RJEM_MALLOC_CONF", "background_thread:true,muzzy_decay_ms:0")
        _glibc("mallopt", _ARENA_MAX, 1)  # Then any thread can reuse what another has freed.


def release_free_memory() -> None:
    """Between steps, whose peaks would otherwise add up."""
    if sys.platform == "linux":
        _glibc("malloc_trim", 0)


def _glibc(function: str, *arguments: int) -> None:
    with suppress(AttributeError):  # Other C libraries lack these.
        getattr(ctypes.CDLL(None), function)(*arguments)
