"""How much the lifts rest on the inferred values."""

import polars as pl

from pipeline.rules import Rule
from pipeline.steps.bench import Bench
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.policies import POLICIES
from pipeline.steps.recommendation import RECOMMENDATION
from pipeline.steps.results import Result
from pipeline.steps.settling import Markets
from pipeline.steps.study import Step, Study
from pipeline.steps.world import Scenario

_MOST_POLICIES = 6
_LIFTS = pl.col("^.*_lift$")


def sensitivity(study: Study) -> Result:
    """Lifts with every value at its low and at its high bound, for the candidate and policies named
    singly.
    """
    policies, candidate, frontier = (
        study[POLICIES],
        study[RECOMMENDATION].candidate,
        study[FRONTIER].table,
    )
    chosen = [
        0,
        *([candidate.number] if candidate else []),
        *policies.table.filter("named_singly")["number"],
    ]
    numbers = list(dict.fromkeys(chosen))[: _MOST_POLICIES + 1]
    if len(numbers) < 2:
        return Result()
    bench, tables = Bench.of(study), []
    for (bidders,), rows in frontier.filter(pl.col("number").is_in(numbers)).group_by(
        "bidders", maintain_order=True
    ):
        if len(rows) < 2:
            continue
        rules = [Rule.of(row) for row in rows.iter_rows(named=True)]
        markets = Markets.of(bench) if bidders == "adaptive" else None
        found = {"estimate": rows.select(_LIFTS)}
        for name, bound in (("low", "value_low"), ("high", "value_high")):
            at_bound = bench.with_world(bound=bound)
            scenarios = (
                [s.scenario for s in markets.settle(at_bound, rules)]
                if markets
                else [Scenario(rule, bidders) for rule in rules]
            )
            found[name] = at_bound.lifts(scenarios)
        for name in ("low", "estimate", "high"):
            tables.append(
                rows.select("number", "policy", "bidders", values=pl.lit(name)).hstack(found[name])[
                    1:
                ]
            )
    return Result(table=pl.concat(tables)) if tables else Result()


SENSITIVITY = Step(
    "sensitivity", "Varying the values", sensitivity, Result, (POLICIES, FRONTIER, RECOMMENDATION)
)
