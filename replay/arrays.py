"""Names for the array types in signatures, and the tolerance of comparisons."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

NOISE = 1e-12
"""Numbers this close, relatively, are equal: 0.1 × 3 ties with 0.3, and meets a reserve of 0.3."""
