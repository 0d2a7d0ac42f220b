"""Tell the user what is being done."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rich.console import Console


@dataclass(frozen=True)
class Progress:
    """Silent without a console."""

    console: Console | None = None

    @contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        if self.console is None:
            yield
            return
        start = time.perf_counter()
        with self.console.status(doing):
            yield
        self.console.print(
            f"{doing:<32}{time.perf_counter() - start:6.1f} s", style="dim", highlight=False
        )
