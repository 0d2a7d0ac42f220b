"""Results that are worked out when they are first read, unless they have been stored."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, Self, get_type_hints, overload

from pipeline.errors import InputError
from pipeline.memory import release_free_memory
from pipeline.passes.progress import Progress
from pipeline.passes.result import R, Result
from replay.strategies.base import StrategyError

Find = Callable[["LazyResult[Any]"], Result | None]
"""Gives a result that has been stored, or None if it must be worked out."""


@dataclass(kw_only=True, eq=False)
class HasLazyResults:
    progress: Progress = field(default_factory=Progress)
    find: Find | None = None


class LazyResult(Generic[R]):
    """An attribute like a `cached_property`. If its work is interrupted, nothing of it is kept."""

    def __init__(self, method: Callable[[Any], R], doing: str) -> None:
        self.method, self.name, self.__doc__ = method, method.__name__, method.__doc__
        self.doing = doing
        """What the progress line says meanwhile."""
        self.kind: type[R] = get_type_hints(method)["return"]

    @overload
    def __get__(self, owner: None, _: type) -> Self: ...

    @overload
    def __get__(self, owner: HasLazyResults, _: type) -> R: ...

    def __get__(self, owner: HasLazyResults | None, _: type) -> Any:
        if owner is None:
            return self
        if (result := owner.find and owner.find(self)) is None:
            with owner.progress.stage(self.doing):
                result = self.work_out(owner)
        vars(owner)[self.name] = result
        return result

    def work_out(self, owner: HasLazyResults) -> R:
        release_free_memory()
        try:
            return self.method(owner)
        except StrategyError as error:
            raise InputError(f"Under [strategies], {error}.") from error


def lazy_result(doing: str) -> Callable[[Callable[[Any], R]], LazyResult[R]]:
    return lambda method: LazyResult(method, doing)
