"""Decide a file's decimal mark or order of day and month, which one cell may leave open."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import polars as pl

_ENOUGH_CELLS = 1000


class AmbiguousError(Exception):
    """The cell at `index` has two readings, and nothing in its file decides between them."""

    def __init__(self, index: int, readings: str, setting: str, clear_form: str) -> None:
        self.index, self.readings = index, readings
        self.setting, self.clear_form = setting, clear_form


@dataclass
class FormatGuess:
    """The choice among ways of writing numbers, or dates, that one file's cells support.

    Each file is judged alone, so that it reads alike whatever files are read with it.
    """

    signs: dict[str, str]
    """For each choice, a pattern for the cells that only it explains."""
    columns: Callable[[], Iterator[Iterable[pl.Series]]]
    """Reads the file afresh: for each batch, the columns that the choice applies to."""
    choice: str | None = None
    _has_searched: bool = False

    def observe(self, columns: Iterable[pl.Series]) -> None:
        if self.choice:
            return
        texts = [cells for cells in columns if cells.dtype == pl.String]
        for size in (_ENOUGH_CELLS, None):
            votes: Counter[str] = Counter()
            for choice, pattern in self.signs.items():
                votes[choice] = sum(
                    int(c.slice(0, size).str.contains(pattern).sum()) for c in texts
                )
            (best, most), (_, fewer) = votes.most_common(2)
            if most > fewer:
                self.choice = best
                return

    def settle(self) -> str | None:
        """Read ahead for a cell that decides, if none has yet."""
        if not (self.choice or self._has_searched):
            self._has_searched = True
            for columns in self.columns():
                self.observe(columns)
                if self.choice:
                    break
        return self.choice
