"""Run the functions of shards on a Dask cluster whose workers see the same storage."""

import pickle
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from estimators.shards import Mapper, on_threads
from pipeline.errors import InputError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30


@contextmanager
def mapper_for(scheduler: str | None, shared: Path) -> Iterator[Mapper]:
    """Map on local threads, or on a Dask cluster whose workers all see the folder `shared`."""
    if scheduler is None:
        yield on_threads
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask: pip install 'auction-replay[dask]'.") from error
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler}: {error}. Check the address, or "
            "leave it out to run on this machine."
        ) from error
    with client:
        _check_workers(client, scheduler, shared)
        yield _Cluster(client)


def _check_workers(client: Any, scheduler: str, shared: Path) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(
            f"The Dask scheduler at {scheduler} has no workers. Start some."
        ) from error

    def inspect() -> tuple[str, bool]:
        return version("auction-replay"), shared.is_dir()

    for worker, answer in client.run(inspect, on_error="return").items():
        if isinstance(answer, Exception) or answer[0] != version("auction-replay"):
            raise InputError(
                f"The worker {worker} needs auction-replay {version('auction-replay')}. "
                "Install it there."
            )
        if not answer[1]:
            raise InputError(
                f"The worker {worker} cannot see {shared}. Put --out on storage that all "
                "share, at one path."
            )


@dataclass(frozen=True)
class _Cluster:
    client: Any

    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Results come in order, so that sums do not depend on which worker was quickest."""
        import cloudpickle

        # A task, and not scattered data, so that it is made again if its worker dies.
        shared = self.client.submit(pickle.loads, cloudpickle.dumps(function), pure=False)
        most_waiting, waiting = 4 * max(sum(self.client.nthreads().values()), 1), deque[Any]()
        for item in items:
            waiting.append(self.client.submit(_call, shared, cloudpickle.dumps(item), pure=False))
            if len(waiting) > most_waiting:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, shards within a shard's work run on its own threads."""
        return local_mapper, ()


def _call(function: Callable[[Any], Any], item: bytes) -> Any:
    return function(pickle.loads(item))


def local_mapper() -> Mapper:
    return on_threads
