"""The position model: a click's chance is an ad effect times a position effect."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.clicks.model import UNIT, ClickModel, Derivatives, Pages
from replay._compile import kernel
from replay.arrays import Floats, Ints
from replay.auctions import Users

_MOST = 1 - 1e-9  # A position effect may exceed 1, so the product needs a cap.
_STEP_SD = 2.0  # Prior on the log ratio of neighbouring position effects.


@dataclass(frozen=True)
class PositionModel(ClickModel):
    """After the slope, `shared` holds the log effects of slots 2 and on, unless `known`."""

    name = "position"
    known: Floats | None = None

    @classmethod
    def start(cls, ads: int, slots: int, known: Floats | None = None) -> Self:
        """Where a fit begins."""
        logits = np.full((ads, 1), -2.0)
        if known is not None:
            return cls(logits, np.ones(1), known / known[0])
        return cls(logits, np.append(1.0, -0.5 * np.log1p(np.arange(1, slots))))

    def position_effects(self, slots: int) -> Floats:
        """Below the last slot that was fitted, effects go on falling at the last rate."""
        effects = np.exp(np.append(0.0, self.shared[1:])) if self.known is None else self.known
        rate = min(effects[-1] / effects[-2], 1.0) if len(effects) > 1 else 1.0
        further = effects[-1] * rate ** np.arange(1, slots - len(effects) + 1)
        return np.append(effects[:slots], further)

    def shared_prior(self) -> tuple[float, Floats]:
        penalty, gradient = super().shared_prior()
        steps = np.diff(self.shared[1:], prepend=0.0) / _STEP_SD
        gradient[1:] = -np.diff(steps, append=0.0) / _STEP_SD
        return penalty + float(steps @ steps) / 2, gradient

    def users(self, ad: Ints, variation: Floats, slots: int) -> Users:
        return Users(self.ctr(ad, variation), np.ones(len(ad)), self.position_effects(slots))

    def derivatives(self, pages: Pages) -> Derivatives:
        effects = self.position_effects(max(len(self.shared), pages.slot.max(initial=0) + 1))
        ctr = self.ctr(pages.ad, pages.variation)
        total, ads, shared = _derivatives(pages, ctr, effects, len(self.ads), UNIT)
        return Derivatives(total, ads, shared[: len(self.shared)])

    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        effects = self.position_effects(pages.slot.max(initial=0) + 1)
        chance = np.minimum(self.ctr(pages.ad, pages.variation) * effects[pages.slot], _MOST)
        return chance, chance


@kernel
def _derivatives(
    pages: Pages, ctr: Floats, effects: Floats, ad_count: int, unit: float
) -> tuple[Ints, Ints, Ints]:
    total = np.zeros(1, np.int64)
    ads = np.zeros((ad_count, 1, 2), np.int64)
    shared = np.zeros((len(effects), 2), np.int64)
    for page in range(len(pages.weight)):
        weight = pages.weight[page] / unit
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            ad, slot, variation = pages.ad[row], pages.slot[row], pages.variation[row]
            chance = min(max(ctr[row] * effects[slot], 1e-300), _MOST)
            odds = chance / (1 - chance)
            total[0] += round(weight * np.log(chance if pages.clicked[row] else 1 - chance))

            # First with respect to the log chance, then through the ad's logit.
            gradient = weight * ((1.0 if chance < _MOST else 0.0) if pages.clicked[row] else -odds)
            information = weight * min(odds, 1e3)
            if slot:
                shared[slot, 0] += round(gradient)
                shared[slot, 1] += round(information)
            gradient *= 1 - ctr[row]
            information *= (1 - ctr[row]) ** 2
            ads[ad, 0, 0] += round(gradient)
            ads[ad, 0, 1] += round(information)
            shared[0, 0] += round(gradient * variation)
            shared[0, 1] += round(information * variation**2)
    return total, ads, shared
