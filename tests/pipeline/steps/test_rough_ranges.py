"""Only the policies that a decision rests on get full ranges. The others' are near theirs."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from estimators.shards import on_threads
from pipeline.api import fit
from pipeline.evaluation.settling import sample
from pipeline.evaluation.settling.chunk import SettlingRun
from pipeline.market.market import ask
from pipeline.report.page import render_page
from pipeline.report.results import StudyResults
from tests.pipeline.market.shops import assert_same, market_of
from tests.pipeline.studies import simulate

POLICIES = [{"exponent": 1.3}, {"reserve_price": [0.3, 0.4, 0.5, 0.8, 1.5]}]
ENDS = ["revenue_lift", "revenue_lift_min", "revenue_lift_max"]


@cache
def log():
    return simulate(auctions=12_000, keywords=40, traffic_skew=0.3)[0]


def decided(**study):
    limits = {"max_clicks_loss": 0.2, "max_welfare_loss": 0.2, "bidders": ["fixed", "adaptive"]}
    market = fit(log(), config={"study": limits | study, "policies": POLICIES})
    return ask(market, market._fits.settings)


def settled(decision):
    return decision.frontier.table.filter(bidders="adaptive")


@pytest.fixture(scope="module")
def in_full():
    return decided(ranges="all")


def test_the_baseline_the_named_and_the_chosen_have_full_ranges(in_full):
    decision, every = decided(), settled(in_full)
    rows, chosen = settled(decision), decision.recommendation.candidate.number
    assert chosen > 1
    assert decision.recommendation.text == in_full.recommendation.text
    assert set(every["range_kind"]) == {"full"}
    assert decision.frontier.table.filter(bidders="fixed")["range_kind"].count() == 0
    full, rough = (rows.filter(range_kind=kind) for kind in ("full", "rough"))
    assert full["number"].to_list() == [0, 1, chosen]
    assert_same(full, every[full["number"]])
    for table in (decision.ranges.table, decision.ranges.worlds):
        assert set(table.filter(range_kind="rough")["number"]) == set(rough["number"])
    exact = every[rough["number"]]
    assert_same(rough[ENDS[:1]], exact[ENDS[:1]])
    width = (exact["revenue_lift_max"] - exact["revenue_lift_min"]).to_numpy()
    errors = np.abs((rough[ENDS] - exact[ENDS]).to_numpy()).max(1)
    assert ((errors > 0) & (errors < width / 2)).all()
    page = render_page(StudyResults.of(decision), {})
    assert page.count("<small>rough range") == 3 * len(rough)


def test_policies_beyond_the_limits_settle_on_a_thinner_sample(in_full, monkeypatch):
    monkeypatch.setattr(sample, "_THINNED_ROWS", len(log()) // 2)
    rows, every = settled(decided()), settled(in_full)
    is_same = np.isclose(rows["revenue"], every["revenue"], rtol=1e-9)
    assert is_same[:3].all()
    assert not is_same[-1]
    assert rows["revenue_lift"][-1] == pytest.approx(every["revenue_lift"][-1], abs=0.02)
    assert rows["revenue_lift_min"][-1] < every["revenue_lift"][-1] < rows["revenue_lift_max"][-1]


@pytest.mark.parametrize("kind", ["position", "autobidders"])
def test_smaller_samples_stand_for_the_whole_log(kind, monkeypatch):
    market = fit(log()) if kind == "position" else market_of(kind)
    whole = sample.SettlingSample.of(market.what_if(exponent=1)._decision.evaluator)
    rows = sum(len(chunk.rows) for chunk in whole.chunks)
    monkeypatch.setattr(sample, "_THINNED_ROWS", rows // 2)
    monkeypatch.setattr(sample, "_FEWEST_ROUGH_ROWS", rows // 3)
    for smaller in (whole.thinned(), whole.for_rough_ranges()):
        kept = pl.concat(chunk.rows for chunk in smaller.chunks)
        assert rows / 4 < len(kept) < 0.6 * rows
        assert kept["weight"].sum() == pytest.approx(market._fits.log.rows, rel=0.1)


def test_a_whole_market_is_settled_by_every_worker(monkeypatch):
    evaluator, sizes = market_of("autobidders").what_if(exponent=1)._decision.evaluator, []

    def cluster(function, tasks):
        sizes.append(len(tasks))
        return on_threads(function, tasks)

    whole, cluster.workers = sample.SettlingSample.of(evaluator), 64
    monkeypatch.setattr(evaluator.fits.stored, "mapper", cluster)
    logged = evaluator.market.logged.rule
    runs = [SettlingRun(logged.changed(reserve_price=n / 100)) for n in range(20, 30)]
    whole.settle_each([(evaluator.in_world(side=side), runs) for side in ("low", "high")])
    assert sizes == [20]
