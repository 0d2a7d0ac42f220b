"""The cascade: users read from the top, and after each ad may read on or leave.

Each ad has a click chance, a chance that the user reads on after skipping it, and another after
clicking it. This covers the users of Aggarwal et al., "Sponsored Search Auctions with Markovian
Users", and the single-click users of Balakrishnan and Kambhampati, "Click Efficiency".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from estimators.clicks.model import (
    MOST_LOGIT,
    UNIT,
    AdEstimates,
    Blocks,
    ClickModel,
    Gradient,
    Information,
    Pages,
)
from replay.arrays import Bools, Floats, Ints
from replay.jit import kernel
from replay.users import Users

_CLICK, _AFTER_SKIP, _AFTER_CLICK = range(3)


@dataclass(frozen=True)
class CascadeModel(ClickModel):
    """An ad's logits are of a click, of reading on after a skip, and of the same after a click."""

    name = "cascade"
    ads_interact = True
    has_position_effects = False
    has_continuation = True
    # A cascade can mimic position effects, so it must make the held-out clicks 20 times as likely.
    handicap = 3.0

    @classmethod
    def start(cls, ads: int, slots: int, known: Floats | None = None) -> Self:
        return cls(np.tile([-2.0, 1.0, 0.0], (ads, 1)), np.ones(1))

    @cached_property
    def _chances(self) -> Floats:
        return np.asarray(expit(np.clip(self.ads, -MOST_LOGIT, MOST_LOGIT)))

    def abandonment(self) -> tuple[Floats, Floats]:
        """Each ad's chance that a user who sees it leaves without a click, and its gradient."""
        chance = (1 - self._chances[:, _CLICK]) * (1 - self._chances[:, _AFTER_SKIP])
        return chance, -chance[:, None] * self._chances * [1, 1, 0]

    def continuation_gradient(self) -> Floats:
        """Return the (ad × logit) gradient of the log of the chance that a user reads on."""
        ctr, after_skip, after_click = self._chances.T
        slopes = (
            np.column_stack([after_click - after_skip, 1 - ctr, ctr])
            * self._chances
            * (1 - self._chances)
        )
        return np.asarray(slopes / (after_skip + ctr * (after_click - after_skip))[:, None])

    def ad_estimates(self, standard_errors: Callable[[Floats], Floats]) -> AdEstimates:
        abandonment, gradient = self.abandonment()
        return AdEstimates(
            abandonment=abandonment,
            abandonment_se=standard_errors(gradient),
            continuation_se=standard_errors(self.continuation_gradient()),
        )

    def users(self, ad: Ints, variation: Floats, slots: int) -> Users:
        ctr = self.ctr(ad, variation)
        after_skip, after_click = (
            self._chances[:, _AFTER_SKIP][ad],
            self._chances[:, _AFTER_CLICK][ad],
        )
        return Users(ctr, after_skip + ctr * (after_click - after_skip), None)

    def gradient(self, pages: Pages) -> Gradient:
        return Gradient(*_gradient(pages, self._ctr(pages), self._chances, UNIT))

    def information(self, pages: Pages, blocks: Blocks) -> Information:
        given, _ = self.predict(pages)
        return Information(
            *_information(pages, self._ctr(pages), given, self._chances, blocks, UNIT)
        )

    def sample(self, pages: Pages, rng: np.random.Generator) -> Pages:
        uniform = rng.random((2, len(pages.ad)))
        return pages._replace(clicked=_sample(pages, self._ctr(pages), self._chances, uniform))

    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        return _predict(pages, self._ctr(pages), self._chances)

    def _ctr(self, pages: Pages) -> Floats:
        return self.ctr(pages.ad, pages.variation)


@kernel
def _gradient(pages: Pages, ctr: Floats, chances: Floats, unit: float) -> tuple[Ints, Ints, Ints]:
    total, shared = np.zeros(1, np.int64), np.zeros(1, np.int64)
    ads = np.zeros((len(chances), 3), np.int64)
    # quiet[i]: the chance of no click on the page's row i or below, for a user who sees row i.
    quiet = np.empty(pages.slot.max() + 2 if len(ctr) else 0)
    for page in range(len(pages.weight)):
        first, end = pages.offsets[page], pages.offsets[page + 1]
        weight = pages.weight[page] / unit
        last_click = first - 1
        quiet[end - first] = 1.0
        for row in range(end - 1, first - 1, -1):
            on = chances[pages.ad[row], _AFTER_SKIP]
            quiet[row - first] = (1 - ctr[row]) * (1 - on + on * quiet[row - first + 1])
            if pages.clicked[row] and last_click < first:
                last_click = row

        log_likelihood, likelihood, seen = 0.0, 1.0, 1.0
        for row in range(first, end):
            ad, clicked = pages.ad[row], pages.clicked[row]
            after = _AFTER_CLICK if clicked else _AFTER_SKIP
            c, on = ctr[row], chances[ad, after]
            slope = weight * seen * (clicked - c)
            ads[ad, _CLICK] += round(slope)
            shared[0] += round(slope * pages.variation[row])

            # Above the last click the user surely read on. From there they may have left anywhere.
            below = quiet[row - first + 1]
            rest = on if row < last_click else 1 - on + on * below
            seen_next = 1.0 if row < last_click else seen * on * below / rest
            if row <= last_click or row == first:
                likelihood *= (c if clicked else 1 - c) * rest
                if likelihood < 1e-200:
                    log_likelihood, likelihood = log_likelihood + np.log(likelihood), 1.0
            ads[ad, after] += round(weight * (seen_next - seen * on))
            seen = seen_next
        total[0] += round(weight * (log_likelihood + np.log(likelihood)))
    return total, ads, shared


@kernel
def _information(
    pages: Pages, ctr: Floats, given: Floats, chances: Floats, blocks: Blocks, unit: float
) -> tuple[Ints, Ints, Ints]:
    """Sum the information of each row's click, a Bernoulli trial `given` the clicks above it.

    An ad's logits move its own click chance, and the log chance that the next ad is seen. That in
    turn carries on down the page as far as the next click. For the page's row i:

    - `onward[i]` is the gradient in its logits of the log chance that the next row is seen;
    - `carried[i]` is how much of a change in its own log chance of being seen it passes on;
    - `later` is the information that the rows below hold on such a change;
    - `felt[i]` is the information between such a change and its logits;
    - `slope[i]` is that between its logits and the shared slope.
    """
    own, cross = np.zeros(blocks.size, np.int64), np.zeros((len(chances), 3, 1), np.int64)
    shared = np.zeros((1, 1), np.int64)
    deepest = pages.slot.max() + 1 if len(ctr) else 0
    onward, felt, slope = np.zeros((3, deepest, 3))
    carried = np.zeros(deepest)
    for page in range(len(pages.weight)):
        first, size = pages.offsets[page], pages.offsets[page + 1] - pages.offsets[page]
        weight, later = pages.weight[page] / unit, 0.0
        for i in range(size - 1, -1, -1):
            row = first + i
            ad, c, p, clicked = pages.ad[row], ctr[row], min(given[row], 0.999), pages.clicked[row]
            odds = weight * p / (1 - p)
            carried[i] = 0.0 if clicked else 1 / (1 - p)
            onward[i, _CLICK] = 0.0 if clicked else (p - c) / (1 - p)
            onward[i, _AFTER_SKIP] = 0.0 if clicked else 1 - chances[ad, _AFTER_SKIP]
            onward[i, _AFTER_CLICK] = 1 - chances[ad, _AFTER_CLICK] if clicked else 0.0
            corner = blocks.start[ad] + blocks.column[ad]
            for a in range(3):
                felt[i, a] = carried[i] * later * onward[i, a] + (a == _CLICK) * odds * (1 - c)
                for b in range(a + 1):
                    amount = later * onward[i, a] * onward[i, b]
                    amount += (a == _CLICK) * odds * (1 - c) ** 2
                    own[corner + a * blocks.width[ad] + b] += round(amount)
                    if b == _CLICK:
                        slope[i, a] = amount * pages.variation[row]
            later = odds + carried[i] ** 2 * later

            carry = 1.0
            for j in range(i + 1, size):
                other, variation = pages.ad[first + j], pages.variation[first + j]
                for a in range(3):
                    slope[i, a] += onward[i, a] * carry * felt[j, _CLICK] * variation
                    slope[j, a] += onward[i, _CLICK] * carry * felt[j, a] * pages.variation[row]
                if blocks.block[ad] == blocks.block[other]:
                    # Only the lower triangle is kept, so the later ad of the block gives the rows.
                    if blocks.column[ad] > blocks.column[other]:
                        corner = blocks.start[ad] + blocks.column[other]
                        down, across = blocks.width[ad], 1
                    else:
                        corner = blocks.start[other] + blocks.column[ad]
                        down, across = 1, blocks.width[ad]
                    for a in range(3):
                        if onward[i, a]:
                            for b in range(3):
                                amount = onward[i, a] * carry * felt[j, b]
                                own[corner + a * down + b * across] += round(amount)
                carry *= carried[j]
                if carry == 0:
                    break
        for i in range(size):
            for a in range(3):
                cross[pages.ad[first + i], a, 0] += round(slope[i, a])
            shared[0, 0] += round(slope[i, _CLICK] * pages.variation[first + i])
    return own, cross, shared


@kernel
def _sample(pages: Pages, ctr: Floats, chances: Floats, uniform: Floats) -> Bools:
    clicked = np.zeros(len(ctr), np.bool_)
    for page in range(len(pages.weight)):
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            clicked[row] = uniform[0, row] < ctr[row]
            if (
                uniform[1, row]
                >= chances[pages.ad[row], _AFTER_CLICK if clicked[row] else _AFTER_SKIP]
            ):
                break
    return clicked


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
