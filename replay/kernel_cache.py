"""Compiled kernels on disk. A damaged, full or read-only cache costs time, and never a study."""

import hashlib
import inspect
import logging
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import caching, serialize
from numba.core.compiler import CompileResult

from replay.source_stamp import source_stamp

unsaved: set[str] = set()
"""The warnings about unsaved kernels that this process has already given."""

_listeners: list[Callable[[], None]] = []
_OPTION_FILES = [str(Path(__file__).with_name(name)) for name in ("jit.py", "compiler.py")]
_LONGEST_WAIT = 60  # In seconds, for another process that is compiling the same kernel.


@contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` whenever a kernel is not in the cache, and is about to be compiled."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's variants, which are read from any of `folders` and saved in the first with room.

    numba's own cache reads no folder that it cannot write to, trusts whatever it reads, and notices
    edits to the kernel's own file alone.
    """

    def __init__(self, kernel: Callable[..., object]) -> None:
        self._kernel = kernel

    @cached_property
    def folders(self) -> list[Path]:
        """`NUMBA_CACHE_DIR` if it is set, and otherwise `__pycache__` and the user's cache."""
        locators = (
            [caching.UserProvidedCacheLocator]
            if numba.config.CACHE_DIR
            else [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        )
        source = inspect.getfile(self._kernel)
        return [Path(locator(self._kernel, source).get_cache_path()) for locator in locators]

    @cached_property
    def _stamp(self) -> bytes:
        # Helpers may be defined after the kernel, so they are looked for on first use.
        return source_stamp(self._kernel, *_OPTION_FILES).encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        key = signature, context.codegen().magic_tuple()
        for folder in self.folders:
            with suppress(Exception):  # Unpickling a damaged file may raise anything.
                # zlib's checksum keeps damaged machine code from being run.
                saved = zlib.decompress(self._files(folder, key).load(key))
                if saved.startswith(self._stamp):
                    parts = serialize.cloudpickle.loads(saved.removeprefix(self._stamp))
                    return CompileResult._rebuild(context, *parts)
        for listener in _listeners.copy():
            listener()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # Such code holds addresses in this process.
            return
        key = signature, compiled.codegen.magic_tuple()
        saved = zlib.compress(self._stamp + serialize.dumps(compiled._reduce()), 1)
        for folder in self.folders:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                files = self._files(folder, key)
                files.flush()  # The index may be damaged.
                files.save(key, saved)
                return
            except OSError as error:
                reason = error.strerror
        _warn_once(numba.config.CACHE_DIR or "the package's folder or the user's cache", reason)

    @contextmanager
    def compiling_alone(self, signature: Any, context: Any) -> Iterator[None]:
        """Wait for any process that is compiling this variant, as its result can then be loaded."""
        name = self._name((signature, context.codegen().magic_tuple()))
        with ExitStack() as held:
            for folder in self.folders:
                with suppress(OSError, NotImplementedError):  # Without a lock, both compile.
                    held.enter_context(FileLock(folder / f"{name}.lock", timeout=_LONGEST_WAIT))
                    break
            yield

    def _files(self, folder: Path, key: Any) -> Any:
        return caching.IndexDataCacheFile(str(folder), self._name(key), self._stamp)

    def _name(self, key: Any) -> str:
        """The stem of a variant's cache files. Each has its own, so processes share no index."""
        # The field names of any named tuples.
        fields = [getattr(kind, "fields", ()) for kind in key[0]]
        variant = hashlib.sha256(repr((key, fields, sys.version_info[:2])).encode()).hexdigest()
        return f"{self._kernel.__module__}.{self._kernel.__name__}-{variant[:16]}"


def _warn_once(place: str, reason: str | None) -> None:
    warning = (
        f"Compiled kernels cannot be saved in {place}: {reason}. Every run will compile them "
        "again. Set NUMBA_CACHE_DIR to a folder with room, or run `auction-replay warm` as a user "
        "who can write there."
    )
    if warning not in unsaved:
        unsaved.add(warning)
        logging.getLogger(__name__).warning(warning)
