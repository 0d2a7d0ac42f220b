"""When kernels are compiled, and how. It extends numba's dispatchers, which are not public.

Left to itself, numba compiles a kernel however little it has to do, and again for each argument
that is read-only. It treats a helper as a whole program: it optimises it and makes machine code,
for each constant that it is called with. All that is thrown away once the helper is inlined.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from replay.kernel_cache import KernelCache

# Python takes about a microsecond for each array entry, and compiling takes from 0.2 to 3 seconds.
TOY_CALL, TOY_WORK = 5_000, 300_000
"""A kernel runs as Python until one call, or all its calls together, reach these array sizes."""


def compile_for_toys() -> None:
    """From now on, have this process compile every kernel that it calls."""
    global TOY_CALL
    TOY_CALL = 0


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled for each set of argument types, once on this machine."""

    def __init__(self, function: Callable[..., object], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._cache, self._work = KernelCache(function), 0

    def is_worth_compiling(self, entries: int) -> bool:
        """Count a call on so many array entries, and tell whether compiled code should take it."""
        self._work += entries
        return bool(self.overloads) or entries >= TOY_CALL or self._work >= TOY_WORK

    def _compile_for_args(self, *arguments: Any) -> Any:
        """Return what to call. numba asks only if no variant has just these types."""
        # A lean kernel may use vectors, which Python cannot run.
        is_lean = "_nrt" in self.targetoptions
        if not (is_lean or self.is_worth_compiling(_entries(arguments))):
            return partial(_in_python, self.py_func)
        given = tuple(map(self.typeof_pyval, arguments))
        writable = tuple(map(_writable, given))
        with global_compiler_lock:
            entry_point = self.compile(writable)
            if given not in self.overloads:
                compiled = self.overloads[writable]
                signature = compiled.signature.replace(args=given)
                self.add_overload(compiled._replace(signature=signature))
        return entry_point

    def compile(self, signature: Any) -> Any:
        # numba's lock comes first, as a kernel that calls another holds it already.
        with global_compiler_lock, self._cache.compiling_alone(signature, self.targetctx):
            return super().compile(signature)

    def __reduce__(self) -> str:
        """Pickle by name, so that a Dask worker imports the kernel and uses its own cache."""
        return str(self.py_func.__qualname__)


def _entries(argument: object) -> int:
    if isinstance(argument, tuple):
        return sum(map(_entries, argument))
    return argument.size if isinstance(argument, np.ndarray) else 0


def _in_python(function: Callable[..., object], *arguments: object) -> object:
    with np.errstate(all="ignore"):  # Compiled code overflows and divides by zero in silence.
        return function(*arguments)


def _writable(kind: Any) -> Any:
    """Drop the read-only flag from a numba type, so that one compiled variant serves both.

    polars hands out read-only arrays, and no kernel writes to one.
    """
    if isinstance(kind, types.BaseTuple):
        named = getattr(kind, "instance_class", None)
        return types.BaseTuple.from_types(list(map(_writable, kind)), named)
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else kind


class _UnfinishedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is only ever linked into a kernel, and is optimised there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _HelperCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., object]) -> Any:
        state = self.state
        state.flags.no_compile = True
        state.library = _UnfinishedLibrary(state.targetctx.codegen(), function.__qualname__)
        compiled = super().compile_extra(function)
        # numba finds a function's code by its entry point, which a helper does not have.
        state.targetctx.insert_user_function(compiled.fndesc, compiled.fndesc, [state.library])
        return compiled._replace(entry_point=compiled.fndesc)


class Helper(CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled only as a part of the kernels that call it."""

    def __init__(self, function: Callable[..., object], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options, pipeline_class=_HelperCompiler)

    def __call__(self, *arguments: object) -> object:
        return self.py_func(*arguments)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Compile for a constant's type alone. LLVM finds its value once the call is inlined."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled
