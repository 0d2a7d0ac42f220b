"""Every public name of `replay` explains its parameters, and has an example that holds."""

import doctest
import inspect
import re
from functools import cached_property

import numpy as np
import pytest

import replay
from replay import equilibrium, outcomes, score_search

EXPORTED = {name: getattr(replay, name) for name in replay.__all__}
SEARCH = {
    name: thing
    for name, thing in vars(score_search).items()
    if not name.startswith("_") and getattr(thing, "__module__", "") == score_search.__name__
}
OTHERS = {
    "equilibrium_caveat": equilibrium.equilibrium_caveat,
    "substitute": equilibrium.substitute,
    "by_metric": outcomes.by_metric,
}
NAMES = EXPORTED | SEARCH | OTHERS


def members(cls):
    """The public methods and properties that `replay` gives a class, inherited or not."""
    for base in cls.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith("replay") else ():
            is_property = isinstance(member, property | cached_property)
            if not name.startswith("_") and (is_property or inspect.isroutine(member)):
                yield f"{cls.__name__}.{name}", getattr(cls, name)


PUBLIC = NAMES | {
    name: member for cls in NAMES.values() if inspect.isclass(cls) for name, member in members(cls)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_that_holds(name):
    names = NAMES | {"np": np}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", names, name, None, None)
    assert any(example.want for example in test.examples), "add an example with a result"
    report = []
    assert not doctest.DocTestRunner().run(test, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", [name for name in PUBLIC if callable(PUBLIC[name])])
def test_it_explains_each_parameter(name):
    prose = PUBLIC[name].__doc__.partition(">>>")[0]
    parameters = set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    assert {
        p for p in parameters if not re.search(rf"`{p}`|^ *(\w+, )*{p}(, \w+)*:", prose, re.M)
    } == set()
