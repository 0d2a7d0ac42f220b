"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from replay.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL so that threads scale.

    numba checks its cache against the kernel's own file only, so a kernel keeps the helpers and
    constants that it uses in that file. Division is unchecked, or loops would not vectorise.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inline(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it."""
    return cast(Function, numba.njit(forceinline=True, error_model="numpy")(function))


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so can skip counting references to its arrays."""
    options = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
    return cast(Function, numba.njit(**options)(function))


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
