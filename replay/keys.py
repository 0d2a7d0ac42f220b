"""How a policy key is declared and checked. The keys themselves are in `replay.policy`."""

import math
from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from functools import cache
from inspect import Parameter, signature
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Key:
    """What a key's type does not say. Attach it as `Annotated[float, Key(least=0)]`."""

    least: float | None = None
    above: float | None = None
    most: float | None = None
    logged: bool = False
    """Whether the rule that produced a log can have it, so that `[auction]` takes it too."""
    error: str | None = None
    """The message for a number that is out of range, if the usual one will not do."""


class DeclaredKey(NamedTuple):
    name: str
    type: Any
    default: Any
    """`...` if the key must be given."""
    key: Key
    choices: tuple[Any, ...]
    """The values of a `Literal`, and empty for any other type."""

    def check(self, given: Any) -> None:
        """Raise unless `given` is one of the choices, or a finite number within the limits."""
        key = self.key
        if self.choices:
            if given not in self.choices:
                choices = ", ".join(map(str, self.choices))
                raise ValueError(f"unknown {self.name} {given!r}; choose from {choices}")
        elif isinstance(given, int | float | np.number) and not (
            math.isfinite(given)
            and (key.least is None or given >= key.least)
            and (key.above is None or given > key.above)
            and (key.most is None or given <= key.most)
        ):
            limits = {"at least": key.least, "above": key.above, "at most": key.most}
            words = [f"{word} {limit:g}" for word, limit in limits.items() if limit is not None]
            raise ValueError(key.error or f"{self.name} must be {' and '.join(['finite', *words])}")


@cache
def declared_keys(owner: Callable[..., Any]) -> tuple[DeclaredKey, ...]:
    """The keys that a dataclass declares as its fields, or a function as its parameters."""
    keys = []
    for name, parameter in signature(owner, eval_str=True).parameters.items():
        kind, key = parameter.annotation, Key()
        if get_origin(kind) is Annotated:
            kind, key = get_args(kind)
        default = ... if parameter.default is Parameter.empty else parameter.default
        choices = get_args(kind) if get_origin(kind) is Literal else ()
        keys.append(DeclaredKey(name, kind, default, key, choices))
    return tuple(keys)


def uses_only(record: Any, supported: frozenset[str]) -> bool:
    """Whether every field of a dataclass is either `supported` or left at its default."""
    kind: type = type(record)
    for name, default in _other_fields(kind, supported):
        value = getattr(record, name)
        if value is not default and (default in (None, MISSING) or not np.all(value == default)):
            return False
    return True


@cache
def _other_fields(kind: type, supported: frozenset[str]) -> list[tuple[str, Any]]:
    return [(field.name, field.default) for field in fields(kind) if field.name not in supported]
