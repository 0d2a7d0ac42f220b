"""The rule that produced the log, placement by placement."""

import polars as pl

from estimators.logged_rule.comparison import Comparison
from estimators.logged_rule.coverage import UnderReserves
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.diagnosis import assumptions, figures_of, judge, placed_warnings
from pipeline.fits.rule.inference import InferredRule, infer_placement
from pipeline.fits.rule.stored import LoggedRule
from pipeline.passes.batch import AD, Batch
from pipeline.passes.stored_log import StoredLog
from replay import allocate


def fit_rule(stored: StoredLog, log: LogSummary) -> LoggedRule:
    log.require_placements(stored.settings.placements, "[placements]")
    found: list[InferredRule] = []
    for index in range(len(log.placements)):
        found.append(infer_placement(stored, log, index, found[0].policy if found else None))

    # Not `found`, whose samples would be sent to every worker of a cluster.
    checks = [inferred.check for inferred in found]

    def check(batch: Batch) -> list[tuple[int, Comparison, UnderReserves]]:
        return [(part.placement, *checks[part.placement](part)) for _, part in batch.by_placement()]

    checked = [part for parts in log.batches(stored).map(check) for part in parts]
    rules, matches, examples, warnings = [], [], [], []
    for index, (placement, inferred) in enumerate(zip(log.placements, found, strict=True)):
        match = sum((match for number, match, _ in checked if number == index), Comparison())
        under = sum((under for number, _, under in checked if number == index), UnderReserves())
        rule, failed, notes = judge(stored.settings.input, log, placement, inferred, match, under)
        rules.append(rule)
        matches.append(match)
        examples += [failed] * bool(len(failed))
        warnings.append(notes)
    assumed = placed_warnings(
        log,
        [
            assumptions(stored.settings.input, log, *pair)
            for pair in zip(log.placements, found, strict=True)
        ],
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


def replayed_sample(log: LogSummary, rule: LoggedRule) -> pl.DataFrame:
    """The ads that the rule shows in a sample, with each `slot` and its two prices."""
    tables = []
    for _, batch in log.sample.by_placement():
        page = allocate(rule.auctions(batch), batch.within_slots(rule.each[batch.placement].policy))
        prices = {"logged": batch.floats("price"), "replayed": page.price}
        tables.append(log.table[batch.ad].select(*AD, slot=page.position, **prices))
    return pl.concat(tables).filter(pl.col("slot") > 0).fill_nan(None)
