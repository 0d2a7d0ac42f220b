"""Stop with a message in a forked process, where polars would wait for ever."""

import threading
import time

import polars as pl

from pipeline.errors import InputError

_PATIENCE = 3.0  # In seconds. The query takes under a millisecond.
_IDLE = 0.05  # The share of a core under which a process is doing nothing.


def require_polars_threads() -> None:
    """A fork copies polars' pool of threads without the threads, if the parent had started it.

    Nothing says whether it had, so a query is tried. One that waits in a busy process is only slow.
    """
    frame = pl.DataFrame({"a": [1, 2]})
    query = threading.Thread(target=frame.select, args=["a", pl.col("a").alias("b") + 1])
    query.daemon = True
    query.start()
    while query.is_alive():
        before = time.process_time()
        query.join(_PATIENCE)
        if query.is_alive() and time.process_time() - before < _IDLE * _PATIENCE:
            raise InputError(
                "polars does not answer, as happens in a process that was forked from one that had "
                'used it. Start this process with multiprocessing.get_context("spawn") instead.'
            )
