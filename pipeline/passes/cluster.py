"""Run the functions of shards on a Dask cluster whose workers see the same storage."""

import pickle
import tempfile
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from estimators.shards import Mapper, on_threads
from pipeline.errors import InputError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30
_POLL_SECONDS = 1
_NOTHING_LOST = "Earlier output is as it was."


class ClusterError(InputError):
    """The cluster failed, and the task did not."""


@contextmanager
def mapper_for(scheduler: str | None, shared: Path) -> Iterator[Mapper]:
    """Map on local threads, or on a Dask cluster whose workers all see the folder `shared`."""
    if scheduler is None:
        yield on_threads
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ClusterError("A scheduler needs Dask: pip install 'auction-replay[dask]'.") from error
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"Cannot reach a Dask scheduler at {scheduler}: {error}. Check the address, or "
            "leave it out to run on this machine."
        ) from error
    with client:
        _check_workers(client, scheduler, shared)
        with tempfile.TemporaryDirectory(prefix=".tasks-", dir=shared) as folder:
            yield _DaskMapper(client, scheduler, Path(folder))


@contextmanager
def cluster_or_threads(scheduler: str | None, shared: Path) -> Iterator[Mapper]:
    """Map on a Dask cluster, and finish on local threads if the cluster fails.

    A nightly run must store its files even then. The connection is made at the first task.
    """
    with ExitStack() as stack:
        mappers: list[Mapper] = []

        def mapper(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
            done = 0
            try:
                if items and not mappers:
                    mappers.append(stack.enter_context(mapper_for(scheduler, shared)))
                for result in mappers[0](function, items) if items else ():
                    done += 1
                    yield result
            except ClusterError:
                mappers[:] = [on_threads]
                yield from on_threads(function, items[done:])

        yield mapper


def _check_workers(client: Any, scheduler: str, shared: Path) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError as error:
        raise ClusterError(
            f"The Dask scheduler at {scheduler} has no workers. Start some."
        ) from error

    def inspect() -> tuple[str, bool]:
        return version("auction-replay"), shared.is_dir()

    for worker, answer in client.run(inspect, on_error="return").items():
        if isinstance(answer, Exception) or answer[0] != version("auction-replay"):
            raise ClusterError(
                f"The worker {worker} needs auction-replay {version('auction-replay')}. "
                "Install it there."
            )
        if not answer[1]:
            raise ClusterError(
                f"The worker {worker} cannot see {shared}. Put --out on storage that all "
                "share, at one path."
            )


@dataclass(frozen=True)
class _DaskMapper:
    client: Any
    address: str
    folder: Path
    """A shared folder for pickled functions. Sent through Dask, they pile tasks on one worker."""

    @property
    def workers(self) -> int:
        with self._explaining_losses():
            return max(sum(self.client.nthreads().values()), 1)

    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Map `function` over `items`, in order, so that sums do not depend on workers' timing."""
        import cloudpickle

        client, waiting, shared = self.client, deque[Any](), self.folder / uuid.uuid4().hex
        shared.write_bytes(cloudpickle.dumps(function))
        with self._explaining_losses():
            most_waiting = 4 * self.workers
            for item in items:
                waiting.append(client.submit(_call, shared, cloudpickle.dumps(item), pure=False))
                if len(waiting) > most_waiting:
                    yield self._result(waiting.popleft())
            while waiting:
                yield self._result(waiting.popleft())
        shared.unlink()

    def _result(self, future: Any) -> Any:
        """Wait for a task's result. Unlike Dask, give up if the cluster stays without workers."""
        last_seen = time.monotonic()
        while True:
            # Only the wait is timed, as a large result may take long to fetch.
            with suppress(TimeoutError):
                future.exception(timeout=_POLL_SECONDS)
            if future.done():
                return future.result()
            if self.client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > _WORKER_SECONDS:
                raise ClusterError(
                    f"The Dask scheduler at {self.address} has had no worker for "
                    f"{_WORKER_SECONDS} seconds. {_NOTHING_LOST} Start some, and run again."
                )

    @contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                f"One task ended every Dask worker that tried it. {_NOTHING_LOST} Give the workers "
                "more memory, and see their logs."
            ) from error
        except Exception as error:
            is_cut_off = isinstance(error, CancelledError | CommClosedError)
            if not is_cut_off and self.client.status == "running":
                raise
            raise ClusterError(
                f"The Dask scheduler at {self.address} has gone. {_NOTHING_LOST} Start it again, "
                "or leave it out to run on this machine."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle as the local mapper, so that a nested map on a worker uses its own threads."""
        return local_mapper, ()


def _call(function: Path, item: bytes) -> Any:
    return _loaded(function)(pickle.loads(item))


@lru_cache(maxsize=2)
def _loaded(function: Path) -> Any:
    return pickle.loads(function.read_bytes())


def local_mapper() -> Mapper:
    return on_threads
