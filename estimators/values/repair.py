"""The least change to an auction's scores that makes it a symmetric Nash equilibrium.

This is the quadratic programme of Varian, "Position Auctions", solved exactly through its dual.
Each constraint joins three adjacent slots, so its matrices are kept as bands.
"""

import numpy as np

from replay.arrays import Bools, Floats
from replay.jit import inline, kernel

_BAND = 3


@kernel
def repair(attention: Floats, to_beat: Floats, movable: Bools) -> Floats:
    """The multipliers d of `to_beat`, least in Σ(d − 1)², that make incremental costs fall.

    `attention` must fall strictly. Scores that are not `movable`, being reserves, keep d = 1.
    """
    slots = len(to_beat)
    # Slot s's incremental cost is own[s] · d[s] + below[s] · d[s + 1].
    own, below = to_beat.copy(), np.zeros(slots)
    for s in range(slots - 1):
        drop = attention[s] - attention[s + 1]
        own[s], below[s] = (
            attention[s] * to_beat[s] / drop,
            -attention[s + 1] * to_beat[s + 1] / drop,
        )

    # Constraint s reads normal[s] · (d[s : s + 3] − 1) ≥ shortfall[s], with a normal of length 1.
    normal, shortfall = np.zeros((slots - 1, _BAND)), np.zeros(slots - 1)
    for s in range(slots - 1):
        length = 0.0
        for t, term in enumerate((own[s], below[s] - own[s + 1], -below[s + 1])):
            shortfall[s] -= term
            normal[s, t] = term if s + t < slots and movable[s + t] else 0.0
            length += normal[s, t] ** 2
        length = np.sqrt(length) if length > 0 else np.inf
        shortfall[s] /= length
        for t in range(_BAND):
            normal[s, t] /= length

    gram = np.zeros((slots - 1, _BAND))
    for s in range(slots - 1):
        for gap in range(min(_BAND, slots - 1 - s)):
            for t in range(gap, _BAND):
                gram[s, gap] += normal[s, t] * normal[s + gap, t - gap]
    dual = _nonnegative_minimum(gram, shortfall)
    d = np.ones(slots)
    for s in range(slots - 1):
        for t in range(min(_BAND, slots - s)):
            d[s + t] += dual[s] * normal[s, t]
    return d


@inline
def _nonnegative_minimum(gram: Floats, target: Floats) -> Floats:
    """Minimise ½·xᵀ·G·x − target·x over x ≥ 0, exactly, by Lawson and Hanson's active sets.

    G is symmetric, and G[i, i + gap] is `gram[i, gap]`.
    """
    size = len(target)
    x, free = np.zeros(size), np.zeros(size, np.bool_)
    for _ in range(4 * size):
        entering, steepest = -1, 1e-13
        for i in range(size):
            slope = target[i]
            for j in range(max(i - _BAND + 1, 0), min(i + _BAND, size)):
                slope -= gram[min(i, j), abs(i - j)] * x[j]
            if not free[i] and slope > steepest:
                entering, steepest = i, slope
        if entering < 0:
            break
        free[entering] = True
        while True:
            goal = _solve_free(gram, target, free)
            step, leaving = 1.0, -1
            for i in range(size):
                if free[i] and goal[i] < 0 and x[i] / (x[i] - goal[i]) < step:
                    step, leaving = x[i] / (x[i] - goal[i]), i
            for i in range(size):
                x[i] += step * (goal[i] - x[i])
            if leaving < 0:
                break
            x[leaving], free[leaving] = 0.0, False
    return x


@inline
def _solve_free(gram: Floats, target: Floats, free: Bools) -> Floats:
    """Solve for the `free` unknowns, the rest being 0. LAPACK's overhead would dominate here."""
    size = len(target)
    band, x = gram.copy(), np.zeros(size)
    for i in range(size):
        x[i] = target[i] * free[i]
    for pivot in range(size):
        for gap in range(1, min(_BAND, size - pivot)):
            if free[pivot] and free[pivot + gap]:
                factor = band[pivot, gap] / band[pivot, 0]
                x[pivot + gap] -= factor * x[pivot]
                for further in range(gap, _BAND):
                    band[pivot + gap, further - gap] -= factor * band[pivot, further]
    for i in range(size - 1, -1, -1):
        if free[i]:
            for gap in range(1, min(_BAND, size - i)):
                x[i] -= band[i, gap] * x[i + gap]
            x[i] /= band[i, 0]
    return x
