"""Pages of like length share a compiled kernel, in which the slots that one lacks show nothing."""

import numpy as np

from replay.arrays import Floats
from replay.users import Users

SLOT_STEP = 4
"""Fast kernels are compiled for multiples of so many slots."""
NO_SLOT = -1.0
"""The attention, and the position effect, of a place that is not on the page."""


def padded_length(slots: int) -> int:
    return -(-slots // SLOT_STEP) * SLOT_STEP


def padded_page(users: Users, slots: int, longest: int = 0) -> tuple[Floats, Floats]:
    """Each slot's position effect and decay, for a kernel that takes pages as long as `longest`."""
    length = padded_length(max(slots, longest))
    effects, decay = np.full(length, NO_SLOT), np.zeros(length)
    effects[:slots], decay[:slots] = users.effects(slots), users.decay(slots)
    return effects, decay
