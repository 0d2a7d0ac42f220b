"""Settings of the whole process that are changed for a while, and always put back."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial

from threadpoolctl import threadpool_limits


class SharedChange:
    """A change that is made by the first thread to enter, and undone by the last to leave.

    If each thread undid its own, two that overlap would leave the change in place for good.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


ONE_BLAS_THREAD = SharedChange(partial(threadpool_limits, 1, "blas"))
