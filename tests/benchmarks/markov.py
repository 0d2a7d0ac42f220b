"""Time the two ways to choose a Markov page: `python -m tests.benchmarks.markov`."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from replay.rankers.markov.auction import choose_by_programme
from replay.rankers.markov.hulls import choose_by_hulls

ADS = (100, 1_000, 5_000, 20_000, 100_000)
SLOTS = (8, 32, 64, 128, 512)
_ROUNDS = 15


def seconds(choose: Callable[[], float]) -> float:
    started = time.perf_counter()
    choose()
    return time.perf_counter() - started


def compare(ads: int, slots: int) -> tuple[float, float]:
    """The best times of the programme and of the hulls, on one simulated, sorted auction."""
    random = np.random.default_rng(0)
    e = random.lognormal(0, 0.5, ads) * random.uniform(0.01, 0.05, ads)
    # Patient users, so that the lowest slots of a long page still matter.
    q = random.uniform(0.9, 0.999, ads)
    order = np.argsort(-e / (1 - q))
    e, q, chosen = e[order], q[order], np.empty(slots, np.int64)
    programme = partial(choose_by_programme, e, q, slots, np.empty((ads + 1, slots + 1)), chosen)
    hulls = partial(choose_by_hulls, e, q, slots, chosen)
    np.testing.assert_allclose(hulls(), programme(), rtol=1e-9)
    # In turns, so that other load on the machine falls on both.
    first, second = np.min([(seconds(programme), seconds(hulls)) for _ in range(_ROUNDS)], axis=0)
    return first, second


def cell(ads: int, slots: int) -> str:
    if slots > ads:
        return ""
    return " / ".join(f"{float(f'{1e3 * taken:.2g}'):g}" for taken in compare(ads, slots))


def main() -> None:
    print("Milliseconds for the programme / the hulls.\n")
    print("| Ads | " + " | ".join(f"{slots} slots" for slots in SLOTS) + " |")
    print("|---" * (len(SLOTS) + 1) + "|")
    for ads in ADS:
        print(f"| {ads:,} | " + " | ".join(cell(ads, slots) for slots in SLOTS) + " |")


if __name__ == "__main__":
    main()
