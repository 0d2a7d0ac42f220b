"""A setting for each keyword, from a grid, shrunk to the best setting for all."""

import numpy as np

from replay.arrays import Floats, Ints

_HALF_TRUST_CLICKS = 100
_PENALTIES = np.append(0, np.geomspace(0.01, 100, 41))


def choose_settings(
    totals: Floats, grid: Floats, floors: Floats, weight: Floats
) -> tuple[int, Ints]:
    """The best single setting, and one for each keyword but the last, which stands for all others.

    `totals` is revenue, clicks and welfare by keyword and setting, with the logged setting first.
    `grid` has each setting's coordinates. Clicks and welfare must add up to their `floors`. A
    keyword moves from the single setting towards its own best by a share that grows with its
    clicks. Those are counted without its mean sampling `weight`, which is no evidence.
    """
    overall = totals.sum(1)
    single = int(
        np.where(
            (overall[1:] >= floors[:, None] * (1 - 1e-9)).all(0), _rounded(overall[0]), -np.inf
        ).argmax()
    )
    trust = totals[1, :, 0] / (totals[1, :, 0] + _HALF_TRUST_CLICKS * weight)
    trust[-1] = 0.0
    relative = totals / np.maximum(overall[:, :1, None], 1e-300)
    best, most, keywords = np.full(len(trust), single), overall[0, single], np.arange(len(trust))
    # One price on lost clicks and welfare for all keywords spends the limits where they earn most.
    for penalty in _PENALTIES:
        merit = relative[0] + penalty * (relative[1] + relative[2])
        merit[:, single] += 1e-10
        aim = grid[single] + trust[:, None] * (grid[_rounded(merit).argmax(1)] - grid[single])
        chosen = np.square(aim[:, None] - grid).sum(2).round(9).argmin(1)
        chosen = np.where(merit[keywords, chosen] > merit[:, single], chosen, single)
        reached = totals[:, keywords, chosen].sum(1)
        if (reached[1:] >= floors * (1 - 1e-9)).all() and reached[0] > most * (1 + 1e-9):
            best, most = chosen, reached[0]
    return single, best[:-1]


def _rounded(amounts: Floats) -> Floats:
    """So that rounding error breaks no tie."""
    return np.asarray((amounts / max(np.abs(amounts).max(), 1e-300)).round(12))
