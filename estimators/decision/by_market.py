"""Choose a setting for each keyword or placement from a grid, shrunk to the best overall one."""

from collections.abc import Mapping

import numpy as np

from replay.arrays import Bools, Floats, Ints

_HALF_TRUST_CLICKS = 100
_PENALTIES = np.append(0, np.geomspace(0.01, 100, 41))


def best_single(totals: Mapping[str, Floats], floors: Mapping[str, float]) -> int:
    """The setting that earns most over all markets, among those whose metrics reach the floors."""
    overall = {metric: total.sum(0) for metric, total in totals.items()}
    revenue = np.where(_meets_floors(overall, floors), _rounded(overall["revenue"]), -np.inf)
    return int(revenue.argmax())


def choose_settings(
    totals: Mapping[str, Floats],
    grid: Floats,
    floors: Mapping[str, float],
    weight: Floats,
    single: int | None = None,
) -> tuple[int, Ints]:
    """Return the best single setting, and a setting for each market but the last.

    The last market stands for all others, and keeps the single setting. `totals` has each metric as
    (market × setting), with the logged setting first. `grid` is (setting × coordinate). Each metric
    in `floors` must total at least its floor. Pass `single` if that is already chosen.

    A market moves from the single setting towards its own best by the share n / (n +
    `_HALF_TRUST_CLICKS`). Here n is its logged clicks over its mean sampling `weight`.
    """
    overall = {metric: total.sum(0) for metric, total in totals.items()}
    single = best_single(totals, floors) if single is None else single
    logged_clicks = totals["clicks"][:, 0]
    trust = logged_clicks / (logged_clicks + _HALF_TRUST_CLICKS * weight)
    trust[-1] = 0.0
    relative = {m: totals[m] / max(overall[m][0], 1e-300) for m in ("revenue", *floors)}
    limited = sum(relative[metric] for metric in floors)
    best, most = np.full(len(trust), single), overall["revenue"][single]
    markets = np.arange(len(trust))
    # The penalty is a Lagrange multiplier on the limited metrics. As all markets share it, the
    # allowed loss goes where it earns most.
    for penalty in _PENALTIES:
        merit = relative["revenue"] + penalty * limited
        merit[:, single] += 1e-10
        aim = grid[single] + trust[:, None] * (grid[_rounded(merit).argmax(1)] - grid[single])
        chosen = np.square(aim[:, None] - grid).sum(2).round(9).argmin(1)
        chosen = np.where(merit[markets, chosen] > merit[:, single], chosen, single)
        reached = {metric: totals[metric][markets, chosen].sum() for metric in relative}
        if _meets_floors(reached, floors) and reached["revenue"] > most * (1 + 1e-9):
            best, most = chosen, reached["revenue"]
    return single, best[:-1]


def _meets_floors(sums: Mapping[str, Floats], floors: Mapping[str, float]) -> Bools:
    return np.asarray(np.all([sums[m] >= floors[m] * (1 - 1e-9) for m in floors], axis=0))


def _rounded(amounts: Floats) -> Floats:
    """Scale and round the amounts, so that floating-point error breaks no tie."""
    return np.asarray((amounts / max(np.abs(amounts).max(), 1e-300)).round(12))
