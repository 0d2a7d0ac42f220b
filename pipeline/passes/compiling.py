"""Compile the replay's kernels in another process, while this one reads the logs and fits them."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from replay.cores import cores
from replay.kernel_cache import on_compiling

_started: set[str] = set()


def start_compiling(*jobs: str, errors: int | None = None) -> "subprocess.Popen[bytes]":
    """Start a process that runs these jobs of `replay.warm`, as numba compiles on one thread."""
    command = [sys.executable, "-P", "-m", "replay.warm", *jobs]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=errors)


@contextmanager
def compiling_ahead() -> Iterator[Callable[[str], None]]:
    """Yield a function that queues a background compilation job by name.

    Jobs start only once this process has had to compile something itself. They only save time, so
    their errors are ignored, and they are killed on exit.
    """
    waiting: list[str] = []
    is_cold = False

    def start() -> None:
        nonlocal is_cold
        is_cold = True
        with suppress(OSError):
            while waiting and cores() > 1:
                if (job := waiting.pop()) not in _started:
                    _started.add(job)
                    process = running.enter_context(start_compiling(job, errors=subprocess.DEVNULL))
                    running.callback(process.kill)
                    running.callback(_started.discard, job)

    def ask(job: str) -> None:
        waiting.append(job)
        if is_cold:
            start()

    with ExitStack() as running, on_compiling(start):
        yield ask
