"""The baselines compute the same thing as the replay, or timing them would mean nothing."""

import pytest
from numpy.testing import assert_allclose

from replay import Policy, Users, replay
from tests.benchmarks import baselines, speed


@pytest.mark.parametrize(
    "make", [baselines.with_duckdb, baselines.with_polars, baselines.with_numpy]
)
def test_score_rankers(make):
    auctions, users = speed.market(300)
    policies = speed.grid("score")[::37] + speed.grid("anchored")[::37]
    assert_allclose(
        make(auctions, users)(policies), replay(auctions, users, policies).array()[:4], 1e-9
    )


def test_markov():
    auctions, users = speed.market(300)
    cascade = Users.cascade(users.ctr, 0.9 - auctions.quality)
    policies = [Policy(slots=baselines.SLOTS, ranker="markov", pricing="vcg")]
    found = baselines.markov_with_numpy(auctions, cascade)(policies)
    assert_allclose(found, replay(auctions, cascade, policies).array()[:4], 1e-9)
