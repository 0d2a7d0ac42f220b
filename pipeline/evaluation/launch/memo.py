"""A cache that all evaluations of one market share."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo(dict[Hashable, Any]):
    """Caches results that depend on the market alone, so it does not grow with each evaluation."""

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self:
            self[key] = make()
        found: T = self[key]
        return found
