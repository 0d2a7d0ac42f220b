"""Choose which policy to test, if any.

The best lift among hundreds of policies is biased upwards. So the selection half of the log chooses
the policy, and the holdout half measures its lift. Each half has its own click model.
"""

import polars as pl

from estimators.decision.ranges import SOURCES
from pipeline.config.responses import FIXED
from pipeline.evaluation.choice.experiment import needs_budget_split, size_experiment, split_test
from pipeline.evaluation.choice.finalists import Finalists
from pipeline.evaluation.choice.recommendation import (
    Candidate,
    HeldOutLift,
    Recommendation,
    SplitTest,
)
from pipeline.evaluation.choice.wording import KEEP, as_actions, barred_note, verdict
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.policies.limits import recommendable
from pipeline.evaluation.settling.causes import ranges_of, with_ranges
from pipeline.fits.worlds import REDRAWN
from pipeline.warnings.notice import Notice


def recommend(finalists: Finalists) -> Recommendation:
    evaluation = finalists.evaluation
    settings, policies, logged = (
        evaluation.settings.study,
        evaluation.policies.table,
        evaluation.fits.rule,
    )
    strategies = evaluation.fits.strategies
    candidate, barred = _candidate(finalists)
    singly = policies.filter("named_singly")["number"][1:2].to_list()
    tested = [candidate.number] if candidate else singly
    tests = [test for number in tested for test in _split_tests(evaluation, number)]
    if candidate and tests and tests[0].world == strategies.worlds[0]:
        candidate = candidate.model_copy(update={"experiment": tests[0].experiment})
    low = candidate.decisive.revenue_lift_low if candidate else None
    is_barred = candidate is not None and candidate.number in barred
    change = low is not None and low > settings.min_revenue_gain and not is_barred
    if policies.filter(recommendable(evaluation.settings)).is_empty():
        headline, text = KEEP, "The log supports no other policy that could be launched."
    elif not finalists.is_sound:
        headline, text = KEEP, "No change can be recommended from this baseline."
    else:
        headline, text = verdict(
            None if is_barred else candidate, change, logged, settings, strategies
        )
        if (
            barred
            and not change
            and evaluation.replays.table["revenue_lift_low"].is_not_null().any()
        ):
            number = candidate.number if candidate and is_barred else barred[0]
            row = (
                finalists.beyond_limits(evaluation.ranges.worlds)
                .filter(number=number)
                .row(0, named=True)
            )
            text += barred_note(
                as_actions(logged, evaluation.policies.rules[number]), row, settings
            )
    if any(each.sources["pricing"] == "assumed" for each in logged.each):
        text += " This assumes second-price auctions, which the log does not show."
    if logged.poor_fidelity() or evaluation.replays.missed_placements:
        text += " Treat every lift with care: the logged rule reproduces the log poorly."
    elif candidate and candidate.decisive.response.in_rounds and evaluation.adaptive.drifts:
        text += " Treat this with care: the logged bids are far from settled."
    caveats = _caveats(candidate, policies) if candidate else []
    return Recommendation(
        change=change,
        headline=headline,
        text=f"{headline} {text}",
        candidate=candidate,
        split_tests=tests,
        warnings=caveats,
    )


def _caveats(candidate: Candidate, policies: pl.DataFrame) -> list[Notice]:
    substitute = policies["substitute"][candidate.number]
    if substitute and candidate.decisive.response.in_equilibrium:
        return [
            Notice("equilibrium-bound", f"Of the best candidate's settled figures: {substitute}")
        ]
    return []


def _candidate(finalists: Finalists) -> tuple[Candidate | None, list[int]]:
    """Return the best policy, and the numbers of the finalists that break a limit in another world.

    Such a finalist is returned as the best policy only if no other finalist passes.
    """
    evaluation, evaluator = finalists.evaluation, finalists.evaluation.evaluator
    beyond = set(finalists.beyond_limits(evaluation.ranges.worlds)["number"])
    barred = [number for number in finalists.numbers if number in beyond]
    if (measured := finalists.best(beyond)) is None:
        return None, barred

    number = measured["number"][0]
    # The other worlds are run in rounds, and widen the range of whichever response decides.
    causes = evaluation.ranges.causes.filter(number=number)
    spans = pl.col("worlds_least", "worlds_most").fill_nan(None).max().over("metric")
    ranges = ranges_of(measured, causes.with_columns(spans))
    held_out = [
        HeldOutLift(**row) for row in with_ranges(measured, ranges, evaluator.metrics).to_dicts()
    ]
    control, treatment = evaluation.counterfactuals(FIXED, [number])
    candidate = Candidate(
        number=number,
        policy=evaluation.policies.table["policy"][number],
        rule=treatment.rule,
        launch=held_out[0],
        long_run=held_out[1] if len(held_out) > 1 else None,
        experiment=size_experiment(evaluator, control, treatment, held_out[0].revenue_lift),
        range_widths={
            row["metric"]: {key: row[key] for key in SOURCES} for row in ranges.to_dicts()
        },
    )
    return candidate, barred


def _split_tests(evaluation: Evaluation, number: int) -> list[SplitTest]:
    """Predict what tests of the policy would show, in each world where budgets or targets bind."""
    worlds, rule = evaluation.ranges.worlds, evaluation.policies.rules[number]
    if worlds.is_empty():
        return []
    tests, evaluator = [], evaluation.evaluator
    for row in worlds.filter(pl.col("world") != REDRAWN, number=number).iter_rows(named=True):
        in_world = evaluator.in_world(row["world"])
        if needs_budget_split(in_world, rule):
            launch = {metric: row[f"{metric}_lift"] for metric in evaluator.metrics}
            tests.append(split_test(in_world, number, rule, launch))
    return tests
