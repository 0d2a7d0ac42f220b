"""A question from the command line, put to a run's store or to a saved market."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pipeline.config.responses import Bidders
from pipeline.errors import InputError
from pipeline.market.answer import Answer
from pipeline.passes.progress import Waiting
from pipeline.steps.loading import load_folder


def what_if(
    out: Path, changes: Sequence[str], bidders: Sequence[Bidders], scheduler: str | None
) -> Answer:
    policies = [keys_set(changes)] if changes else None
    return load_folder(out, Waiting(), scheduler).market.what_if(bidders=bidders, policies=policies)


def keys_set(changes: Sequence[str]) -> dict[str, Any]:
    """Read each `KEY=VALUE`. A value is read as TOML, or failing that is text."""
    keys: dict[str, Any] = {}
    for change in changes:
        key, equals, text = (part.strip() for part in change.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as reserve_price=0.5, not {change!r}.")
        if key in keys:
            raise InputError(
                f"--set names {key} twice. For a grid, give a list such as [0.4, 0.6]."
            )
        try:
            keys[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            keys[key] = text
    for key in [key for key in keys if key.startswith("parameters.")]:
        keys.setdefault("parameters", {})[key.partition(".")[2]] = keys.pop(key)
    return keys
