"""The rule that produced the log, placement by placement."""

import polars as pl

from estimators.logged_rule.coverage import (
    UnderReserves,
)
from estimators.logged_rule.fidelity import Fidelity
from pipeline.config.policy_spec import PolicySpec
from pipeline.fitted.rule import LoggedRule
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.logged_rule.diagnosis import assumptions, check_rule, judge, placed_warnings
from pipeline.steps.logged_rule.inference import InferredRule, infer_placement
from pipeline.study.batch import Batch
from pipeline.study.step import Step, Study


def logged_rule(study: Study) -> LoggedRule:
    """The rule in `[auction]`, completed from the log, and how much of the log it reproduces."""
    log = study[CATALOGUE]
    log.require_placements(study.settings.placements, "[placements]")
    found: list[InferredRule] = []
    for index in range(len(log.placements)):
        found.append(infer_placement(study, log, index, found[0].policy if found else None))

    # Not `found`, whose samples would be sent to every worker of a cluster.
    checkers, policies = [its.checker_of for its in found], [its.policy for its in found]

    def check(batch: Batch) -> dict[int, tuple[Fidelity, UnderReserves]]:
        parts = (part for _, part in batch.by_placement())
        return {
            part.placement: check_rule(checkers[part.placement](part), policies[part.placement])
            for part in parts
        }

    checks = list(log.batches(study).map(check))
    rules, matches, examples, warnings = [], [], [], []
    for index, (placement, its) in enumerate(zip(log.placements, found, strict=True)):
        match = sum((counts[index][0] for counts in checks if index in counts), Fidelity())
        under = sum((counts[index][1] for counts in checks if index in counts), UnderReserves())
        rule, failed, notes = judge(study, placement, its, match, under)
        rules.append(rule)
        matches.append(match)
        examples += [failed] * bool(len(failed))
        warnings.append(notes)
    assumed = placed_warnings(
        log, [assumptions(study, *pair) for pair in zip(log.placements, found, strict=True)]
    )
    overall = sum(matches, Fidelity())
    return LoggedRule(
        **{
            **vars(rules[0]),
            "rule": PolicySpec.across(
                {p.name: r.rule for p, r in zip(log.placements, rules, strict=True)}
            ),
            "position_match": overall.position_match,
            "price_match": overall.price_match,
        },
        table=examples[0] if examples else pl.DataFrame(),
        placements=rules if log.has_placements else [],
        reserve_unit=log.reserve_unit,
        warnings=placed_warnings(log, warnings) + assumed,
        assumptions=assumed,
    )


LOGGED_RULE = Step(
    "logged_rule",
    "Checking the logged rule",
    logged_rule,
    LoggedRule,
    (CATALOGUE,),
    ("auction", "placements", "clicks"),
)
