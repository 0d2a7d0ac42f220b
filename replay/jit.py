"""The one place that sets numba's options."""

import functools
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from replay.arrays import Floats
from replay.source_stamp import source_stamp

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL so that threads scale.

    The cache is renewed after an edit to any helper or constant that the kernel uses, in whichever
    file. Division is unchecked, or loops would not vectorise.
    """
    return _cached(function)


def inline(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it."""
    return cast(Function, numba.njit(forceinline=True, error_model="numpy")(function))


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so can skip counting references to its arrays."""
    return _cached(function, _nrt=False)


def _cached(function: Function, **options: bool) -> Function:
    compile_ = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        compiled = compile_(cache=True)(function)
    except RuntimeError:  # Neither the package nor the user's cache can be written to.
        return cast(Function, compile_()(function))
    if cache := getattr(compiled, "_cache", None):  # There is none if compiling is switched off.
        # Helpers may be defined after the kernel, so they are looked for on first use.
        stamp = functools.cache(partial(source_stamp, function, __file__))
        for name in ("load_overload", "save_overload"):
            setattr(cache, name, partial(_use_cache, cache, stamp, getattr(cache, name)))
    return cast(Function, compiled)


def _use_cache(
    cache: Any, stamp: Callable[[], str], action: Callable[..., Any], *arguments: Any
) -> Any:
    # numba's own stamp is of the kernel's file alone.
    cache._cache_file._source_stamp = stamp()
    with ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            # Two processes that save different versions at once would pick one file name.
            with suppress(OSError):
                handle = os.open(cache.cache_path, os.O_RDONLY)
                held.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        return action(*arguments)


def lean_inline(function: Function) -> Function:
    """A helper of a lean kernel."""
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))


def aligned_zeros(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size]


def _llvm(name: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic(
            name, [double], ir.FunctionType(double, [double] * len(arguments))
        )
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return generate


def _extreme(name: str) -> Callable[[float, float], float]:
    """LLVM's own maximum or minimum, for numbers that are not NaN.

    Written as a comparison, storing the result becomes a masked store, which stalls the next load.
    """

    def typed(context: Any, a: Any, b: Any) -> Any:
        return numba.float64(numba.float64, numba.float64), _llvm(name)

    return cast(Callable[[float, float], float], intrinsic(typed))


def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    return numba.float64(numba.float64, numba.float64, numba.float64), _llvm("llvm.fmuladd")


larger, smaller = _extreme("llvm.maxnum"), _extreme("llvm.minnum")
fused = cast(Callable[[float, float, float], float], intrinsic(_fused))
"""a × b + c, in one instruction where the processor has it."""
