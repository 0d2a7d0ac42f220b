import numpy as np
import pytest
from numpy.testing import assert_allclose

from replay.rankers.powers import powers


@pytest.mark.parametrize("exponent", [-10, -0.3, 0, 0.65, 10])
def test_equals_the_library(exponent):
    logs = np.random.default_rng(0).uniform(-70, 70, 10_001)
    assert_allclose(powers(logs, float(exponent)), np.exp(exponent * logs), rtol=5e-16)


def test_the_ends_of_the_range():
    assert powers(np.array([-1e4, 0, 1e4]), 1.0).tolist() == [0, 1, np.inf]
