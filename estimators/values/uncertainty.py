"""Widen the bounds on values for the click model's error in how attention falls down a page."""

from dataclasses import dataclass, replace

import numpy as np

from replay import Users
from replay.arrays import Floats, Ints

# Standard errors of the click model, by which the bounds are widened. In the lowest SNE the value
# is at its upper bound, and one error in a position effect would put a whole slot's ads outside.
_SNE_ERRORS, _MARGINAL_ERRORS = 3.0, 2.0


@dataclass(frozen=True)
class ExaminationError:
    """Standard errors of the log of the share of users who go on past an ad, or down to a slot."""

    by_ad: Floats
    by_slot: Floats
    """The top slot's is 0."""

    def decay_factor(self, ad: Ints, position: Ints) -> Floats:
        """Return the factor by which the attention kept down to each row's slot may be off."""
        by_slot = np.where(position > 0, self._of_slots(position - 1), self.by_slot.max())
        return np.asarray(np.exp(_SNE_ERRORS * (self.by_ad[ad] + by_slot)))

    def bounding_users(self, users: Users, ad: Ints) -> dict[str, Users]:
        """Return the users to assume for each bound on a marginal cost, or none without error.

        The more users read on, the fewer clicks a higher slot adds, and the more each costs.
        """
        if not (self.by_ad.any() or self.by_slot.any()):
            return {}
        return {
            "value_low": self._shifted(users, ad, -_MARGINAL_ERRORS),
            "value_high": self._shifted(users, ad, _MARGINAL_ERRORS),
        }

    def _shifted(self, users: Users, ad: Ints, errors: float) -> Users:
        """Make users read on more by so many standard errors, or less if that is negative."""
        if (effects := users.position_effects) is None:
            onward = users.continuation * np.exp(errors * self.by_ad[ad])
            return replace(users, continuation=np.minimum(onward, 1.0))
        shift = errors * self._of_slots(np.arange(len(effects))).cumsum()
        return replace(users, position_effects=effects * np.exp(shift))

    def _of_slots(self, slot: Ints) -> Floats:
        return self.by_slot.take(slot, mode="clip")
