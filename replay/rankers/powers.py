"""Powers from logarithms, in a loop that vectorises.

The C library's `exp` is several times slower.
"""

import math

import numpy as np

from replay.arrays import Floats
from replay.jit import fused, kernel, larger, lean_inline, smaller

# ln 2 in two parts, of which the first times a whole number is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_WHOLE = 2.0**52  # Added to a number, this leaves its whole part in the lowest bits.


@lean_inline
def exponential(x: float) -> float:
    """exp(x), to the last bit or two. Past e^±708 it is infinite or 0."""
    x = smaller(larger(x, -709.0), 709.5)
    shifted = x * (1 / math.log(2)) + (_WHOLE + 1023)
    twos = shifted - (_WHOLE + 1023)
    rest, series = x - twos * _LN2_HIGH - twos * _LN2_LOW, 0.0
    for term in _TAYLOR:
        series = fused(series, rest, term)
    return float(series * np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64))


@kernel
def powers(logs: Floats, exponent: float) -> Floats:
    power = np.empty(len(logs))
    for row in range(len(logs)):
        power[row] = exponential(exponent * logs[row])
    return power
