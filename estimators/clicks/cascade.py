"""The cascade: users read from the top, and after each ad may read on or leave.

Each ad has a click chance, a chance that the user reads on after skipping it, and another after
clicking it. This covers the users of Aggarwal et al., "Sponsored Search Auctions with Markovian
Users", and the single-click users of Balakrishnan and Kambhampati, "Click Efficiency".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from estimators.clicks import cascade_sums as sums
from estimators.clicks.cascade_sums import AFTER_SKIP, CLICK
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
from replay.arrays import Floats, Ints
from replay.users import Users

_SHIFT_SD = np.array([LEVEL_SD, 1.0, 1.0])  # The prior on a placement's shift of each logit.
_MOST_SHIFT = 8.0  # Limits a placement's shift, so that the chance of reading on stays under 1.


@dataclass(frozen=True)
class CascadeModel(ClickModel):
    """The cascade click model, in which a user sees an ad only by reading on past those above.

    `ads` is (ad × 3): the logits of a click, of reading on after a skip, and of reading on after a
    click. After the quality slope, `shared` holds the shifts of those three logits on each
    placement but the busiest.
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
        """(placement × logit) What each placement adds to the logits. The busiest adds 0."""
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
        chance = (1 - self._chances[:, CLICK]) * (1 - self._chances[:, AFTER_SKIP])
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

    def skew(self) -> Floats:
        """The (ad × logit) skew: the chance p of reading on after a skip, and 0 for the others.

        Clicks below an ad are in proportion to p and not to its odds. They therefore pull on the
        logit with a weight of 1 − p, and too few clicks move it further than too many. Reading on
        after a click is skewed too, but is seen so seldom that a fit with that term barely settles.
        """
        return np.asarray(self._chances * np.eye(3)[AFTER_SKIP])

    def at_mean_chances(self, variance: Floats) -> Self:
        # By the probit approximation, a mean chance is nearer to a half than that of a mean logit.
        return replace(
            self, ads=self.ads / np.sqrt(1 + np.pi / 8 * variance * np.eye(3)[AFTER_SKIP])
        )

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
        """Give every slot one effect: the placement's mean click chance over the busiest's."""
        if not placement:
            return SlotEstimates([1.0] * slots)
        here = expit(self.ads[:, CLICK] + self._shifts[placement, CLICK])
        usual, place = self._chances[:, CLICK].sum(), sums.first_shift(placement)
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
        contrasts = self.on_full_page(ad, contrasts)
        ctr = self.ctr(ad, variation, contrasts, self._shifts[placement, CLICK])
        onward = sums.continuation(ad, ctr, self._chances, self._factors, placement)
        return Users(ctr, onward, None, self.page_factors(slots, placement))

    def gradient(self, pages: Pages) -> Gradient:
        return Gradient(*sums.gradient(*self._parts(pages), len(self.shared), UNIT))

    def information(self, pages: Pages, blocks: Blocks) -> Information:
        parts = self._parts(pages)
        given, _ = sums.predict(*parts)
        return Information(*sums.information(*parts, given, blocks, len(self.shared), UNIT))

    def sample(self, pages: Pages, rng: np.random.Generator) -> Pages:
        uniform = rng.random((2, len(pages.ad)))
        return pages._replace(clicked=sums.sample(*self._parts(pages), uniform))

    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        return sums.predict(*self._parts(pages))

    def _parts(self, pages: Pages) -> tuple[Pages, Floats, Floats, Floats]:
        pages = self.described(pages)
        shift = pages.by_row(self._shifts[pages.placement, CLICK]) if self.others else 0.0
        ctr = self.ctr(pages.ad, pages.variation, pages.contrasts, shift)
        return pages, ctr, self._chances, self._factors
