"""The position model: a click's chance is an ad effect times a position effect."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.clicks.model import (
    UNIT,
    Blocks,
    ClickModel,
    Gradient,
    Information,
    Pages,
    SlotEstimates,
)
from replay.arrays import Floats, Ints
from replay.jit import kernel
from replay.users import Users

_MOST = 1 - 1e-9  # A position effect may exceed 1, so the product needs a cap.
_STEP_SD = 2.0  # Prior on the log ratio of neighbouring position effects.


@dataclass(frozen=True)
class PositionModel(ClickModel):
    """After the slope, `shared` holds the log effects of slots 2 and on, unless `known`."""

    name = "position"
    ads_interact = False
    has_position_effects = True
    has_continuation = False

    @classmethod
    def start(cls, ads: int, slots: int, known: Floats | None = None) -> Self:
        logits = np.full((ads, 1), -2.0)
        if known is not None:
            return cls(logits, np.ones(1), known / known[0])
        return cls(logits, np.append(1.0, -0.5 * np.log1p(np.arange(1, slots))))

    def position_effects(self, slots: int) -> Floats:
        """Below the last slot that was fitted, effects go on falling at the last rate."""
        effects = np.exp(np.append(0.0, self.shared[1:])) if self.known is None else self.known
        return extended(effects, slots)

    def shared_prior(self) -> tuple[Floats, Floats]:
        steps = np.eye(len(self.shared))
        steps[1:, 1:] = (steps[1:, 1:] - np.eye(len(steps) - 1, k=-1)) / _STEP_SD
        return np.eye(len(steps))[0], steps.T @ steps

    def slot_estimates(self, covariance: Floats, slots: int) -> SlotEstimates:
        effects = self.position_effects(slots)
        if self.known is not None:
            return SlotEstimates(effects.tolist())
        # Each row is the gradient of a log ratio of neighbouring effects. The top effect is 1.
        steps = np.eye(len(covariance)) - np.eye(len(covariance), k=-1)
        steps[:, 0] = 0
        steps = steps[np.minimum(np.arange(slots), len(steps) - 1)]

        def errors(gradients: Floats) -> Floats:
            return np.asarray(np.sqrt(np.sum(gradients @ covariance * gradients, axis=1)))

        return SlotEstimates(
            position_effects=effects.tolist(),
            position_effects_se=(effects * errors(steps.cumsum(axis=0))).tolist(),
            decay_se=errors(steps).tolist(),
        )

    def users(self, ad: Ints, variation: Floats, slots: int) -> Users:
        return Users(self.ctr(ad, variation), np.ones(len(ad)), self.position_effects(slots))

    def gradient(self, pages: Pages) -> Gradient:
        return Gradient(
            *_gradient(pages, *self._parts(pages), len(self.ads), len(self.shared), UNIT)
        )

    def information(self, pages: Pages, blocks: Blocks) -> Information:
        return Information(
            *_information(pages, *self._parts(pages), blocks, len(self.shared), UNIT)
        )

    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        ctr, effects = self._parts(pages)
        chance = np.minimum(ctr * effects[pages.slot], _MOST)
        return chance, chance

    def sample(self, pages: Pages, rng: np.random.Generator) -> Pages:
        return pages._replace(clicked=rng.random(len(pages.ad)) < self.predict(pages)[0])

    def _parts(self, pages: Pages) -> tuple[Floats, Floats]:
        return self.ctr(pages.ad, pages.variation), self.position_effects(
            pages.slot.max(initial=0) + 1
        )


def extended(effects: Floats, slots: int) -> Floats:
    """Return `slots` effects. Any beyond those given go on falling at the last rate."""
    rate = min(effects[-1] / effects[-2], 1.0) if len(effects) > 1 else 1.0
    return np.append(effects[:slots], effects[-1] * rate ** np.arange(1, slots - len(effects) + 1))


@kernel
def _gradient(
    pages: Pages, ctr: Floats, effects: Floats, ad_count: int, shared_count: int, unit: float
) -> tuple[Ints, Ints, Ints]:
    total, ads = np.zeros(1, np.int64), np.zeros((ad_count, 1), np.int64)
    shared = np.zeros(shared_count, np.int64)
    for page in range(len(pages.weight)):
        weight, log_likelihood, likelihood = pages.weight[page] / unit, 0.0, 1.0
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            slot = pages.slot[row]
            chance = min(max(ctr[row] * effects[slot], 1e-100), _MOST)
            likelihood *= chance if pages.clicked[row] else 1 - chance
            if likelihood < 1e-200:
                log_likelihood, likelihood = log_likelihood + np.log(likelihood), 1.0

            # First with respect to the log chance, then through the ad's logit.
            slope = weight * (chance < _MOST) * (pages.clicked[row] - chance) / (1 - chance)
            if 0 < slot < shared_count:
                shared[slot] += round(slope)
            slope *= 1 - ctr[row]
            ads[pages.ad[row], 0] += round(slope)
            shared[0] += round(slope * pages.variation[row])
        total[0] += round(weight * (log_likelihood + np.log(likelihood)))
    return total, ads, shared


@kernel
def _information(
    pages: Pages, ctr: Floats, effects: Floats, blocks: Blocks, shared_count: int, unit: float
) -> tuple[Ints, Ints, Ints]:
    own, cross = (
        np.zeros(blocks.size, np.int64),
        np.zeros((len(blocks.start), 1, shared_count), np.int64),
    )
    shared = np.zeros((shared_count, shared_count), np.int64)
    for page in range(len(pages.weight)):
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            ad, slot, variation = pages.ad[row], pages.slot[row], pages.variation[row]
            chance, miss = min(ctr[row] * effects[slot], 0.999), 1 - ctr[row]
            odds = pages.weight[page] / unit * chance / (1 - chance)
            own[blocks.start[ad] + blocks.column[ad]] += round(odds * miss**2)
            cross[ad, 0, 0] += round(odds * miss**2 * variation)
            shared[0, 0] += round(odds * (miss * variation) ** 2)
            if 0 < slot < shared_count:
                cross[ad, 0, slot] += round(odds * miss)
                shared[slot, slot] += round(odds)
                shared[0, slot] += round(odds * miss * variation)
                shared[slot, 0] = shared[0, slot]
    return own, cross, shared
