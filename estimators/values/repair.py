"""The least change to an auction's scores that makes it a symmetric Nash equilibrium.

This is the quadratic programme of Varian, "Position Auctions", solved exactly through its dual.
"""

import numpy as np

from replay.arrays import Bools, Floats
from replay.jit import kernel


@kernel
def repair(attention: Floats, to_beat: Floats, movable: Bools) -> Floats:
    """The multipliers d of `to_beat`, least in Σ(d − 1)², that make incremental costs fall.

    `attention` must fall strictly. Scores that are not `movable`, being reserves, keep d = 1.
    """
    slots = len(to_beat)
    # Row s of `cost` gives slot s's incremental cost as a linear function of d.
    cost = np.zeros((slots, slots))
    for s in range(slots - 1):
        drop = attention[s] - attention[s + 1]
        cost[s, s] = attention[s] * to_beat[s] / drop
        cost[s, s + 1] = -attention[s + 1] * to_beat[s + 1] / drop
    cost[-1, -1] = to_beat[-1]

    # Each constraint reads normal · (d − 1) ≥ shortfall, scaled to a normal of length 1.
    normal, shortfall = np.zeros((slots - 1, slots)), np.zeros(slots - 1)
    for s in range(slots - 1):
        length = 0.0
        for t in range(slots):
            shortfall[s] -= cost[s, t] - cost[s + 1, t]
            normal[s, t] = (cost[s, t] - cost[s + 1, t]) * movable[t]
            length += normal[s, t] ** 2
        length = np.sqrt(length) if length > 0 else np.inf
        shortfall[s] /= length
        for t in range(slots):
            normal[s, t] /= length

    gram = np.zeros((slots - 1, slots - 1))
    for s in range(slots - 1):
        for other in range(slots - 1):
            for t in range(slots):
                gram[s, other] += normal[s, t] * normal[other, t]
    dual = _nonnegative_minimum(gram, shortfall)
    d = np.ones(slots)
    for s in range(slots - 1):
        for t in range(slots):
            d[t] += dual[s] * normal[s, t]
    return d


@kernel
def _nonnegative_minimum(gram: Floats, target: Floats) -> Floats:
    """Minimise ½·xᵀ·gram·x − target·x over x ≥ 0, exactly, by Lawson and Hanson's active sets."""
    size = len(target)
    x, free = np.zeros(size), np.zeros(size, np.bool_)
    for _ in range(4 * size):
        entering, steepest = -1, 1e-13
        for i in range(size):
            slope = target[i]
            for j in range(size):
                slope -= gram[i, j] * x[j]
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


@kernel
def _solve_free(gram: Floats, target: Floats, free: Bools) -> Floats:
    """Solve for the `free` unknowns, the rest being 0. LAPACK's overhead would dominate here."""
    size = len(target)
    matrix, x = gram.copy(), np.zeros(size)
    for i in range(size):
        x[i] = target[i] * free[i]
    for pivot in range(size):
        for i in range(size):
            if i != pivot and free[i] and free[pivot]:
                factor = matrix[i, pivot] / matrix[pivot, pivot]
                x[i] -= factor * x[pivot]
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]
    for i in range(size):
        if free[i]:
            x[i] /= matrix[i, i]
    return x
