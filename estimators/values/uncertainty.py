"""How far the click model may be wrong about the attention that an ad keeps by stepping down."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pipeline.fitted.clicks import ClickFit
from pipeline.study.batch import Batch
from replay import Users
from replay.arrays import Floats, Ints


@dataclass(frozen=True)
class ExaminationError:
    """Standard errors of the log of the share of users who go on past an ad, or down to a slot."""

    by_ad: Floats
    by_slot: Floats
    """0 for the top slot."""

    @classmethod
    def of(cls, clicks: ClickFit) -> Self:
        by_ad = clicks.table["continuation_se"].fill_null(0.0).to_numpy()
        by_slot = np.array(clicks.decay_se or [0.0])
        return cls(by_ad * (not clicks.known_continuation), by_slot)

    def __bool__(self) -> bool:
        return bool(self.by_ad.any() or self.by_slot.any())

    def factor(self, batch: Batch, errors: float) -> Floats:
        """For each row, so many standard errors of the step down to its slot."""
        position = batch.ints("position")
        by_slot = np.where(position > 0, self._of_slots(position - 1), self.by_slot.max())
        return np.asarray(np.exp(errors * (self.by_ad[batch.ad] + by_slot)))

    def shifted(self, users: Users, ad: Ints, errors: float) -> Users:
        """Users who read on more by so many standard errors, or less if that is negative."""
        if (effects := users.position_effects) is None:
            onward = users.continuation * np.exp(errors * self.by_ad[ad])
            return Users(users.ctr, np.minimum(onward, 1.0), None)
        shift = errors * self._of_slots(np.arange(len(effects))).cumsum()
        return Users(users.ctr, users.continuation, effects * np.exp(shift))

    def _of_slots(self, slot: Ints) -> Floats:
        return self.by_slot.take(slot, mode="clip")
