"""Rankers and strategies that users write, and name under `[rankers]` and `[strategies]`."""

import runpy
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from pipeline.errors import InputError
from replay import Ranker, Strategy
from replay.rankers.base import Traits
from replay.strategies.registry import STRATEGIES

# The config's checks and the report read these without running a user's code.
_BUILT_IN_ONLY = (
    "label",
    "uses_quality",
    "plain",
    "launchable",
    "pricing",
    "configure",
    "from_distributions",
)


def load_rankers(targets: Mapping[str, str]) -> dict[str, Ranker]:
    """Each target is `file.py:name` or `module:name`, naming a `Ranker` or its scoring function."""
    return {name: _load(name, target) for name, target in targets.items()}


def load_strategies(targets: Mapping[str, str]) -> dict[str, Strategy]:
    """The built-in strategies, and those targets: each a `Strategy` or its `choose` function."""
    own = {}
    for name, target in targets.items():
        loaded = _imported(f"strategies.{name}", target, Strategy)
        is_whole = isinstance(loaded, Strategy)
        own[name] = replace(loaded, name=name) if is_whole else Strategy(name, loaded)
    return STRATEGIES | own


def _imported(key: str, target: str, kind: type) -> Any:
    source, _, attribute = target.rpartition(":")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except Exception as error:
        raise InputError(f"{key}: cannot load {source}: {error!r}.") from error
    loaded = names.get(attribute)
    if not (isinstance(loaded, kind) or callable(loaded)):
        raise InputError(f"{key}: {source} has no function or {kind.__name__} named {attribute}.")
    return loaded


def _load(name: str, target: str) -> Ranker:
    loaded = _imported(f"rankers.{name}", target, Ranker)
    if isinstance(loaded, Ranker):
        for trait in _BUILT_IN_ONLY:
            if getattr(loaded, trait) != getattr(Traits(), trait):
                raise InputError(
                    f"rankers.{name}: only a built-in ranker can set the trait {trait}. Leave it "
                    "out, or add the ranker to replay/rankers/registry.py."
                )
        return replace(loaded, name=name)
    return Ranker(name, loaded)
