"""The rule that produced the log, placement by placement."""

from typing import Any

import polars as pl

from estimators.logged_rule.comparison import Comparison
from estimators.logged_rule.coverage import UnderReserves
from estimators.logged_rule.floors import floors_by_column
from pipeline.config.formulas import EXPRESSION_KEYS, bid_names
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.log.columns import LogColumns
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.diagnosis import assumptions, figures_of, judge, placed_warnings
from pipeline.fits.rule.formula import against_logged_scores, unscored_warning
from pipeline.fits.rule.inference import InferredRule, infer_placement
from pipeline.fits.rule.inputs import RuleInputs, logged_table
from pipeline.fits.rule.segments import read_segments, require_suited
from pipeline.fits.rule.stored import LoggedRule
from pipeline.logs.lookups import segment_lookup
from pipeline.passes.batch import AD, Batch
from pipeline.warnings.notice import Notice
from replay import allocate

_MAY_SET_FLOORS = ("placement", "keyword", "advertiser_id", "campaign_id")


def fit_rule(columns: LogColumns) -> LoggedRule:
    stored, log = columns.stored, columns.log
    log.require_placements(stored.settings.placements, "[placements]")
    given = [stored.settings.rule_of(placement.name) for placement in log.placements]
    inputs, of_tables = _logged_inputs(columns, given)
    found: list[InferredRule] = []
    for index in range(len(log.placements)):
        found.append(infer_placement(stored, log, inputs, index, found[0].rule if found else None))

    # Not `found`, whose samples would be sent to every worker of a cluster.
    checks = [inferred.check for inferred in found]

    def check(batch: Batch) -> list[tuple[int, Comparison, UnderReserves]]:
        return [(p.kind.placement, *checks[p.kind.placement](p)) for p in inputs.parts(batch)]

    batches, score_rows = log.batches(stored, also=inputs.stored), []
    checked = [part for parts in batches.map(check) for part in parts]
    rules, matches, examples, warnings = [], [], [], []
    for index, (placement, inferred) in enumerate(zip(log.placements, found, strict=True)):
        match = sum((match for number, match, _ in checked if number == index), Comparison())
        under = sum((under for number, _, under in checked if number == index), UnderReserves())
        rule, failed, notes = judge(stored.settings.input, log, placement, inferred, match, under)
        share, rows, differs = against_logged_scores(inferred.rule, inferred.formula_sample)
        formula = {"formula_match": share, "by_segment": given[index].get("by_segment")}
        rules.append(rule.model_copy(update=formula))
        if under.unscored:
            notes.append(unscored_warning(inferred.rule.score or "", under.unscored, under.rows))
        score_rows += [rows] * bool(len(rows))
        matches.append(match)
        examples += [failed] * bool(len(failed))
        warnings.append(notes + differs)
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
        inputs=inputs,
        score_rows=score_rows[0] if score_rows else pl.DataFrame(),
        floors=_floors(columns),
        warnings=placed_warnings(log, warnings) + assumed + of_tables,
        assumptions=assumed,
    )


def _logged_inputs(
    columns: LogColumns, given: list[dict[str, Any]]
) -> tuple[RuleInputs, list[Notice]]:
    """Find the columns and read the tables that each placement's `given` keys name."""
    settings, tables, warnings, rules = columns.stored.settings, {}, [], []
    for index, keys in enumerate(given):
        parameters = dict.fromkeys(keys.get("parameters", ()), 1.0)
        expressions = {key: keys.get(key) for key in EXPRESSION_KEYS}
        rules.append(PolicySpec(slots=1, parameters=parameters, **expressions))
        if path := keys.get("by_segment"):
            lookup = segment_lookup(columns.stored.table(path), parameters)
            tables[logged_table(index)], more = read_segments(path, lookup, columns)
            require_suited(path, tables[logged_table(index)], rules[-1], columns.log)
            warnings += more
    inputs = RuleInputs(bids=sorted(bid_names(settings.columns)), zone=settings.input.time_zone)
    return inputs.including(rules, tables, columns), list(dict.fromkeys(warnings))


def _floors(columns: LogColumns) -> pl.DataFrame:
    rows = columns.log.sample_rows
    if not columns.log.has("reserve_price"):
        return pl.DataFrame()
    names = [*columns.log.kept, *filter(columns.log.has, _MAY_SET_FLOORS)]
    candidates = pl.DataFrame(
        [rows[columns.find(name)].alias(name) for name in dict.fromkeys(names)]
    )
    floors = floors_by_column(rows["reserve_price"], candidates) if names else None
    return pl.DataFrame() if floors is None else floors


def replayed_sample(log: LogSummary, rule: LoggedRule) -> pl.DataFrame:
    """The ads that the rule shows in a sample, with each `slot` and its two prices."""
    tables = []
    for part in rule.inputs.parts(log.sample):
        batch, page = part.batch, allocate(*rule.applied(part))
        prices = {"logged": batch.floats("price"), "replayed": page.price}
        tables.append(log.table[batch.ad].select(*AD, slot=page.position, **prices))
    return pl.concat(tables).filter(pl.col("slot") > 0).fill_nan(None)
