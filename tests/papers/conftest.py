from functools import cache

import pytest

from pipeline.papers import balakrishnan, lahaie, roberts


@pytest.fixture(scope="package", autouse=True)
def _simulate_once():
    """The page and the tests of each paper ask for the same seeded simulations."""
    slow = {
        lahaie: ["bidders", "by_correlation"],
        roberts: ["uniform_setting", "lahaie_setting"],
        balakrishnan: ["utilities"],
    }
    with pytest.MonkeyPatch.context() as patch:
        for module, names in slow.items():
            for name in names:
                patch.setattr(module, name, cache(getattr(module, name)))
        yield
