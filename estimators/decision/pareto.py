"""The Pareto frontier: the policies that no other beats in every metric."""

import numpy as np

from replay.arrays import Bools, Floats

_NOISE = 1e-10


def pareto(outcomes: Floats, rivals: Bools | None = None) -> Bools:
    """Mark the rows of a (policy × metric) array that no rival row dominates.

    More is better in every metric, and rounding error is no difference. By default every row is a
    rival.
    """
    others = outcomes if rivals is None else outcomes[rivals]

    def dominated(row: Floats) -> bool:
        margin = _NOISE * np.abs(row)
        return bool(((others >= row - margin).all(1) & (others > row + margin).any(1)).any())

    return np.array([not dominated(row) for row in outcomes], dtype=np.bool_)
