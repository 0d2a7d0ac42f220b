"""The users who see the pages."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from replay.arrays import Floats, Ints


@dataclass(frozen=True)
class Users:
    """How users click on the candidates of a batch. Build one with `position` or `cascade`.

    The ad in slot `s` is clicked with chance `ctr × position_effects[s] ×` the product of the
    `continuation` of the ads above it.

    Attributes:
        ctr: (candidate) The chance of a click from a user who looks at the ad.
        continuation: (candidate) The chance that such a user reads on.
        position_effects: (slot) The attention that each slot gets, top first. It is None for
            cascade users, to whom all slots are alike.
        crowding: The factor on all of a page's clicks if it shows 1 ad, 2 ads and so on, or None if
            that makes no difference. The last factor holds for longer pages too.

    >>> users = Users.position([0.1, 0.2, 0.3], [1, 0.5])
    >>> users[1:].ctr.tolist()
    [0.2, 0.3]
    """

    ctr: Floats
    continuation: Floats
    position_effects: Floats | None
    crowding: Floats | None = None

    @classmethod
    def position(cls, ctr: ArrayLike, position_effects: ArrayLike) -> Self:
        """Make users whose attention depends on the slot alone.

        Args:
            ctr: (candidate) The click chance in a slot whose effect is 1.
            position_effects: (slot) The factor on that chance in each slot, top first.

        >>> Users.position([0.1, 0.2], [1, 0.5]).continuation.tolist()
        [1.0, 1.0]
        """
        chances = amounts("ctr", ctr)
        return cls(chances, np.ones(len(chances)), amounts("position_effects", position_effects))

    @classmethod
    def cascade(cls, ctr: ArrayLike, continuation: ArrayLike) -> Self:
        """Make users who read from the top, and may stop at each ad.

        Args:
            ctr: (candidate) The chance of a click from a user who reaches the ad.
            continuation: (candidate) The chance, from 0 to 1, that such a user reads on.

        >>> Users.cascade([0.1, 0.2], [0.8, 0.5]).effects(2).tolist()
        [1.0, 1.0]
        """
        return cls(amounts("ctr", ctr), amounts("continuation", continuation, most=1), None)

    def __getitem__(self, rows: slice | Ints) -> "Users":
        return Users(self.ctr[rows], self.continuation[rows], self.position_effects, self.crowding)

    def effects(self, slots: int) -> Floats:
        """Get the position effect of each of the first `slots` slots.

        >>> Users.position([0.1], [1, 0.5, 0.2]).effects(2).tolist()
        [1.0, 0.5]
        """
        if self.position_effects is None:
            return np.ones(slots)
        if len(self.position_effects) < slots:
            raise ValueError(f"{slots} slots need {slots} position effects")
        return self.position_effects[:slots]

    def page_factors(self, slots: int) -> Floats:
        """Get the `crowding` factor of a page of each number of ads, from 1 to `slots`.

        >>> Users(np.ones(1), np.ones(1), None, np.array([1.2, 1])).page_factors(3).tolist()
        [1.2, 1.0, 1.0]
        """
        if self.crowding is None:
            return np.ones(slots)
        return np.asarray(self.crowding, np.float64).take(np.arange(slots), mode="clip")

    def decay(self, slots: int) -> Floats:
        """For each of `slots` slots, the share of its attention that the next keeps, or 0.

        Truthful prices and equilibria need attention to fall, so a rise counts as no change.

        >>> Users.position([0.1], [1, 0.5, 0.2]).decay(3).tolist()
        [0.5, 0.4, 0.0]
        """
        effects = self.effects(slots)
        kept = np.divide(effects[1:], effects[:-1], np.zeros(slots - 1), where=effects[:-1] > 0)
        return np.append(np.minimum(kept, 1.0), 0.0)

    def check(self, rows: int) -> None:
        """Raise a ValueError unless these users cover exactly `rows` candidates.

        >>> Users.position([0.1], [1]).check(2)
        Traceback (most recent call last):
        ValueError: ctr and continuation need one entry for each candidate
        """
        if not len(self.ctr) == len(self.continuation) == rows:
            raise ValueError("ctr and continuation need one entry for each candidate")


def amounts(name: str, given: ArrayLike, most: float = np.inf) -> Floats:
    """A caller's numbers as an array that the kernels can trust."""
    numbers = np.array(given, np.float64)
    if numbers.ndim != 1 or not (np.isfinite(numbers) & (numbers >= 0) & (numbers <= most)).all():
        limit = "finite and not negative" if most == np.inf else f"from 0 to {most:g}"
        raise ValueError(f"{name} must be a list of numbers that are {limit}")
    return numbers
