"""A log in pieces, so that no pass needs all of it in memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl
import polars.selectors as cs

Shard = TypeVar("Shard")
Result = TypeVar("Result")
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""Runs a function on every item, and yields the results in order."""

_ROW = "row number"  # The space keeps it apart from any column.


def cores() -> int:
    """The cores that this process may use, which in a container is not all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
    """Map `function` over `items` on threads, in order, holding only a few results at a time."""
    if isinstance(items, Sequence) and len(items) == 1:
        yield function(items[0])
        return
    with ThreadPoolExecutor(cores()) as pool:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > cores():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def sum_by(rows: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Each group's sums, and the least of its texts, with the very same digits every time.

    polars' own grouped sum adds floats in whatever order its threads come to them.
    """
    floats, texts, whole = (
        kind - cs.by_name(keys) for kind in (cs.float(), cs.string(), cs.integer())
    )
    groups = rows.with_row_index(_ROW).group_by(keys, maintain_order=True)
    sums = groups.agg(_ROW, texts.min(), (whole - cs.by_name(_ROW)).sum())
    group = np.empty(len(rows), np.intp)
    group[sums[_ROW].explode().to_numpy()] = np.repeat(np.arange(len(sums)), sums[_ROW].list.len())
    return sums.with_columns(
        pl.Series(its.name, np.bincount(group, its.fill_null(0), len(sums)), its.dtype)
        for its in rows.select(floats)
    ).select(rows.columns)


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
