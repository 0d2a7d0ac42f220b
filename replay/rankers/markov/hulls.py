"""The paper's near-linear algorithm, in O(n log n + k² log² n).

Some best page of k + 1 ads contains the best page of k, so ads are added one at a time. In each gap
between two chosen ads, the page's value is linear in the newcomer's (q, e), so the best newcomer is
on the convex hull of that stretch. Hulls are kept for stretches whose lengths are powers of two.
"""

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import inline, kernel


@kernel
def choose_by_hulls(e: Floats, q: Floats, slots: int, chosen: Ints) -> float:
    """The value of the best page of these sorted ads. `chosen` gets its members, then −1."""
    points, starts, size = _hulls(e, q)
    below = np.zeros(slots + 1)  # The value of the page from each of its ads down.
    chosen[:slots] = -1
    for count in range(min(slots, len(e))):
        best_gain, best, best_gap, reach = -np.inf, -1, -1, 1.0
        for gap in range(count + 1):
            first = chosen[gap - 1] + 1 if gap else 0
            end = chosen[gap] if gap < count else len(e)
            ad = _best_in(first, end, below[gap], e, q, points, starts, size)
            if ad >= 0:
                gain = reach * (e[ad] - (1 - q[ad]) * below[gap])
                if gain > best_gain + NOISE * below[0]:
                    best_gain, best, best_gap = gain, ad, gap
            if gap < count:
                reach *= q[chosen[gap]]
        for place in range(count, best_gap, -1):
            chosen[place] = chosen[place - 1]
        chosen[best_gap] = best
        for place in range(count, -1, -1):
            below[place] = e[chosen[place]] + q[chosen[place]] * below[place + 1]
    return float(below[0])


@inline
def _best_in(
    first: int, end: int, slope: float, e: Floats, q: Floats, points: Ints, starts: Ints, size: int
) -> int:
    """The ad from `first` to `end` with the most e + slope × q, or −1 if there is none."""
    best, most = -1, -np.inf
    while first < end:
        node, length = size + first, 1
        while node % 2 == 0 and first + 2 * length <= end:
            node, length = node // 2, 2 * length
        # Nodes are stored from the last to the first.
        low, high = starts[node + 1], starts[node] - 1
        while low < high:
            middle = (low + high) // 2
            left, right = points[middle], points[middle + 1]
            if e[right] + slope * q[right] > e[left] + slope * q[left]:
                low = middle + 1
            else:
                high = middle
        ad = points[low]
        if e[ad] + slope * q[ad] > most * (1 + NOISE):
            best, most = ad, e[ad] + slope * q[ad]
        first += length
    return best


@inline
def _hulls(e: Floats, q: Floats) -> tuple[Ints, Ints, int]:
    """A binary tree over the ads. Node `i` has `points[starts[i + 1]:starts[i]]`, by rising q."""
    size, levels = 1, 1
    while size < len(e):
        size, levels = 2 * size, levels + 1
    points, starts = np.empty(len(e) * levels, np.int64), np.zeros(2 * size + 1, np.int64)
    used = 0
    for node in range(2 * size - 1, 0, -1):
        if node >= size:
            if node - size < len(e):
                points[used] = node - size
                used += 1
        else:
            left, right = starts[2 * node + 1], starts[2 * node + 2]
            left_end, right_end = starts[2 * node], starts[2 * node + 1]
            while left < left_end or right < right_end:
                if right == right_end or (left < left_end and q[points[left]] <= q[points[right]]):
                    ad, left = points[left], left + 1
                else:
                    ad, right = points[right], right + 1
                used = _push(ad, e, q, points, starts[node + 1], used)
        starts[node] = used
    return points, starts, size


@inline
def _push(ad: int, e: Floats, q: Floats, points: Ints, first: int, used: int) -> int:
    """Add a point to the hull's right.

    Slopes are never negative, so only falling edges are kept.
    """
    if used > first and q[points[used - 1]] == q[ad] and e[points[used - 1]] >= e[ad]:
        return used
    while used > first:
        last = points[used - 1]
        if e[last] > e[ad]:
            if used == first + 1:
                break
            before = points[used - 2]
            rise = (e[last] - e[before]) * (q[ad] - q[before])
            if rise > (e[ad] - e[before]) * (q[last] - q[before]):
                break
        used -= 1
    points[used] = ad
    return used + 1
