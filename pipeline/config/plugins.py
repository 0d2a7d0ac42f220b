"""Rankers that users write, and name under `[rankers]`."""

import runpy
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module

from pipeline.errors import InputError
from replay import Ranker
from replay.rankers.base import Traits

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


def _load(name: str, target: str) -> Ranker:
    source, _, attribute = target.rpartition(":")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except Exception as error:
        raise InputError(f"rankers.{name}: cannot load {source}: {error!r}.") from error
    loaded = names.get(attribute)
    if isinstance(loaded, Ranker):
        for trait in _BUILT_IN_ONLY:
            if getattr(loaded, trait) != getattr(Traits(), trait):
                raise InputError(
                    f"rankers.{name}: only a built-in ranker can set the trait {trait}. Leave it "
                    "out, or add the ranker to replay/rankers/registry.py."
                )
        return replace(loaded, name=name)
    if not callable(loaded):
        raise InputError(f"rankers.{name}: {source} has no function or Ranker named {attribute}.")
    return Ranker(name, loaded)
