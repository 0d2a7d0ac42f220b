"""Limited-memory BFGS for a loss whose curvature is close to the identity.

SciPy's takes a first step of length 1, where here the whole gradient is nearly right, and every
wasted step is a pass over the log.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from replay.arrays import Floats

_MEMORY = 6
_ROUNDING = 1e-4  # A loss that is higher by this little is no worse.
_SHORTEST = 1e-8

Memory = deque[tuple[Floats, Floats, float]]
"""Recent steps, each with the change in the gradient and the product of the two."""


def lbfgs(
    loss: Callable[[Floats], tuple[float, Floats]], size: int, tolerance: float, steps: int
) -> tuple[Floats, float]:
    """Go downhill from zero. Returns the point reached, and the largest gradient there."""
    point = np.zeros(size)
    value, gradient = loss(point)
    memory: Memory = deque(maxlen=_MEMORY)
    for _ in range(steps):
        if np.abs(gradient).max() <= tolerance:
            break
        step = _newton_step(gradient, memory)
        while True:
            new_value, new_gradient = loss(point + step)
            if new_value <= value + 0.1 * (gradient @ step) + _ROUNDING:
                break
            step *= 0.3
            if not np.abs(step).max() > _SHORTEST:
                return point, float(np.abs(gradient).max())
        change = new_gradient - gradient
        if (curvature := float(step @ change)) > 0:
            memory.append((step, change, curvature))
        point, value, gradient = point + step, new_value, new_gradient
    return point, float(np.abs(gradient).max())


def _newton_step(gradient: Floats, memory: Memory) -> Floats:
    """Nocedal's two-loop recursion."""
    direction, shares = -gradient, []
    for step, change, curvature in reversed(memory):
        shares.append(step @ direction / curvature)
        direction -= shares[-1] * change
    if memory:
        _, change, curvature = memory[-1]
        direction *= curvature / (change @ change)
    for (step, change, curvature), share in zip(memory, reversed(shares), strict=True):
        direction += (share - change @ direction / curvature) * step
    return direction
