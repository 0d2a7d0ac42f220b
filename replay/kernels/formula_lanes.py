"""Formulas of one shape, laid out so that a kernel works out a candidate's line under them all.

A grid has few distinct exponents. So each power is worked out once for a candidate, in a small
table, and a vector of lanes takes either one entry of it or eight that lie side by side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions
from replay.formula import Formula, Product
from replay.jit import lean_inline
from replay.kernels.simd import WIDTH, load, spread, store, where
from replay.rankers.powers import exponential

_LOG_OF_ZERO = -1e300  # It is finite, so that 0 to the power 0 is 1.


class LaneNumbers(NamedTuple):
    """The formulas' numbers. A base is one whose exponent differs among the lanes."""

    weights: int
    """How many of the products add up to the weight. The others add up to the bonus."""
    first_base: Ints
    """Each product's first base, and then the number of bases."""
    coefficients: Floats
    """(product × lane)"""
    exponents: Floats
    """The exponent of each entry of the table of powers."""
    first_entry: Ints
    """Each base's first entry, and then the number of entries."""
    entry: Ints
    is_shared: Bools
    """(base × vector) The vector's first entry, and whether all its lanes take that one."""


class FormulaLanes(NamedTuple):
    numbers: LaneNumbers
    factors: Floats
    """(product × candidate) The part of each product that is the same in all lanes."""
    logs: Floats
    """(base × candidate)"""
    may_lack_score: Bools
    """(candidate) False where every lane surely gives a finite score and a weight above 0."""
    powers: Floats
    """Room for the table of one candidate's powers."""

    @classmethod
    def of(cls, formulas: Sequence[Formula], auctions: Auctions) -> "FormulaLanes | None":
        """Lay out the formulas, or give None if a base has no finite logarithm and is not 0."""
        padded = [*formulas, *[formulas[-1]] * (-len(formulas) % WIDTH)]
        first_base, factors, logs, exponents = [0], [], [], list[Floats]()
        with np.errstate(all="ignore"):
            for number, product in enumerate(formulas[0].products):
                by_lane = np.array([each.products[number].exponents for each in padded]).T
                varies, bases = (by_lane != by_lane[:, :1]).any(1), np.array(product.bases, object)
                shared = tuple(bases[~varies]), tuple(by_lane[~varies, 0])
                factors.append(Product(1.0, product.factor, *shared).of(auctions))
                for base in bases[varies]:
                    cells = auctions.column(base)
                    if ((cells < 0) | (cells == np.inf)).any():
                        return None
                    factors[-1][np.isnan(cells)] = np.nan
                    logs.append(np.fmax(auctions.log_of(base), _LOG_OF_ZERO))
                exponents += list(by_lane[varies])
                first_base.append(len(logs))
        coefficients = [[product.coefficient for product in each.products] for each in padded]
        numbers = LaneNumbers(
            len(formulas[0].weight),
            np.array(first_base),
            np.array(coefficients, np.float64).T.copy(),
            *_table(np.reshape(exponents, (len(logs), len(padded) // WIDTH, WIDTH))),
        )
        by_row = np.array(factors), np.reshape(logs, (len(logs), len(auctions.bid)))
        return cls(
            numbers, *by_row, ~_has_scores(numbers, *by_row), np.empty(len(numbers.exponents))
        )


def _has_scores(numbers: LaneNumbers, factors: Floats, logs: Floats) -> Bools:
    """Mark the candidates whose weights are products of positive numbers of moderate size."""
    of_weights, most = slice(numbers.weights), 1e20
    sizes = np.abs(logs).sum(0) * np.abs(numbers.exponents).max(initial=0)
    is_sure = (
        (sizes < 100) & (np.abs(factors) < most).all(0) & (factors[of_weights] > 1 / most).all(0)
    )
    is_positive = (numbers.coefficients[of_weights] > 1 / most).all()
    return np.asarray(is_sure & is_positive & (np.abs(numbers.coefficients) < most).all())


def _table(by_lane: Floats) -> tuple[Floats, Ints, Ints, Bools]:
    """Give each distinct vector of (base × vector × lane) exponents its entries in the table."""
    is_shared = (by_lane == by_lane[..., :1]).all(2)
    exponents, first_entry, entry = list[float](), [0], np.empty(is_shared.shape, np.int64)
    for base, vectors in enumerate(by_lane.tolist()):
        placed: dict[tuple[float, ...], int] = {}
        for vector, own in enumerate(vectors):
            if (needed := tuple(own[:1] if is_shared[base, vector] else own)) not in placed:
                placed[needed] = len(exponents)
                exponents += needed
            entry[base, vector] = placed[needed]
        exponents += [0.0] * (-len(exponents) % WIDTH)
        first_entry.append(len(exponents))
    return np.array(exponents, np.float64), np.array(first_entry), entry, is_shared


@lean_inline
def fill_lines(formulas: FormulaLanes, row: int, work: Floats, weights: int, bonuses: int) -> None:
    """Write a candidate's weight and bonus under each formula, from those places in `work`.

    Where a formula gives it no score, the weight is −1.
    """
    numbers, powers = formulas.numbers, formulas.powers
    for base in range(len(formulas.logs)):
        log, first = formulas.logs[base, row], numbers.first_entry[base]
        for step in range(numbers.first_entry[base + 1] - first):
            at = np.uint64(first + step)
            powers[at] = exponential(log * numbers.exponents[at])
    vectors = numbers.coefficients.shape[1] // WIDTH
    for lane in range(0, vectors * WIDTH, WIDTH):
        store(work, weights + lane, spread(0.0))
        store(work, bonuses + lane, spread(0.0))
    for product in range(len(formulas.factors)):
        factor, coefficients = formulas.factors[product, row], numbers.coefficients[product]
        sums = weights if product < numbers.weights else bonuses
        first, end = numbers.first_base[product], numbers.first_base[product + 1]
        for vector in range(vectors):
            term = load(coefficients, vector * WIDTH) * factor
            for base in range(first, end):
                place = np.uint64(base), np.uint64(vector)
                at = np.uint64(numbers.entry[place])
                term = term * (spread(powers[at]) if numbers.is_shared[place] else load(powers, at))
            store(work, sums + vector * WIDTH, load(work, sums + vector * WIDTH) + term)
    for lane in range(0, vectors * WIDTH * formulas.may_lack_score[row], WIDTH):
        weight, bonus = load(work, weights + lane), load(work, bonuses + lane)
        competes = weight + (weight + bonus) * 0.0 > 0.0  # What is not finite gives NaN.
        store(work, weights + lane, where(competes, weight, spread(-1.0)))
        store(work, bonuses + lane, where(competes, bonus, spread(0.0)))
