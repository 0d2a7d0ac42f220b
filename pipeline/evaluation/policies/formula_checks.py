"""Warn of what may surprise in a policy's formula, its signals or its settings by segment."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pipeline.config.formulas import named_columns
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.evaluation.policies.fitted import of_placements
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import ReplayBatch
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
    if (
        lacking := fits.clicks.signals.lacking([*named, *qualities], fits.columns)
        * fits.clicks.fitted
    ):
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
    """Count the eligible rows that a formula leaves with no score, under the worst parameters."""

    def count(policy: PolicySpec) -> tuple[int, int]:
        unscored = eligible = 0
        for part in (part for part in sample.parts if policy.on(part.placement).score == score):
            auctions, rule = part.with_columns(policy), part.policy(policy)
            bids = auctions.bid * (auctions.column(rule.eligible) if rule.eligible else 1) > 0
            unscored += int((bids & ~(rule.terms(auctions).bid > 0)).sum())
            eligible += int(bids.sum())
        return unscored, eligible

    counts = list(map(count, policies))
    if all(unscored == eligible > 0 for unscored, eligible in counts):
        raise InputError(
            f"score = {score!r} gives no row a score: its weight on the bid is always empty, "
            "infinite or not above 0. Check its columns and parameters."
        )
    if unscored := max(counts)[0]:
        rows, part = (
            round(unscored * fits.log.rows / len(sample.batch.rows)),
            unscored / max(counts)[1],
        )
        about = "about " * (fits.log.rows != len(sample.batch.rows))
        yield Notice(
            "unranked-rows",
            f"Rows whose score is empty or infinite, or whose weight on the bid is not above 0: "
            f"{about}{rows:,}, or {share(part)}. They do not compete under {score}. To give an "
            "empty cell a value, use COALESCE.",
            share=part,
            rows=rows,
        )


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
