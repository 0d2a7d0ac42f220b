"""Overlap reading with the work on what was read."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Piece = TypeVar("Piece")


def prefetch(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The same pieces, each made on another thread while the one before it is in use."""
    source = iter(pieces)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, source, None)
        while (piece := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield piece
