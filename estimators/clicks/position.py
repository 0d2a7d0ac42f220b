"""The position model: a click's chance is an ad effect times a position effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from estimators.clicks.model import (
    LEVEL_SD,
    UNIT,
    Blocks,
    ClickModel,
    Gradient,
    Information,
    Pages,
    PlacementShape,
    SlotEstimates,
)
from replay.arrays import Floats, Ints
from replay.jit import kernel
from replay.users import Users

_MOST = 1 - 1e-9  # A position effect may exceed 1, so the product needs a cap.
_STEP_SD = 2.0  # Prior on the log ratio of neighbouring position effects.
# A minor placement may have next to no clicks, so its prior is firmer, and expects a fall.
_OTHER_STEP, _OTHER_STEP_SD = -0.3, 1.0
# The share of a slot's attention that the next keeps, where the log has no next slot.
_LEAST_KEPT, _USUALLY_KEPT = 0.4, 0.65


@dataclass(frozen=True)
class PositionModel(ClickModel):
    """The position model: P(click) = expit(the ad's logit + slopes · features) × slot effect.

    `ads` is (ad × 1). After the quality slope, `shared` holds the fitted log position effects,
    placement by placement. The busiest has one for each slot but the first, unless they are
    `known`. Any other has one for each slot, or one for all if only its level is fitted, or none.
    """

    name = "position"
    ads_interact = False
    has_position_effects = True
    has_continuation = False

    @classmethod
    def start(
        cls,
        ads: int,
        slots: int,
        known: Floats | None = None,
        others: tuple[PlacementShape, ...] = (),
    ) -> Self:
        busiest = -0.5 * np.log1p(np.arange(1, slots if known is None else 0))
        rest = (_OTHER_STEP * np.arange(_fitted_count(other)) for other in others)
        shared = np.concatenate([[1.0], busiest, *rest])
        given = None if known is None else known / known[0]
        return cls(np.full((ads, 1), -2.0), shared, given, others)

    @cached_property
    def _terms(self) -> list[tuple[Floats, Ints]]:
        """For each placement's slots: a given factor, and the place in `shared` of a fitted one.

        The place is 0 where nothing is fitted.
        """
        first = self.first_contrast - sum(map(_fitted_count, self.others))
        terms = [(np.ones(first), np.arange(first))]
        if self.known is not None:
            terms = [(self.known, np.zeros(len(self.known), np.int64))]
        for other in self.others:
            if other.known is None:
                terms.append((np.ones(other.slots), first + np.arange(other.slots)))
            else:
                place = 0 if other.level_known else first
                terms.append((np.array(other.known), np.full(len(other.known), place)))
            first += _fitted_count(other)
        return terms

    def position_effects(self, slots: int, placement: int = 0) -> Floats:
        """A placement's (slot) effects. Past the last fitted slot they fall at the last rate."""
        given, places = self._terms[placement]
        return extended(given * np.exp(np.where(places > 0, self.shared[places], 0.0)), slots)

    def placement_prior(self) -> tuple[Floats, Floats]:
        counts = [_fitted_count(other) for other in self.others]
        busiest = self.first_contrast - 1 - sum(counts)
        means: list[Floats] = [np.zeros(busiest)]
        roots = [_steps(busiest) / _STEP_SD]
        for count in counts:
            sd = np.where(np.arange(count), _OTHER_STEP_SD, LEVEL_SD)
            means.append(_OTHER_STEP * np.arange(count, dtype=np.float64))
            roots.append(_steps(count) / sd[:, None])
        return np.concatenate(means), block_diag(*(root.T @ root for root in roots))

    def slot_estimates(self, covariance: Floats, slots: int, placement: int = 0) -> SlotEstimates:
        effects, (_, places) = self.position_effects(slots, placement), self._terms[placement]
        is_given = self.others[placement - 1].level_known if placement else self.known is not None
        if is_given:
            return SlotEstimates(effects.tolist())
        # Each row is the gradient of a log effect, and then of a log ratio of neighbouring ones.
        logs = np.eye(len(covariance))[places] * (places > 0)[:, None]
        steps = np.diff(logs, axis=0, prepend=logs[:1])
        steps = steps[np.minimum(np.arange(slots), len(steps) - 1)]

        def errors(gradients: Floats) -> Floats:
            return np.asarray(np.sqrt(np.sum(gradients @ covariance * gradients, axis=1)))

        return SlotEstimates(
            position_effects=effects.tolist(),
            position_effects_se=(effects * errors(logs[0] + steps.cumsum(axis=0))).tolist(),
            decay_se=errors(steps).tolist(),
        )

    def users(
        self,
        ad: Ints,
        variation: Floats,
        slots: int,
        placement: int = 0,
        contrasts: Floats | None = None,
    ) -> Users:
        effects = self.position_effects(slots, placement)
        ctr = self.ctr(ad, variation, self.on_full_page(ad, contrasts))
        if effects.max() > 1:
            # The likelihood caps each chance at 1, so it is flat in any effect that reaches that.
            effects = np.minimum(effects, max(effects[0], 1 / self._high_ctr))
            ctr = np.minimum(ctr, 1 / effects.max())
        return Users(ctr, np.ones(len(ad)), effects, self.page_factors(slots, placement))

    @cached_property
    def _high_ctr(self) -> float:
        return float(expit(np.quantile(self.ads[:, 0], 0.9)))

    def gradient(self, pages: Pages) -> Gradient:
        return Gradient(*_gradient(*self._parts(pages), len(self.ads), len(self.shared), UNIT))

    def information(self, pages: Pages, blocks: Blocks) -> Information:
        return Information(*_information(*self._parts(pages), blocks, len(self.shared), UNIT))

    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        _, ctr, effects, _ = self._parts(pages)
        chance = np.minimum(ctr * effects[pages.by_row(pages.placement), pages.slot], _MOST)
        return chance, chance

    def sample(self, pages: Pages, rng: np.random.Generator) -> Pages:
        return pages._replace(clicked=rng.random(len(pages.ad)) < self.predict(pages)[0])

    def _parts(self, pages: Pages) -> tuple[Pages, Floats, Floats, Ints]:
        """The pages, each row's click chance, and the (placement × slot) effects and indices."""
        pages = self.described(pages)
        slots = pages.slot.max(initial=0) + 1
        effects = [self.position_effects(slots, number) for number in range(len(self._terms))]
        places = [places.take(np.arange(slots), mode="clip") for _, places in self._terms]
        ctr = self.ctr(pages.ad, pages.variation, pages.contrasts)
        return pages, ctr, np.array(effects), np.array(places)


def _fitted_count(placement: PlacementShape) -> int:
    return placement.slots if placement.known is None else int(not placement.level_known)


def _steps(count: int) -> Floats:
    """The matrix that takes each of `count` numbers less the one before it."""
    return np.eye(count) - np.eye(count, k=-1)


def further_rates(effects: Floats | Sequence[float]) -> tuple[float, float, float]:
    """The least, likely and most share of attention that each slot past these `effects` keeps."""
    likely = float(min(effects[-1] / effects[-2], 1.0)) if len(effects) > 1 else _USUALLY_KEPT
    return min(likely, _LEAST_KEPT), likely, 1.0


def extended(effects: Floats, slots: int, rate: float | None = None) -> Floats:
    """Return `slots` effects. Any beyond those given fall at this rate, or the likely one."""
    rate = further_rates(effects)[1] if rate is None else rate
    return np.append(effects[:slots], effects[-1] * rate ** np.arange(1, slots - len(effects) + 1))


@kernel
def _gradient(
    pages: Pages,
    ctr: Floats,
    effects: Floats,
    places: Ints,
    ad_count: int,
    shared_count: int,
    unit: float,
) -> tuple[Ints, Ints, Ints]:
    total, ads = np.zeros(1, np.int64), np.zeros((ad_count, 1), np.int64)
    shared = np.zeros(shared_count, np.int64)
    contrasts = pages.contrasts.shape[1]
    for page in range(len(pages.weight)):
        weight, log_likelihood, likelihood = pages.weight[page] / unit, 0.0, 1.0
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            cell = pages.placement[page], pages.slot[row]
            chance = min(max(ctr[row] * effects[cell], 1e-100), _MOST)
            likelihood *= chance if pages.clicked[row] else 1 - chance
            if likelihood < 1e-200:
                log_likelihood, likelihood = log_likelihood + np.log(likelihood), 1.0

            # First with respect to the log chance, then through the ad's logit.
            slope = weight * (chance < _MOST) * (pages.clicked[row] - chance) / (1 - chance)
            if places[cell]:
                shared[places[cell]] += round(slope)
            slope *= 1 - ctr[row]
            ads[pages.ad[row], 0] += round(slope)
            shared[0] += round(slope * pages.variation[row])
            for k in range(contrasts):
                shared[k - contrasts] += round(slope * pages.contrasts[row, k])
        total[0] += round(weight * (log_likelihood + np.log(likelihood)))
    return total, ads, shared


@kernel
def _information(
    pages: Pages,
    ctr: Floats,
    effects: Floats,
    places: Ints,
    blocks: Blocks,
    shared_count: int,
    unit: float,
) -> tuple[Ints, Ints, Ints]:
    own, cross = (
        np.zeros(blocks.size, np.int64),
        np.zeros((len(blocks.start), 1, shared_count), np.int64),
    )
    shared = np.zeros((shared_count, shared_count), np.int64)
    contrasts = pages.contrasts.shape[1]
    for page in range(len(pages.weight)):
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            ad, variation = pages.ad[row], pages.variation[row]
            cell = pages.placement[page], pages.slot[row]
            chance, miss, place = min(ctr[row] * effects[cell], 0.999), 1 - ctr[row], places[cell]
            odds = pages.weight[page] / unit * chance / (1 - chance)
            own[blocks.start[ad] + blocks.column[ad]] += round(odds * miss**2)
            cross[ad, 0, 0] += round(odds * miss**2 * variation)
            shared[0, 0] += round(odds * (miss * variation) ** 2)
            if place:
                cross[ad, 0, place] += round(odds * miss)
                shared[place, place] += round(odds)
                shared[0, place] += round(odds * miss * variation)
            for k in range(contrasts):
                amount = odds * miss * pages.contrasts[row, k]
                cross[ad, 0, k - contrasts] += round(amount * miss)
                shared[0, k - contrasts] += round(amount * miss * variation)
                if place:
                    shared[place, k - contrasts] += round(amount)
                for j in range(k + 1):
                    between = amount * miss * pages.contrasts[row, j]
                    shared[j - contrasts, k - contrasts] += round(between)
    for i in range(shared_count):
        for j in range(i):
            shared[i, j] = shared[j, i]
    return own, cross, shared
