"""Features in combination. `python -m tests.benchmarks.sweep` runs further seeds."""

import polars as pl
import pytest

from tests.benchmarks.sweep import faults, moved_too_far


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_random_study_runs_and_its_lifts_rest_on_the_market_alone(tmp_path, seed):
    assert faults(seed, tmp_path) == []


def test_a_lift_that_leaves_its_interval_is_a_fault():
    ends = {"": 0.0, "_low": -0.01, "_high": 0.01, "_min": None, "_max": None}
    lifts = {f"{metric}_lift{end}": ends[end] for metric in ("revenue", "clicks") for end in ends}
    before = pl.DataFrame([{"policy": "a", "bidders": "fixed", **lifts}])
    after = before.with_columns(revenue_lift=0.005, clicks_lift=0.02)
    assert [metric for _, _, metric, *_ in moved_too_far(before, after)] == ["clicks"]
