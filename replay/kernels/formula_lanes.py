"""Formulas of one shape, laid out so that a kernel works out a candidate's line under them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.formula import LOG_OF_ZERO, Formula


class FormulaLanes(NamedTuple):
    weights: int
    """How many of the products add up to the weight. The others add up to the bonus."""
    first_base: Ints
    """Each product's first row of `logs`, and then the number of rows."""
    coefficients: Floats
    """(product × lane)"""
    exponents: Floats
    """(base × lane)"""
    factors: Floats
    """(product × candidate)"""
    logs: Floats
    """(base × candidate)"""

    @classmethod
    def of(cls, formulas: Sequence[Formula], auctions: Auctions) -> "FormulaLanes | None":
        """Lay out the formulas, or give None if a base is negative, and so has no logarithm."""
        first_base, factors, logs, exponents = [0], [], [], []
        with np.errstate(all="ignore"):
            for number, product in enumerate(formulas[0].products):
                by_lane = np.array([each.products[number].exponents for each in formulas]).T
                varies = (by_lane != by_lane[:, :1]).any(axis=1)
                # A power that all lanes share is worked out once, as part of the factor.
                bases = np.array(product.bases, object)
                shared = product._replace(
                    coefficient=1.0,
                    bases=tuple(bases[~varies]),
                    exponents=tuple(by_lane[~varies, 0]),
                )
                factors.append(shared.of(auctions))
                for cells in map(auctions.column, bases[varies]):
                    if ((cells < 0) | (cells == np.inf)).any():
                        return None
                    factors[-1][np.isnan(cells)] = np.nan
                    logs.append(np.fmax(np.log(cells), LOG_OF_ZERO))
                exponents += list(by_lane[varies])
                first_base.append(len(logs))
        coefficients = [[product.coefficient for product in each.products] for each in formulas]
        return cls(
            len(formulas[0].weight),
            np.array(first_base),
            _whole_vectors(np.array(coefficients).T),
            _whole_vectors(np.reshape(exponents, (len(logs), len(formulas)))),
            np.array(factors),
            np.reshape(logs, (len(logs), len(auctions.bid))),
        )


def _whole_vectors(by_lane: Floats) -> Floats:
    return np.ascontiguousarray(np.pad(by_lane, ((0, 0), (0, -by_lane.shape[1] % 8))), np.float64)
