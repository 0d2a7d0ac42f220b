"""Powers from logarithms, in a loop that vectorises.

The C library's `exp` is several times slower.
"""

import math

import numpy as np

from replay.arrays import Floats
from replay.jit import fused, kernel, larger, smaller

# ln 2 in two parts, of which the first times a whole number is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_WHOLE = 2.0**52  # Added to a number, this leaves its whole part in the lowest bits.


@kernel
def powers(logs: Floats, exponent: float) -> Floats:
    """exp(exponent × logs), to the last bit or two. Past e^±708 it is infinite or 0."""
    power = np.empty(len(logs))
    for row in range(len(logs)):
        x = smaller(larger(exponent * logs[row], -709.0), 709.5)
        shifted = x * (1 / math.log(2)) + (_WHOLE + 1023)
        twos = shifted - (_WHOLE + 1023)
        rest, series = x - twos * _LN2_HIGH - twos * _LN2_LOW, 0.0
        for term in _TAYLOR:
            series = fused(series, rest, term)
        power[row] = series * np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    return power
