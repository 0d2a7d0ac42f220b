"""The cascade: users read from the top, and after each ad may read on or leave.

Each ad has a click chance, a chance that the user reads on after skipping it, and another after
clicking it. This covers the users of Aggarwal et al., "Sponsored Search Auctions with Markovian
Users", and the single-click users of Balakrishnan and Kambhampati, "Click Efficiency".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from estimators.clicks.model import UNIT, ClickModel, Derivatives, Pages
from replay._compile import kernel
from replay.arrays import Floats, Ints
from replay.auctions import Users

_CLICK, _AFTER_SKIP, _AFTER_CLICK = range(3)
_EDGE = 1e-12  # Chances stay this far from 0 and 1, so that every page has a likelihood.


@dataclass(frozen=True)
class CascadeModel(ClickModel):
    """An ad's logits are of a click, of reading on after a skip, and of the same after a click."""

    name = "cascade"

    @classmethod
    def start(cls, ads: int) -> Self:
        """Where a fit begins."""
        return cls(np.tile([-2.0, 1.0, 0.0], (ads, 1)), np.ones(1))

    @cached_property
    def _chances(self) -> Floats:
        return np.clip(expit(self.ads), _EDGE, 1 - _EDGE)

    def abandonment(self) -> Floats:
        return (1 - self._chances[:, _CLICK]) * (1 - self._chances[:, _AFTER_SKIP])

    def position_effects(self, slots: int) -> Floats:
        return np.ones(slots)

    def users(self, ad: Ints, variation: Floats, slots: int) -> Users:
        ctr = self.ctr(ad, variation)
        after_skip, after_click = self._chances[ad, _AFTER_SKIP], self._chances[ad, _AFTER_CLICK]
        return Users(ctr, (1 - ctr) * after_skip + ctr * after_click, np.ones(slots))

    def derivatives(self, pages: Pages) -> Derivatives:
        return Derivatives(*_derivatives(pages, self._ctr(pages), self._chances, UNIT))

    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        return _predict(pages, self._ctr(pages), self._chances)

    def _ctr(self, pages: Pages) -> Floats:
        return np.clip(self.ctr(pages.ad, pages.variation), _EDGE, 1 - _EDGE)


@kernel
def _derivatives(
    pages: Pages, ctr: Floats, chances: Floats, unit: float
) -> tuple[Ints, Ints, Ints]:
    total = np.zeros(1, np.int64)
    ads = np.zeros((len(chances), 3, 2), np.int64)
    shared = np.zeros((1, 2), np.int64)
    # quiet[i]: the chance of no click on row i or below, for a user who sees row i.
    quiet = np.empty(len(ctr) + 1)
    for page in range(len(pages.weight)):
        first, end = pages.offsets[page], pages.offsets[page + 1]
        weight = pages.weight[page] / unit
        last_click = first - 1
        quiet[end] = 1.0
        for row in range(end - 1, first - 1, -1):
            on = chances[pages.ad[row], _AFTER_SKIP]
            quiet[row] = (1 - ctr[row]) * (1 - on + on * quiet[row + 1])
            if pages.clicked[row] and last_click < first:
                last_click = row

        log_likelihood, likelihood = 0.0, 1.0
        seen = 1.0  # Given all the page's clicks: this gives the gradient.
        expected = 1.0  # Given only the clicks above: this gives the information.
        for row in range(first, end):
            ad, clicked, variation = pages.ad[row], pages.clicked[row], pages.variation[row]
            after = _AFTER_CLICK if clicked else _AFTER_SKIP
            c, on = ctr[row], chances[ad, after]

            gradient = weight * seen * (clicked - c)
            information = weight * expected * c * (1 - c) ** 2 / (1 - expected * c)
            ads[ad, _CLICK, 0] += round(gradient)
            ads[ad, _CLICK, 1] += round(information)
            shared[0, 0] += round(gradient * variation)
            shared[0, 1] += round(information * variation**2)

            # Above the last click the user surely read on. From there down they may have left
            # anywhere.
            rest = on if row < last_click else 1 - on + on * quiet[row + 1]
            seen_next = 1.0 if row < last_click else seen * on * quiet[row + 1] / rest
            if row <= last_click or row == first:
                likelihood *= (c if clicked else 1 - c) * rest
                if likelihood < 1e-200:
                    log_likelihood, likelihood = log_likelihood + np.log(likelihood), 1.0

            expected = on if clicked else on * expected * (1 - c) / (1 - expected * c)
            later_click = expected * (1 - quiet[row + 1])
            ads[ad, after, 0] += round(weight * (seen_next - seen * on))
            ads[ad, after, 1] += round(weight * later_click * (1 - on) ** 2 / (1 - later_click))
            seen = seen_next
        total[0] += round(weight * (log_likelihood + np.log(likelihood)))
    return total, ads, shared


@kernel
def _predict(pages: Pages, ctr: Floats, chances: Floats) -> tuple[Floats, Floats]:
    conditional, marginal = np.empty((2, len(ctr)))
    for page in range(len(pages.weight)):
        seen_given_clicks, seen = 1.0, 1.0
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            c = ctr[row]
            after_skip = chances[pages.ad[row], _AFTER_SKIP]
            after_click = chances[pages.ad[row], _AFTER_CLICK]
            conditional[row], marginal[row] = seen_given_clicks * c, seen * c
            seen *= (1 - c) * after_skip + c * after_click
            if pages.clicked[row]:
                seen_given_clicks = after_click
            else:
                seen_given_clicks *= after_skip * (1 - c) / (1 - conditional[row])
    return conditional, marginal
