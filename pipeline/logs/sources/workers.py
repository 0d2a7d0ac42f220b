"""Read sources on the workers of a cluster, where they can reach them."""

import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from typing import TypeVar

from estimators.shards import Mapper
from pipeline.logs.source import Source

Task = TypeVar("Task")
Result = TypeVar("Result")


def read_on_workers(
    mapper: Mapper,
    read: Callable[[Task], Result],
    tasks: Sequence[Task],
    sources: Callable[[Task], Sequence[Source]],
) -> Iterator[Result]:
    """Yield each task's result in order. What a worker cannot read is read here.

    A worker may lack the files or the credentials. If the fault is in the data, reading it here
    raises or returns the error, with no password in it.
    """
    here = _process()

    def attempt(task: Task) -> Result | None:
        if _process() == here:
            return read(task)
        with suppress(Exception):
            if all(source.is_as_listed() for source in sources(task)):
                result = read(task)
                return None if isinstance(result, Exception) else result
        return None

    are_portable = [all(source.is_portable for source in sources(task)) for task in tasks]
    results = mapper(attempt, list(compress(tasks, are_portable)))
    for task, is_portable in zip(tasks, are_portable, strict=True):
        result = next(results) if is_portable else None
        yield read(task) if result is None else result


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
