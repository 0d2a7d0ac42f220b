"""Complete the logged rule's formula, and check it against the log."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.fidelity import is_poor
from estimators.logged_rule.parameters import (
    Estimate,
    Scored,
    infer_bar,
    infer_parameters,
    score_errors,
)
from pipeline.config.formulas import INFER, used_parameters
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.fits.rule.inputs import PageKind, RuleInputs, Source
from pipeline.formatting import listed, share
from pipeline.passes.batch import Batch
from pipeline.sql.expression import names_in
from pipeline.warnings.notice import Notice
from replay import Users
from replay.arrays import Bools, Floats

_SEARCHED_ROWS = 40_000
_SAME_SCORE = 1e-3
_WORST_ROWS = 5
_WIDE = 0.05  # An interval that is wider than this share of its value is worth a warning.
_SIZES = np.geomspace(1e-6, 1e9, 16)


@dataclass(frozen=True)
class FormulaSample:
    """A sample of one placement, which any parameters can be tried on."""

    inputs: RuleInputs
    batch: Batch
    kind: PageKind
    checker: RuleChecker
    cache: dict[Source, Floats] = field(default_factory=dict)

    def scored(self, rule: PolicySpec) -> Scored:
        compiled = self.inputs.compiled(rule, self.kind)
        auctions = self.inputs.with_columns(self.checker.auctions, compiled, self.batch, self.cache)
        ones = np.ones(len(auctions.bid))
        scoring = compiled.policy.scoring(auctions, Users(ones, ones, None))
        return Scored(compiled.policy.terms(auctions), scoring, compiled.power)

    def head(self) -> "FormulaSample":
        enough = int(np.searchsorted(self.batch.offsets, _SEARCHED_ROWS))
        first = self.checker.where(np.arange(len(self.checker.auctions)) < enough)
        return FormulaSample(self.inputs, self.batch.head(enough), self.kind, first)


def with_parameters(
    rule: PolicySpec, given: Mapping[str, Any], sample: FormulaSample, where: str
) -> tuple[PolicySpec, dict[str, Estimate]]:
    """Give the rule a value for each parameter that is to be inferred."""
    unknown = [name for name, value in given.get("parameters", {}).items() if value == INFER]
    in_score = [name for name in used_parameters(given, "score") if name in unknown]
    bars, found = [name for name in unknown if name not in in_score], dict[str, Estimate]()
    # The score's own parameters are found as if all were eligible, and again once bars are known.
    for eligibility in [None, rule.eligibility] if bars else [rule.eligibility]:
        if in_score:
            base, head = rule.changed(eligibility=eligibility), sample.head()

            def scored_at(values: Mapping[str, float]) -> Scored:
                return head.scored(base.changed(parameters=values))  # noqa: B023

            found |= infer_parameters(head.checker, scored_at, in_score) or {}
            rule = rule.changed(parameters={name: each.value for name, each in found.items()})
        for name in bars if sample.checker.logged.shown.any() else ():
            if (bar := _bar(rule, name, sample)).is_determined:
                found[name], rule = bar, rule.changed(parameters={name: bar.value})
    if lacking := [name for name in unknown if name not in found]:
        raise InputError(
            f"{where}: the log cannot tell {listed(lacking)}, as it has too few scores, prices or "
            "positions that depend on that. Give a number under parameters."
        )
    return rule, found


def _bar(rule: PolicySpec, name: str, sample: FormulaSample) -> Estimate:
    def eligible_at(value: float) -> Bools:
        tried = rule.changed(score=None, parameters={name: value})
        return np.asarray(sample.scored(tried).terms.bid > 0)

    named = names_in(rule.eligibility or "") & sample.inputs.columns.keys()
    columns = (sample.inputs.columns[column].of(sample.batch) for column in named)
    numbers = (cells.drop_nulls().to_numpy() for cells in columns if cells.dtype.is_numeric())
    seen = [np.quantile(cells, np.linspace(0, 1, 21)) for cells in numbers if len(cells)]
    levels = np.concatenate([[0.0], _SIZES, -_SIZES, *seen])
    all_eligible = sample.scored(rule.changed(eligibility=None))
    return infer_bar(sample.checker, all_eligible, eligible_at, levels[np.isfinite(levels)])


def parameter_warnings(found: Mapping[str, Estimate]) -> list[Notice]:
    """Warn of the parameters that the log leaves open, or gives only roughly."""
    warnings = []
    if loose := [name for name, each in found.items() if not each.is_determined]:
        values = listed([f"{name} = {found[name].value:g}" for name in loose])
        cause = f"tell {listed(loose)} apart" if len(loose) > 1 else f"tell {loose[0]}"
        warnings.append(
            Notice(
                "parameters-undetermined",
                f"The log cannot {cause}: other values reproduce it as well. The study takes "
                f"{values}, so a policy that sets one of them may not be the change that you mean.",
            )
        )
    for name, each in found.items():
        width = np.inf if each.low is None or each.high is None else each.high - each.low
        if each.is_determined and width > _WIDE * max(abs(each.value), 1e-2):
            text = (
                f"From the logged {each.basis}, {name} is only known to be {each.span}. It is "
                f"taken to be {each.value:g}, and intervals do not cover that doubt."
            )
            warnings.append(Notice("parameter-rough", text, value=each.value))
    return warnings


def unscored_warning(score: str, rows: int, of: int, *, is_exact: bool = True) -> Notice:
    """Count the `rows`, `of` all the log's, that a formula gives no score."""
    return Notice(
        "unranked-rows",
        "Rows whose score is empty or infinite, or whose weight on the bid is not above 0: "
        f"{'about ' * (not is_exact)}{rows:,}, or {share(rows / of)}. They do not compete under "
        f"{score}. To give an empty cell a value, use COALESCE.",
        share=rows / of,
        rows=rows,
    )


def against_logged_scores(
    rule: PolicySpec, sample: FormulaSample
) -> tuple[float | None, pl.DataFrame, list[Notice]]:
    """Return the share of rows whose logged score the formula gives, and those that differ most.

    The scores may differ by a common factor, which changes neither the order nor any price.
    """
    if not rule.score or (logged := sample.checker.logged.score) is None:
        return None, pl.DataFrame(), []
    scored = sample.scored(rule)
    errors, scale = score_errors(scored, logged)
    if not (checked := np.isfinite(errors)).any():
        return None, pl.DataFrame(), []
    match = float(np.mean(np.abs(errors[checked]) <= _SAME_SCORE))
    columns = (sample.inputs.columns.get(name) for name in sorted(names_in(rule.score)))
    rows = sample.batch.rows.select("auction_id", "ad_id", "bid").with_columns(
        *(column.of(sample.batch) for column in columns if column),
        logged_score=logged,
        formula=scale * scored.scores**scored.power,
    )
    worst = np.argsort(-np.nan_to_num(np.abs(errors)), kind="stable")[:_WORST_ROWS]
    rows = rows[worst[np.abs(errors[worst]) > _SAME_SCORE]]
    if not is_poor(match):
        return match, rows, []
    examples = "; ".join(
        f"auction {row['auction_id']}, ad {row['ad_id']}: {row['formula']:.4g} for a logged "
        f"{row['logged_score']:.4g}"
        for row in rows.head(3).to_dicts()
    )
    text = (
        f"The formula gives the logged score, up to one common factor, in only {share(match)} of "
        f"rows, so a term may be missing or wrong. The rows that differ most are {examples}."
    )
    return match, rows, [Notice("score-differs", text, score_match=match)]
