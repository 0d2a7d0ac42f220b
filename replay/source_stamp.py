"""A digest of all the code that goes into a compiled kernel, by which its cache is checked."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}


def source_stamp(kernel: Callable[..., object], *files: str) -> str:
    """Digest the kernel, the functions and constants that it reaches, and the given files.

    Functions count by their loaded code. An intrinsic or a class counts by its whole file, which
    may register operators that no function names.
    """
    digest, seen = hashlib.sha256(), set[int]()
    for part in (*map(_read, files), *_parts(kernel, seen)):
        digest.update(part + b"\0")
    return digest.hexdigest()


def _parts(thing: object, seen: set[int]) -> Iterator[bytes]:
    if isinstance(thing, bool | int | float | str | bytes | np.generic | np.dtype | None):
        yield repr(thing).encode()
    elif isinstance(thing, np.ndarray):
        yield repr((thing.dtype, thing.shape)).encode() + thing.tobytes()
    elif isinstance(thing, tuple | frozenset):
        for item in thing if isinstance(thing, tuple) else sorted(thing, key=repr):
            yield from _parts(item, seen)
    elif isinstance(thing, CodeType):
        yield thing.co_code + repr((thing.co_names, thing.co_varnames)).encode()
        yield from _parts(thing.co_consts, seen)
    elif hasattr(thing, "py_func"):  # Another kernel, or a helper.
        yield repr(sorted(getattr(thing, "targetoptions", {}).items())).encode()
        yield from _parts(thing.py_func, seen)
    elif isinstance(definition := getattr(thing, "_defn", None), FunctionType):  # An intrinsic.
        yield _read(definition.__code__.co_filename)
    elif isinstance(thing, FunctionType | type) and not _is_library(thing.__module__):
        if id(thing) not in seen:
            seen.add(id(thing))
            yield from _own_parts(thing, seen)
    else:  # A library's function or type, of which only the choice can change.
        yield str(getattr(thing, "__name__", getattr(thing, "name", ""))).encode()


def _own_parts(thing: FunctionType | type, seen: set[int]) -> Iterator[bytes]:
    if isinstance(thing, type):
        yield _read(getattr(sys.modules.get(thing.__module__), "__file__", None) or "")
        return
    yield from _parts((thing.__code__, thing.__defaults__), seen)
    names = sorted(_names(thing.__code__))
    # numba files a closure's versions together, and tells them apart by their values itself.
    used = [c.cell_contents for c in thing.__closure__ or () if callable(c.cell_contents)]
    used += [thing.__globals__[name] for name in names if name in thing.__globals__]
    for value in used:
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            yield from _parts(tuple(vars(value)[n] for n in names if n in vars(value)), seen)
        else:
            yield from _parts(value, seen)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return {*code.co_names}.union(*inner)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _read(file: str) -> bytes:
    return Path(file).read_bytes() if Path(file).is_file() else file.encode()
