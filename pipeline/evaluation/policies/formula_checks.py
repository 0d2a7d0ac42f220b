"""Warn of what may surprise in a policy's formula, its signals or its settings by segment."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from estimators.logged_rule.coverage import unscored
from pipeline.config.formulas import named_columns
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.evaluation.policies.fitted import of_placements
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import ReplayBatch
from pipeline.fits.rule.formula import unscored_warning
from pipeline.fits.rule.inputs import RuleInputs, logged_table
from pipeline.formatting import listed, share
from pipeline.schema import extra
from pipeline.warnings.notice import Notice
from replay.policy import FITTED, LOGGED

_MOST_TRIED = 16  # Of the policies that have one formula.


def formula_warnings(
    fits: Fits, policies: Sequence[PolicySpec], sample: Callable[[], ReplayBatch]
) -> Iterator[Notice]:
    rules = of_placements(policies)
    qualities = sorted({rule.quality for rule in rules} - {LOGGED, FITTED})
    for name in qualities:
        if unranked := 1 - float(np.mean(fits.log.sample.floats(extra(name, "number")) > 0)):
            text = (
                f"Rows whose {name} is empty or not above 0: about {share(unranked)}. They do not "
                "compete under a policy that ranks by it."
            )
            yield Notice("unranked-rows", text, share=unranked)
    for score in dict.fromkeys(rule.score for rule in rules if rule.score):
        own = [policy for policy in policies if any(rule.score == score for rule in policy.each)]
        yield from _unscored(fits, score, own[:: -(-len(own) // _MOST_TRIED)], sample())
    yield from _outranked(fits.rule.inputs, policies)
    expressions = {(rule.score, rule.eligibility): rule for rule in rules}.values()
    named = [name for rule in expressions for _, name in named_columns(rule.key_values())]
    lacking = fits.clicks.signals.lacking([*named, *qualities], fits.columns)
    if lacking and fits.clicks.fitted:
        signals = ", ".join(f'"{name}"' for name in [*fits.settings.clicks.signals, *lacking])
        yield Notice(
            "uncalibrated-signal",
            f"A policy ranks by {listed(lacking)}, which the click model was not calibrated on. "
            "So it is judged by a fit that favours today's rule, and a better signal may look "
            f"worse. Fit again with signals = [{signals}] under [clicks].",
        )


def _unscored(
    fits: Fits, score: str, policies: Sequence[PolicySpec], sample: ReplayBatch
) -> Iterator[Notice]:
    """Count the rows that a formula leaves with no score, if more than under the logged rule."""

    def count(policy: PolicySpec) -> tuple[int, int]:
        parts = (part for part in sample.parts if policy.on(part.placement).score == score)
        pairs = [(part.policy(policy), part.with_columns(policy)) for part in parts]
        scored = sum(int((rule.terms(auctions).bid > 0).sum()) for rule, auctions in pairs)
        return sum(int(unscored(*pair).sum()) for pair in pairs), scored

    counts, rows = list(map(count, policies)), len(sample.batch.rows)
    if all(lacking and not scored for lacking, scored in counts):
        raise InputError(
            f"score = {score!r} gives no row a score: its weight on the bid is always empty, "
            "infinite or not above 0. Check its columns and parameters."
        )
    if (most := max(counts)[0]) > count(fits.rule.rule)[0]:
        every = fits.log.rows
        yield unscored_warning(score, round(most * every / rows), every, is_exact=every == rows)


def _outranked(logged: RuleInputs, policies: Sequence[PolicySpec]) -> Iterator[Notice]:
    """Say how each setting that policies change meets the logged table's."""
    changed: set[str] = set()
    for placement, base in enumerate(policies[0].each):
        if table := logged.tables.get(logged_table(placement)):
            before, others = base.settings(), [each.on(placement).settings() for each in policies]
            changed |= {k for k in table.settings if any(o.get(k) != before.get(k) for o in others)}
    if keys := sorted(changed - {"reserve_price"}):
        yield Notice(
            "segments-outrank",
            f"A policy changes {listed(keys)}, which the logged rule sets by segment. The change "
            "applies only to rows that the logged table gives no value.",
        )
