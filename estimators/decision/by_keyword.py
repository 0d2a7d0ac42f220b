"""A setting for each keyword, from a grid, shrunk to the best setting for all."""

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.outcomes import by_metric

_METRICS = ("revenue", "clicks", "welfare")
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

    def meets_floors(sums: dict[str, Floats]) -> Bools:
        least = by_metric(floors * (1 - 1e-9), ("clicks", "welfare"))
        return np.asarray(np.all([sums[metric] >= least[metric] for metric in least], axis=0))

    summed = totals.sum(1)
    overall = by_metric(summed, _METRICS)
    single = int(np.where(meets_floors(overall), _rounded(overall["revenue"]), -np.inf).argmax())
    logged_clicks = by_metric(totals, _METRICS)["clicks"][:, 0]
    trust = logged_clicks / (logged_clicks + _HALF_TRUST_CLICKS * weight)
    trust[-1] = 0.0
    relative = by_metric(totals / np.maximum(summed[:, :1, None], 1e-300), _METRICS)
    best, most = np.full(len(trust), single), overall["revenue"][single]
    keywords = np.arange(len(trust))
    # One price on lost clicks and welfare for all keywords spends the limits where they earn most.
    for penalty in _PENALTIES:
        merit = relative["revenue"] + penalty * (relative["clicks"] + relative["welfare"])
        merit[:, single] += 1e-10
        aim = grid[single] + trust[:, None] * (grid[_rounded(merit).argmax(1)] - grid[single])
        chosen = np.square(aim[:, None] - grid).sum(2).round(9).argmin(1)
        chosen = np.where(merit[keywords, chosen] > merit[:, single], chosen, single)
        reached = by_metric(totals[:, keywords, chosen].sum(1), _METRICS)
        if meets_floors(reached) and reached["revenue"] > most * (1 + 1e-9):
            best, most = chosen, reached["revenue"]
    return single, best[:-1]


def _rounded(amounts: Floats) -> Floats:
    """Scale and round the amounts, so that floating-point error breaks no tie."""
    return np.asarray((amounts / max(np.abs(amounts).max(), 1e-300)).round(12))
