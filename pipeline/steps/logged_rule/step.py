"""The rule that produced the log, placement by placement."""

import polars as pl

from estimators.logged_rule.comparison import Comparison
from estimators.logged_rule.coverage import UnderReserves
from pipeline.config.policy_spec import PolicySpec
from pipeline.fitted.rule import LoggedRule
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.logged_rule.diagnosis import assumptions, figures_of, judge, placed_warnings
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
    checks = [its.check for its in found]

    def check(batch: Batch) -> list[tuple[int, Comparison, UnderReserves]]:
        return [(its.placement, *checks[its.placement](its)) for _, its in batch.by_placement()]

    checked = [part for parts in log.batches(study).map(check) for part in parts]
    rules, matches, examples, warnings = [], [], [], []
    for index, (placement, its) in enumerate(zip(log.placements, found, strict=True)):
        match = sum((match for number, match, _ in checked if number == index), Comparison())
        under = sum((under for number, _, under in checked if number == index), UnderReserves())
        rule, failed, notes = judge(study, placement, its, match, under)
        rules.append(rule)
        matches.append(match)
        examples += [failed] * bool(len(failed))
        warnings.append(notes)
    assumed = placed_warnings(
        log, [assumptions(study, *pair) for pair in zip(log.placements, found, strict=True)]
    )
    return LoggedRule(
        **{
            **vars(rules[0]),
            "rule": PolicySpec.across(
                {p.name: r.rule for p, r in zip(log.placements, rules, strict=True)}
            ),
            **figures_of(sum(matches, Comparison())),
            "misses": any(rule.misses for rule in rules),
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
