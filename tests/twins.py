"""Run each kernel both compiled and as Python, and check that the two agree."""

import copy

import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.testing import assert_allclose, assert_array_equal

from replay import compiler

MOST_ENTRIES = 200_000


def assert_same(found, expected, name):
    if isinstance(expected, tuple):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, name)
    elif np.asarray(expected).dtype.kind == "f":
        assert_allclose(found, expected, rtol=1e-12, err_msg=name)
    else:
        assert_array_equal(found, expected, err_msg=name, strict=isinstance(expected, np.ndarray))


def twin_calls(monkeypatch, calls):
    """From now on, compare so many calls of each kernel. Return the count for each kernel."""
    compared = {}

    def call(kernel, *arguments):
        is_small = compiler._entries(arguments) < MOST_ENTRIES
        if "_nrt" in kernel.targetoptions or compared.get(kernel, 0) >= calls or not is_small:
            return CPUDispatcher.__call__(kernel, *arguments)
        compared[kernel] = compared.get(kernel, 0) + 1
        copies = tuple(map(_copied, arguments))
        in_python = compiler._in_python(kernel.py_func, *copies)
        result = CPUDispatcher.__call__(kernel, *arguments)
        assert_same((in_python, copies), (result, arguments), kernel.__name__)
        return result

    monkeypatch.setattr(compiler.Kernel, "__call__", call)
    return compared


def _copied(argument):
    """A read-only array stays so, as Python then refuses a write that compiled code would allow."""
    if isinstance(argument, tuple):
        return getattr(argument, "_make", tuple)(map(_copied, argument))
    is_fixed = isinstance(argument, np.ndarray) and not argument.flags.writeable
    return argument if is_fixed else copy.copy(argument)
