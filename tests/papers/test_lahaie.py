import numpy as np
import pytest

from pipeline.papers import lahaie

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sweeps():
    bidders = lahaie.bidders()
    return {"exponent": lahaie.by_exponent(bidders), "reserve": lahaie.by_reserve_score(bidders)}


@pytest.mark.parametrize(
    ("name", "setting", "expected"),
    [
        ("exponent", 0, [0.216, -0.058, -0.137]),
        ("exponent", 0.6, [0.103, -0.005, -0.036]),
        ("reserve", 0.2, [0.098, -0.093, -0.212]),
    ],
)
def test_section_7(sweeps, name, setting, expected):
    """The expected lifts come from a separate simulation, rounded to a tenth of a point."""
    sweep = sweeps[name]
    at = sweep.index(setting)
    np.testing.assert_array_less(
        np.abs(sweep.lift[:, at] - expected), 4 * sweep.lift_se[:, at] + 0.0005
    )


def test_the_exponent_is_a_better_tool_than_the_reserve_score(sweeps):
    exponent, reserve = sweeps["exponent"], sweeps["reserve"]
    assert reserve.best() == 0.2
    assert (exponent.lift[:, exponent.index(0)] > reserve.lift[:, reserve.index(0.2)]).all()


def test_the_best_exponent_falls_as_correlation_rises():
    sweeps = lahaie.by_correlation()
    best = [sweep.best() for sweep in sweeps.values()]
    assert (np.diff(best) < 0).all()
    assert best[-1] < 0
    for spearman, sweep in sweeps.items():
        if spearman:
            assert np.sign(sweep.lift[0, sweep.index(0)]) == np.sign(spearman)
        assert sweep.lift[1].max() < 1e-12  # Welfare peaks at exponent 1.
        assert np.diff(sweep.lift[2]).min() > -1e-12  # Clicks never fall.
