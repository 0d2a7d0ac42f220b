"""Tell the user what is being done."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from rich import progress
from rich.console import Console
from tqdm import tqdm

from estimators.shards import Mapper, workers_of
from pipeline.passes.cluster import local_mapper
from replay.kernel_cache import on_compiling

_WHY_IT_WAITS = "Compiling code for this processor. It is kept, so later runs do not wait for it."
_PATIENCE = 1.0  # Seconds.
_LINE = "{desc} [{elapsed}]"


@dataclass
class Progress:
    """Prints a line for each stage, with a bar on a terminal. It is silent without a console."""

    console: Console | None = None
    _bar: progress.Progress | None = None
    _seconds: float = 0.0
    """The seconds taken by finished stages, so that a stage can subtract those nested in it."""
    _is_compiling: bool = False
    _has_explained: bool = False

    @contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        if self.console is None:
            yield
            return
        outer, start, nested = self._bar, time.perf_counter(), self._seconds
        if outer and self.console.is_terminal:
            outer.stop()
        columns = (
            progress.SpinnerColumn(),
            f"{doing:<34}",
            progress.BarColumn(24),
            "{task.description}",
            progress.TimeRemainingColumn(compact=True),
        )
        self._bar = progress.Progress(
            *columns, console=self.console, transient=True, disable=not self.console.is_terminal
        )
        self._bar.add_task("", total=None, passes=0)
        shown = self._bar if self.console.is_terminal else nullcontext()
        with shown, on_compiling(self._note_compiling):
            yield
        self._bar = outer
        seconds = time.perf_counter() - start - (self._seconds - nested)
        self._seconds += seconds
        took = f"{seconds:6.1f} s{', with compiling' * self._is_compiling}"
        self.console.print(f"{doing:<36}{took}", style="dim", highlight=False)
        self._is_compiling = False
        if outer and self.console.is_terminal:
            outer.start()

    def _note_compiling(self) -> None:
        if self.console and not self._has_explained:
            self.console.print(_WHY_IT_WAITS, style="dim", highlight=False)
        self._is_compiling = self._has_explained = True

    def reused(self, doing: str) -> None:
        if self.console:
            self.console.print(f"{doing:<36}reused from the last run", style="dim")

    def watching(self, mapper: Mapper) -> Mapper:
        """Wrap a mapper so that each pass over the shards shows a bar and the time left."""
        return _Watched(self, mapper)

    def track(self, results: Iterator[Any], total: int) -> Iterator[Any]:
        if bar := self._bar:
            [task] = bar.tasks
            passes = task.fields["passes"] + 1
            bar.reset(task.id, total=total, description=f"pass {passes}", passes=passes)
        for result in results:
            if bar:
                bar.advance(task.id)
            yield result


@dataclass
class Waiting(Progress):
    """One line, in a notebook or a terminal, that shows only while work takes long."""

    _line: "tqdm[Any] | None" = None
    _doing: str = ""

    @contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        outer, line = self._doing, self._line
        if self._line is None:
            self._line = tqdm(delay=_PATIENCE, leave=False, bar_format=_LINE, miniters=0)
        try:
            self._show(doing)
            with on_compiling(lambda: self._show(f"{doing}, with compiling")):
                yield
        finally:
            self._show(outer)
            if line is None:
                self._line.close()
            self._line = line

    def track(self, results: Iterator[Any], total: int) -> Iterator[Any]:
        for done, result in enumerate(results, 1):
            self._show(self._doing, f"{done} of {total}")
            yield result

    def _show(self, doing: str, count: str = "") -> None:
        self._doing = doing
        if self._line is not None and doing:
            self._line.set_description_str(f"{doing} {count}".rstrip(), refresh=False)
            self._line.update(0)


@dataclass(frozen=True)
class _Watched:
    progress: Progress
    mapper: Mapper

    @property
    def workers(self) -> int:
        return workers_of(self.mapper)

    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        return self.progress.track(self.mapper(function, items), len(items))

    def __reduce__(self) -> tuple[Any, ...]:
        return local_mapper, ()
