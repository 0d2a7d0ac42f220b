"""A log in pieces, so that no pass needs all of it in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from replay.cores import cores

Shard = TypeVar("Shard")
Result = TypeVar("Result")
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""Runs a function on every item, and yields the results in order."""


def on_threads(function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
    """Map `function` over `items` on threads, in order, holding only a few results at a time."""
    if isinstance(items, Sequence) and len(items) == 1:
        yield function(items[0])
        return
    threads = cores()
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        # After an error or an interrupt, nobody should wait for a task that reads a huge file.
        pool.shutdown(wait=False, cancel_futures=True)


def workers_of(mapper: Mapper) -> int:
    """How many tasks a mapper runs at once. One that does not say so has this machine's cores."""
    return int(getattr(mapper, "workers", 0)) or cores()


def merge_shards(
    parts: Iterable[Result], merge: Callable[[list[Result]], Result], rows: Callable[[Result], int]
) -> Result:
    """Merge the shards' results, combining them only when the rows held have about doubled.

    Merging after every shard would cost a pass over all the keys each time.
    """
    held: list[Result] = []
    for part in parts:
        held.append(part)
        if sum(map(rows, held)) > 2 * rows(held[0]) + 500_000:
            held = [merge(held)]
    return merge(held)


@dataclass(frozen=True)
class Shards(Generic[Shard]):
    """Shards that `load` makes from `sources` each time that they are needed."""

    sources: Sequence[Any]
    load: Callable[[Any], Shard]
    mapper: Mapper = on_threads

    @staticmethod
    def of(*shards: Result) -> "Shards[Result]":
        """Shards that are already in memory."""
        return Shards(shards, lambda shard: shard)

    def __len__(self) -> int:
        return len(self.sources)

    def then(self, function: Callable[[Shard], Result]) -> "Shards[Result]":
        """The same shards, passed through `function` as they are loaded."""
        load: Any = self.load  # Not `self`, which would be sent to every worker of a cluster.
        return replace(self, load=lambda source: function(load(source)))  # type: ignore[arg-type, return-value]

    def map(self, function: Callable[[Shard], Result]) -> Iterator[Result]:
        """Run `function` on every shard, in parallel, and yield the results in order."""
        return self.mapper(self.then(function).load, self.sources)
