"""The expected spend at which each account should stop, given what the log charged it.

A platform enforces budgets on the clicks that happened, and a replay charges expected clicks. An
account that spent just its budget has an expected spend above or below it by chance. With the
budget itself as the cap, the first would be cut short under the logged rule, and the second would
seem to have money left for higher prices. Both errors flatter a rule that raises prices.
"""

from dataclasses import dataclass

import numpy as np

from replay.arrays import Bools, Floats

NEAR = 0.05
"""An account has reached its budget if it is within this share of it."""

_LEAST_REACHED = 0.1
_MOST_OVERRUN = 0.1


@dataclass(frozen=True)
class LoggedCharges:
    """One day's (account) arrays. Charges are NaN where the log cannot say."""

    budget: Floats
    total: Floats
    largest: Floats

    @property
    def show_enforcement(self) -> bool:
        """Whether a fair share of budgeted spend stopped at its budget, and little went past it."""
        has_reached = self._kept & (self.total >= (1 - NEAR) * self.budget)
        reached, kept = self.total[has_reached].sum(), self.total[self._kept].sum()
        overrun = np.nansum(self.total[np.isfinite(self.budget) & ~self._kept])
        return bool(reached > _LEAST_REACHED * kept and overrun < _MOST_OVERRUN * reached)

    def caps(self, expected: Floats) -> Floats:
        """Each account's cap: its `expected` logged spend, plus the budget that it really had left.

        An account that did not keep to a budget in the log is capped at its stated budget.
        """
        return np.where(self._kept, expected + np.maximum(self.budget - self.total, 0), self.budget)

    @property
    def _kept(self) -> Bools:
        """Mark the accounts that have a budget and kept to it, allowing for one last charge."""
        has_budget = (self.budget > 0) & np.isfinite(self.budget)
        return np.asarray(has_budget & (self.total <= (1 + NEAR) * self.budget + self.largest))
