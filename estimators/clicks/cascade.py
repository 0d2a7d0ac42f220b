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
    LEVEL_SD,
    MOST_LOGIT,
    UNIT,
    AdEstimates,
    Blocks,
    ClickModel,
    Gradient,
    Information,
    Pages,
    PlacementShape,
    SlotEstimates,
)
from replay.arrays import Bools, Floats, Ints
from replay.jit import inline, kernel
from replay.users import Users

_CLICK, _AFTER_SKIP, _AFTER_CLICK = range(3)
_SHIFT_SD = np.array([LEVEL_SD, 1.0, 1.0])  # The prior on a placement's shift of each logit.
_MOST_SHIFT = 8.0  # Keeps the chance of reading on under 1, even at the largest logit.


@dataclass(frozen=True)
class CascadeModel(ClickModel):
    """An ad's logits are of a click, of reading on after a skip, and of the same after a click.

    After the slope, `shared` holds what each placement but the busiest adds to those three.
    """

    name = "cascade"
    ads_interact = True
    has_position_effects = False
    has_continuation = True
    # A cascade can mimic position effects, so it must make the held-out clicks 20 times as likely.
    handicap = 3.0

    @classmethod
    def start(
        cls,
        ads: int,
        slots: int,
        known: Floats | None = None,
        others: tuple[PlacementShape, ...] = (),
    ) -> Self:
        shared = np.append(1.0, np.zeros(3 * len(others)))
        return cls(np.tile([-2.0, 1.0, 0.0], (ads, 1)), shared, None, others)

    @cached_property
    def _shifts(self) -> Floats:
        """Shape (placement, logit)."""
        return np.append(np.zeros(3), self.shared[1 : self.first_contrast]).reshape(-1, 3)

    @cached_property
    def _factors(self) -> Floats:
        """The shifts, as factors on the odds."""
        return np.asarray(np.exp(np.clip(self._shifts, -_MOST_SHIFT, _MOST_SHIFT)))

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

    def placement_prior(self) -> tuple[Floats, Floats]:
        sd = np.tile(_SHIFT_SD, len(self.others))
        return np.zeros(len(sd)), np.diag(sd**-2.0)

    def slot_estimates(self, covariance: Floats, slots: int, placement: int = 0) -> SlotEstimates:
        """Every slot has the placement's level: its mean click chance over the busiest's."""
        if not placement:
            return SlotEstimates([1.0] * slots)
        here = expit(self.ads[:, _CLICK] + self._shifts[placement, _CLICK])
        usual, place = self._chances[:, _CLICK].sum(), _first_shift(placement)
        error = np.sum(here * (1 - here)) / usual * np.sqrt(covariance[place, place])
        return SlotEstimates([float(here.sum() / usual)] * slots, [float(error)] * slots)

    def users(
        self,
        ad: Ints,
        variation: Floats,
        slots: int,
        placement: int = 0,
        contrasts: Floats | None = None,
    ) -> Users:
        ctr = self.ctr(ad, variation, contrasts, self._shifts[placement, _CLICK])
        return Users(ctr, _continuation(ad, ctr, self._chances, self._factors, placement), None)

    def gradient(self, pages: Pages) -> Gradient:
        return Gradient(*_gradient(pages, *self._parts(pages), len(self.shared), UNIT))

    def information(self, pages: Pages, blocks: Blocks) -> Information:
        parts = self._parts(pages)
        given, _ = _predict(pages, *parts)
        return Information(*_information(pages, *parts, given, blocks, len(self.shared), UNIT))

    def sample(self, pages: Pages, rng: np.random.Generator) -> Pages:
        uniform = rng.random((2, len(pages.ad)))
        return pages._replace(clicked=_sample(pages, *self._parts(pages), uniform))

    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        return _predict(pages, *self._parts(pages))

    def _parts(self, pages: Pages) -> tuple[Floats, Floats, Floats]:
        shift = pages.by_row(self._shifts[pages.placement, _CLICK]) if self.others else 0.0
        ctr = self.ctr(pages.ad, pages.variation, pages.contrasts, shift)
        return ctr, self._chances, self._factors


@inline
def _first_shift(placement: int) -> int:
    """Where in `shared` the shifts of a placement begin."""
    return 3 * placement - 2


@inline
def _reads_on(chances: Floats, factors: Floats, ad: int, after: int, placement: int) -> float:
    chance: float = chances[ad, after]
    if not placement:
        return chance
    odds: float = chance * factors[placement, after]
    return odds / (1 - chance + odds)


@kernel
def _continuation(
    ad: Ints, ctr: Floats, chances: Floats, factors: Floats, placement: int
) -> Floats:
    continuation = np.empty(len(ad))
    for row in range(len(ad)):
        after_skip = _reads_on(chances, factors, ad[row], _AFTER_SKIP, placement)
        after_click = _reads_on(chances, factors, ad[row], _AFTER_CLICK, placement)
        continuation[row] = after_skip + ctr[row] * (after_click - after_skip)
    return continuation


@kernel
def _gradient(
    pages: Pages, ctr: Floats, chances: Floats, factors: Floats, shared_count: int, unit: float
) -> tuple[Ints, Ints, Ints]:
    total, shared = np.zeros(1, np.int64), np.zeros(shared_count, np.int64)
    contrasts = pages.contrasts.shape[1]
    ads = np.zeros((len(chances), 3), np.int64)
    # quiet[i]: the chance of no click on the page's row i or below, for a user who sees row i.
    quiet = np.empty(pages.slot.max() + 2 if len(ctr) else 0)
    for page in range(len(pages.weight)):
        first, end = pages.offsets[page], pages.offsets[page + 1]
        weight, placement = pages.weight[page] / unit, pages.placement[page]
        last_click = first - 1
        quiet[end - first] = 1.0
        for row in range(end - 1, first - 1, -1):
            on = _reads_on(chances, factors, pages.ad[row], _AFTER_SKIP, placement)
            quiet[row - first] = (1 - ctr[row]) * (1 - on + on * quiet[row - first + 1])
            if pages.clicked[row] and last_click < first:
                last_click = row

        log_likelihood, likelihood, seen = 0.0, 1.0, 1.0
        for row in range(first, end):
            ad, clicked = pages.ad[row], pages.clicked[row]
            after = _AFTER_CLICK if clicked else _AFTER_SKIP
            c, on = ctr[row], _reads_on(chances, factors, ad, after, placement)
            slope = weight * seen * (clicked - c)
            ads[ad, _CLICK] += round(slope)
            shared[0] += round(slope * pages.variation[row])
            for k in range(contrasts):
                shared[k - contrasts] += round(slope * pages.contrasts[row, k])

            # Above the last click the user surely read on. From there they may have left anywhere.
            below = quiet[row - first + 1]
            rest = on if row < last_click else 1 - on + on * below
            seen_next = 1.0 if row < last_click else seen * on * below / rest
            if row <= last_click or row == first:
                likelihood *= (c if clicked else 1 - c) * rest
                if likelihood < 1e-200:
                    log_likelihood, likelihood = log_likelihood + np.log(likelihood), 1.0
            onward = round(weight * (seen_next - seen * on))
            ads[ad, after] += onward
            if placement:
                shared[_first_shift(placement)] += round(slope)
                shared[_first_shift(placement) + after] += onward
            seen = seen_next
        total[0] += round(weight * (log_likelihood + np.log(likelihood)))
    return total, ads, shared


@kernel
def _information(
    pages: Pages,
    ctr: Floats,
    chances: Floats,
    factors: Floats,
    given: Floats,
    blocks: Blocks,
    shared_count: int,
    unit: float,
) -> tuple[Ints, Ints, Ints]:
    """Sum the information of each row's click, a Bernoulli trial `given` the clicks above it.

    An ad's logits move its own click chance, and the log chance that the next ad is seen. That in
    turn carries on down the page as far as the next click. For the page's row i:

    - `onward[i]` is the gradient in its logits of the log chance that the next row is seen;
    - `carried[i]` is how much of a change in its own log chance of being seen it passes on;
    - `later` is the information that the rows below hold on such a change;
    - `felt[i]` is the information between such a change and its logits;
    - `along[d, i]` is that between its logits and the page's shared parameter d.

    That parameter is `shared[place[d]]`. It moves the logit `moved[d]` of row i by `step[d, i]`.
    The slope comes first, then the contrasts, and then any shifts of the page's placement.
    """
    own = np.zeros(blocks.size, np.int64)
    cross = np.zeros((len(chances), 3, shared_count), np.int64)
    shared = np.zeros((shared_count, shared_count), np.int64)
    deepest = pages.slot.max() + 1 if len(ctr) else 0
    onward, felt = np.zeros((2, deepest, 3))
    carried = np.zeros(deepest)
    slopes = 1 + pages.contrasts.shape[1]
    along, step = np.zeros((slopes + 3, deepest, 3)), np.ones((slopes + 3, deepest))
    moved, place = np.zeros((2, slopes + 3), np.int64)
    for d in range(1, slopes):
        place[d] = shared_count - slopes + d
    for page in range(len(pages.weight)):
        first, size = pages.offsets[page], pages.offsets[page + 1] - pages.offsets[page]
        weight, later, placement = pages.weight[page] / unit, 0.0, pages.placement[page]
        directions = slopes + 3 * (placement > 0)
        for d in range(slopes, directions):
            moved[d], place[d] = d - slopes, _first_shift(placement) + d - slopes
        for i in range(size - 1, -1, -1):
            row = first + i
            ad, c, p, clicked = pages.ad[row], ctr[row], min(given[row], 0.999), pages.clicked[row]
            step[0, i] = pages.variation[row]
            for d in range(1, slopes):
                step[d, i] = pages.contrasts[row, d - 1]
            odds = weight * p / (1 - p)
            after = _AFTER_CLICK if clicked else _AFTER_SKIP
            leaves = 1 - _reads_on(chances, factors, ad, after, placement)
            carried[i] = 0.0 if clicked else 1 / (1 - p)
            onward[i, _CLICK] = 0.0 if clicked else (p - c) / (1 - p)
            onward[i, _AFTER_SKIP] = 0.0 if clicked else leaves
            onward[i, _AFTER_CLICK] = leaves if clicked else 0.0
            corner = blocks.start[ad] + blocks.column[ad]
            for a in range(3):
                felt[i, a] = carried[i] * later * onward[i, a] + (a == _CLICK) * odds * (1 - c)
                for b in range(a + 1):
                    amount = later * onward[i, a] * onward[i, b]
                    amount += (a == _CLICK) * odds * (1 - c) ** 2
                    own[corner + a * blocks.width[ad] + b] += round(amount)
                    if b == _CLICK:
                        for d in range(slopes):
                            along[d, i, a] = amount * step[d, i]
                    along[slopes + b, i, a] = along[slopes + a, i, b] = amount
            later = odds + carried[i] ** 2 * later

            carry = 1.0
            for j in range(i + 1, size):
                other = pages.ad[first + j]
                together = blocks.block[ad] == blocks.block[other]
                # What is left out between two blocks must be left out of a shift too. Otherwise
                # the ads would seem to explain more than all of its information.
                for d in range(directions if together else 1):
                    for a in range(3):
                        along[d, i, a] += onward[i, a] * carry * felt[j, moved[d]] * step[d, j]
                        along[d, j, a] += onward[i, moved[d]] * carry * felt[j, a] * step[d, i]
                if together:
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
        for d in range(directions):
            for i in range(size):
                for a in range(3):
                    cross[pages.ad[first + i], a, place[d]] += round(along[d, i, a])
                for e in range(d + 1):
                    shared[place[d], place[e]] += round(along[d, i, moved[e]] * step[e, i])
                    shared[place[e], place[d]] = shared[place[d], place[e]]
    return own, cross, shared


@kernel
def _sample(pages: Pages, ctr: Floats, chances: Floats, factors: Floats, uniform: Floats) -> Bools:
    clicked = np.zeros(len(ctr), np.bool_)
    for page in range(len(pages.weight)):
        placement = pages.placement[page]
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            clicked[row] = uniform[0, row] < ctr[row]
            after = _AFTER_CLICK if clicked[row] else _AFTER_SKIP
            if uniform[1, row] >= _reads_on(chances, factors, pages.ad[row], after, placement):
                break
    return clicked


@kernel
def _predict(pages: Pages, ctr: Floats, chances: Floats, factors: Floats) -> tuple[Floats, Floats]:
    conditional, marginal = np.empty((2, len(ctr)))
    for page in range(len(pages.weight)):
        seen_given_clicks, seen, placement = 1.0, 1.0, pages.placement[page]
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            c = ctr[row]
            after_skip = _reads_on(chances, factors, pages.ad[row], _AFTER_SKIP, placement)
            after_click = _reads_on(chances, factors, pages.ad[row], _AFTER_CLICK, placement)
            conditional[row], marginal[row] = seen_given_clicks * c, seen * c
            seen *= (1 - c) * after_skip + c * after_click
            if pages.clicked[row]:
                seen_given_clicks = after_click
            else:
                seen_given_clicks *= after_skip * (1 - c) / (1 - conditional[row])
    return conditional, marginal
