import numpy as np
import pytest

from estimators.decision.pareto import pareto


@pytest.mark.parametrize("seed", range(5))
def test_pareto_equals_pairwise_comparison(seed):
    rows = np.random.default_rng(seed).integers(0, 5, (40, 3)).tolist()

    def dominates(a, b):
        return a != b and all(x >= y for x, y in zip(a, b, strict=True))

    expected = [not any(dominates(other, row) for other in rows) for row in rows]
    assert pareto(np.array(rows, float)).tolist() == expected


def test_rounding_error_dominates_nothing():
    assert pareto(np.array([[0.1 * 3, 1], [0.3, 1]])).all()


def test_only_rivals_can_dominate():
    outcomes = np.array([[1.0, 1], [2, 2], [0, 0]])
    assert pareto(outcomes, np.array([True, False, True])).tolist() == [True, True, False]
