"""Rankers that users write, and name under `[rankers]`."""

import runpy
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module

from pipeline.errors import InputError
from replay import Ranker


def load_rankers(targets: Mapping[str, str]) -> dict[str, Ranker]:
    """Each target is `file.py:name` or `module:name`, naming a `Ranker` or its scoring function."""
    return {name: _load(name, target) for name, target in targets.items()}


def _load(name: str, target: str) -> Ranker:
    source, _, attribute = target.rpartition(":")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except Exception as error:
        raise InputError(f"rankers.{name}: cannot load {source}: {error!r}.") from error
    found = names.get(attribute)
    if isinstance(found, Ranker):
        return replace(found, name=name)
    if not callable(found):
        raise InputError(f"rankers.{name}: {source} has no function or Ranker named {attribute}.")
    return Ranker(name, found)
