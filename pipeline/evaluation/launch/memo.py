"""What is worth keeping between questions about one market."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo(dict[Hashable, Any]):
    """Holds only what no question changes, so it does not grow with the number of questions."""

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self:
            self[key] = make()
        found: T = self[key]
        return found
