"""A log in pieces, so that no pass needs all of it in memory."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Shard = TypeVar("Shard")
Result = TypeVar("Result")


def cores() -> int:
    """The cores that this process may use, which in a container is not all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Shards(Generic[Shard]):
    """Shards that `load` makes from `sources` each time that they are needed."""

    sources: Sequence[Any]
    load: Callable[[Any], Shard]

    @staticmethod
    def of(*shards: Result) -> "Shards[Result]":
        """Shards that are already in memory."""
        return Shards(shards, lambda shard: shard)

    def __len__(self) -> int:
        return len(self.sources)

    def then(self, function: Callable[[Shard], Result]) -> "Shards[Result]":
        """The same shards, passed through `function` as they are loaded."""
        return Shards(self.sources, lambda source: function(self.load(source)))

    def map(self, function: Callable[[Shard], Result]) -> Iterator[Result]:
        """Run `function` on every shard, on all cores, and yield the results in order."""
        with ThreadPoolExecutor(cores()) as pool:
            yield from pool.map(self.then(function).load, self.sources)
