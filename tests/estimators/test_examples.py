"""The examples in the estimators' docstrings are true."""

import doctest
import importlib
import pkgutil

import estimators


def test_every_example_gives_what_it_shows():
    modules = pkgutil.walk_packages(estimators.__path__, "estimators.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
