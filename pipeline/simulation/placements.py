"""The kinds of page that a simulated market has."""

from dataclasses import dataclass, replace

import numpy as np

from replay import Policy, Users
from replay.arrays import Floats


@dataclass(frozen=True)
class Placement:
    """A kind of page, with its share of the traffic, its rule and the attention that it gets."""

    name: str
    share: float
    rule: Policy
    attention: float
    """The chance that a user looks at its top slot."""
    decay: float | None
    """The share of its attention that each slot passes on. It is None for cascade users."""

    def position_effects(self) -> Floats:
        decay = 1.0 if self.decay is None else self.decay
        return np.asarray(self.attention * decay ** np.arange(self.rule.slots))

    def users_of(self, ctr: Floats, continuation: Floats) -> Users:
        slots_are_alike = self.decay is None and self.attention == 1
        return Users(ctr, continuation, None if slots_are_alike else self.position_effects())


def with_app(web: Placement) -> list[Placement]:
    """Move some traffic to a shorter page, which is clicked less and has a rule of its own."""
    reserve = round(2.5 * (web.rule.reserve_price or 0.0), 9)
    rule = replace(web.rule, slots=2, exponent=0.7, reserve_price=reserve)
    decay = None if web.decay is None else web.decay / 2
    return [replace(web, share=0.6), Placement("app", 0.4, rule, attention=0.6, decay=decay)]
