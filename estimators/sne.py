"""Bounds on advertisers' values from the inequalities of a symmetric Nash equilibrium (SNE).

After Varian, "Position Auctions". An ad must prefer its slot to the one above and the one below,
so its value lies between the incremental costs per click of moving down and of moving up.
"""

from dataclasses import dataclass

import numpy as np

from replay._compile import inline, kernel
from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions, Users
from replay.gsp import allocate
from replay.policy import Policy
from replay.rankers import RANKERS

_NOISE = 1e-9


@dataclass(frozen=True)
class Bounds:
    low: Floats
    """For each candidate. An ad that is not shown is taken to bid its value."""
    high: Floats
    """Infinite for the top ad."""
    shown: Bools
    deviation: Floats
    """The mean |d − 1| of each auction's repair: 0 for an SNE, NaN with too few ads to fail."""


def value_bounds(auctions: Auctions, users: Users, rule: Policy) -> Bounds:
    """Bound each candidate's value, repairing the auctions whose bids fit no equilibrium.

    A slot's share of attention is its position effect times the continuation of the ads above it.
    For cascade users that is an approximation, as an ad that moves also changes who is above it.
    """
    users.check(auctions, rule.slots)
    page = allocate(auctions, rule)
    anchor = page.reserve * RANKERS[rule.ranker].anchored
    low, high, deviation = _bounds(
        auctions.offsets,
        page.position,
        page.next_score,
        np.maximum(rule.reserve_score, (page.reserve - anchor) * page.weight),
        users.continuation,
        users.position_effects[: rule.slots],
    )
    shown = page.position > 0
    low, high = (
        np.where(shown, anchor + score / page.weight, auctions.bid) for score in (low, high)
    )
    return Bounds(low, high, shown, deviation)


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


@inline
def _incremental_cost(attention: Floats, to_beat: Floats, slot: int, floor: float) -> float:
    """The score paid per extra click in `slot` over the next, never paying under `floor`."""
    here = max(floor, float(to_beat[slot]))
    if slot == len(to_beat) - 1:
        return here
    below = max(floor, float(to_beat[slot + 1]))
    extra_cost = attention[slot] * here - attention[slot + 1] * below
    return float(extra_cost / (attention[slot] - attention[slot + 1]))


@inline
def _bound_page(
    rows: Ints, attention: Floats, to_beat: Floats, floor: Floats, low: Floats, high: Floats
) -> bool:
    """Write the page's bounds, and tell whether no interval is empty."""
    consistent = True
    for slot, row in enumerate(rows):
        low[row] = _incremental_cost(attention, to_beat, slot, floor[row])
        if slot:
            high[row] = _incremental_cost(attention, to_beat, slot - 1, floor[row])
        consistent &= low[row] <= high[row] * (1 + _NOISE)
    return consistent


@kernel
def _bounds(
    offsets: Ints,
    position: Ints,
    next_score: Floats,
    floor: Floats,
    continuation: Floats,
    position_effects: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Bounds in score space. `floor` is the least score that the reserves let each row pay for."""
    low, high = np.maximum(next_score, floor), np.full(len(position), np.inf)
    deviation = np.full(len(offsets) - 1, np.nan)
    slots = len(position_effects)
    page, movable = np.empty(slots, np.int64), np.ones(slots, np.bool_)
    attention, to_beat = np.empty(slots), np.empty(slots)
    for auction in range(len(offsets) - 1):
        shown = 0
        for row in range(offsets[auction], offsets[auction + 1]):
            if position[row]:
                page[position[row] - 1] = row
                shown += 1
        reach = 1.0
        for slot in range(shown):
            attention[slot] = reach * position_effects[slot]
            reach *= continuation[page[slot]]

        # A slot with no more attention than a cheaper one has no incremental cost. Its ad keeps
        # the bound that it pays no more than its value, and the other slots close up at the end.
        top, best_below = shown, 0.0
        for slot in range(shown - 1, -1, -1):
            if attention[slot] > best_below * (1 + _NOISE):
                top -= 1
                best_below = attention[top] = attention[slot]
                page[top] = page[slot]
                to_beat[top], movable[top] = next_score[page[top]], True
        if shown - top < 2:
            continue
        if floor[page[shown - 1]] >= to_beat[shown - 1]:
            to_beat[shown - 1], movable[shown - 1] = floor[page[shown - 1]], False

        kept = slice(top, shown)
        deviation[auction] = 0.0
        if not _bound_page(page[kept], attention[kept], to_beat[kept], floor, low, high):
            for slot, d in enumerate(repair(attention[kept], to_beat[kept], movable[kept])):
                to_beat[top + slot] *= d
                deviation[auction] += abs(d - 1) / (shown - top)
            _bound_page(page[kept], attention[kept], to_beat[kept], floor, low, high)
    return low, high, deviation
