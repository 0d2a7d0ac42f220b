"""The users who see the pages."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from replay.arrays import Floats, Ints


@dataclass(frozen=True)
class Users:
    """How users click on the candidates of a batch.

    The ad in slot `s` is clicked with chance `ctr × position_effects[s] ×` the product of the
    `continuation` of the ads above it.
    """

    ctr: Floats
    continuation: Floats
    position_effects: Floats | None
    """None for cascade users, to whom all slots are alike."""

    @classmethod
    def position(cls, ctr: ArrayLike, position_effects: ArrayLike) -> Self:
        """Users whose attention depends on the slot alone."""
        chances = amounts("ctr", ctr)
        return cls(chances, np.ones(len(chances)), amounts("position_effects", position_effects))

    @classmethod
    def cascade(cls, ctr: ArrayLike, continuation: ArrayLike) -> Self:
        """Users who read from the top, and go on past each ad with its `continuation`."""
        return cls(amounts("ctr", ctr), amounts("continuation", continuation, most=1), None)

    def __getitem__(self, rows: slice | Ints) -> "Users":
        return Users(self.ctr[rows], self.continuation[rows], self.position_effects)

    def effects(self, slots: int) -> Floats:
        """The effect of each of the first `slots` slots."""
        if self.position_effects is None:
            return np.ones(slots)
        if len(self.position_effects) < slots:
            raise ValueError(f"{slots} slots need {slots} position effects")
        return self.position_effects[:slots]

    def decay(self, slots: int) -> Floats:
        """The share of each slot's attention that the next slot keeps: 0 for the last.

        Truthful prices and equilibria need attention to fall, so a rise counts as no change.
        """
        effects = self.effects(slots)
        kept = np.divide(effects[1:], effects[:-1], np.zeros(slots - 1), where=effects[:-1] > 0)
        return np.append(np.minimum(kept, 1.0), 0.0)

    def check(self, rows: int) -> None:
        """Raise unless these users cover `rows` candidates."""
        if not len(self.ctr) == len(self.continuation) == rows:
            raise ValueError("ctr and continuation need one entry for each candidate")


def amounts(name: str, given: ArrayLike, most: float = np.inf) -> Floats:
    """A caller's numbers as an array that the kernels can trust."""
    numbers = np.array(given, np.float64)
    if numbers.ndim != 1 or not (np.isfinite(numbers) & (numbers >= 0) & (numbers <= most)).all():
        limit = "finite and not negative" if most == np.inf else f"from 0 to {most:g}"
        raise ValueError(f"{name} must be a list of numbers that are {limit}")
    return numbers
