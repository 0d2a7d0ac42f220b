"""The one place that sets numba's options."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import lower_builtin, overload, type_callable

from replay.arrays import Floats
from replay.compiler import Helper, Kernel

Function = TypeVar("Function", bound=Callable[..., object])

# Division is unchecked, or loops would not vectorise.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL so that threads scale.

    On a toy input it is run as Python, so it must mean the same there. The cache is renewed after
    an edit to any helper or constant that the kernel uses, in whichever file.
    """
    return _compiled(Kernel, function, nogil=True)


def inline(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it."""
    return _compiled(Helper, function, **_INLINED)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so counts no references. It is always compiled."""
    return _compiled(Kernel, function, nogil=True, _nrt=False)


def lean_inline(function: Function) -> Function:
    """A helper of a lean kernel."""
    return _compiled(Helper, function, **_INLINED, _nrt=False)


def unrolled_inline(function: Function) -> Function:
    """A helper of a lean kernel that is optimised before it is inlined, which takes longer.

    Its loops are then unrolled early enough for their vectors to stay in registers.
    """
    return cast(Function, numba.njit(**_OPTIONS, **_INLINED, _nrt=False)(function))


def _compiled(dispatcher: type[Kernel | Helper], function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, dispatcher(function, {"nopython": True, **_OPTIONS, **options}))


def is_worth_compiling(lean: Callable[..., object], entries: int) -> bool:
    """Whether `entries` array entries justify compiling a lean kernel that has a slow fallback."""
    return not isinstance(lean, Kernel) or lean.is_worth_compiling(entries)


def aligned_zeros(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size]


def _instruction(name: str) -> Callable[[Function], Function]:
    """In compiled code, have this LLVM intrinsic stand for a function of floats, none NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic(
            name, [double], ir.FunctionType(double, [double] * len(arguments))
        )
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    def register(function: Function) -> Function:
        floats = [numba.float64] * function.__code__.co_argcount

        @wraps(function)
        def typer(*_: Any) -> Any:
            return numba.float64(*floats)

        type_callable(function)(lambda context: typer)
        lower_builtin(function, *floats)(generate)
        return function

    return register


@_instruction("llvm.maxnum")
def larger(a: float, b: float) -> float:
    """The larger of two floats, compiled to one instruction.

    A comparison would compile to a masked store, which stalls the next load.
    """
    return max(a, b)


@_instruction("llvm.minnum")
def smaller(a: float, b: float) -> float:
    return min(a, b)


@_instruction("llvm.fmuladd")
def fused(a: float, b: float, c: float) -> float:
    """a × b + c, in one instruction where the processor has it."""
    return a * b + c


def with_item(numbers: tuple[float, ...], place: int, number: float) -> tuple[float, ...]:
    """A tuple with one number replaced. In compiled code it stays in registers."""
    return (*numbers[:place], number, *numbers[place + 1 :])


@overload(with_item, inline="always")  # type: ignore[untyped-decorator]
def _with_item(numbers: Any, place: Any, number: Any) -> Any:
    def compiled(numbers: Any, place: Any, number: Any) -> Any:
        return tuple_setitem(numbers, place, number)

    return compiled
