"""How much the lifts rest on the inferred values."""

import polars as pl

from estimators.lifts import lift
from pipeline.rules import Rule
from pipeline.steps.bench import METRICS, Bench
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.policies import POLICIES
from pipeline.steps.recommendation import RECOMMENDATION
from pipeline.steps.results import Result
from pipeline.steps.settling import Markets
from pipeline.steps.study import Step, Study
from pipeline.steps.world import Scenario
from replay import allocation

_MOST_POLICIES = 6
_LIFTS = [f"{metric}_lift" for metric in METRICS]


def sensitivity(study: Study) -> Result:
    """Lifts with every value at its low and at its high bound, for the policies that matter most.

    Each policy and kind of bidder has three rows, whose `values` are low, estimate and high.
    """
    candidate = study[RECOMMENDATION].candidate
    singly = study[POLICIES].table.filter("named_singly")["number"]
    chosen = list(dict.fromkeys([0, *([candidate.number] if candidate else []), *singly]))
    rows = study[FRONTIER].table.filter(pl.col("number").is_in(chosen[: _MOST_POLICIES + 1]))
    rows = rows.filter(pl.len().over("bidders") > 1)
    if rows.is_empty():
        return Result()

    bench = Bench.of(study)
    markets = Markets.of(bench) if "adaptive" in rows["bidders"] else None
    found = {
        "low": _lifts(bench.with_world(bound="value_low"), markets, rows),
        "estimate": rows.select(_LIFTS),
        "high": _lifts(bench.with_world(bound="value_high"), markets, rows),
    }
    table = pl.concat(
        rows.select("number", "policy", "bidders", values=pl.lit(name))
        .hstack(lifts)
        .with_row_index()
        for name, lifts in found.items()
    )
    return Result(
        table=table.filter(pl.col("number") > 0).sort("index", maintain_order=True).drop("index")
    )


def _lifts(bench: Bench, markets: Markets | None, rows: pl.DataFrame) -> pl.DataFrame:
    """From one pass over the log. Each kind of bidder has a run of rows, the logged rule first."""
    scenarios: list[Scenario] = []
    runs = []
    for (bidders,), run in rows.group_by("bidders", maintain_order=True):
        rules = [Rule.of(row) for row in run.iter_rows(named=True)]
        runs.append(slice(len(scenarios), len(scenarios) + len(rules)))
        if markets and bidders == "adaptive":
            scenarios += [settled.scenario for settled in markets.settle(bench, rules)]
        else:
            scenarios += [Scenario(rule, bidders) for rule in rules]
    totals = bench.by_group(scenarios).sum(1)[list(map(allocation.METRICS.index, METRICS))]
    by_run = (pl.DataFrame(lift(totals[:, run]), _LIFTS, orient="col") for run in runs)
    return pl.concat(by_run).fill_nan(None)


SENSITIVITY = Step(
    "sensitivity", "Varying the values", sensitivity, Result, (POLICIES, FRONTIER, RECOMMENDATION)
)
