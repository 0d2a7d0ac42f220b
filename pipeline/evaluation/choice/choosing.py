"""Choose which policy to test, if any.

The best lift among hundreds of policies is biased upwards. So the selection half of the log chooses
the policy, and the holdout half measures its lift. Each half has its own click model.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import polars as pl

from estimators.decision.ranges import SOURCES
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM, FIXED, Response
from pipeline.evaluation.choice.experiment import needs_budget_split, size_experiment, split_test
from pipeline.evaluation.choice.price_rises import largest_rise, rise_on_sample
from pipeline.evaluation.choice.recommendation import (
    Candidate,
    HeldOutLift,
    Recommendation,
    SplitTest,
)
from pipeline.evaluation.choice.wording import KEEP, as_actions, barred_note, verdict
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.policies.limits import recommendable, within_limits
from pipeline.evaluation.settling.causes import ranges_of, with_ranges
from pipeline.fits.fitted_market import Counterfactual
from pipeline.fits.worlds import REDRAWN
from pipeline.warnings.notice import Notice

_FINALISTS, _TRIED = 23, 7  # With the logged rule, 24 and 8 policies fill whole SIMD vectors.
_NEGLIGIBLE = 0.01
_NUDGE = 1.05  # Reserves are also tried this much higher, to penalise one on a narrow revenue peak.


def recommend(evaluation: Evaluation) -> Recommendation:
    settings, policies, logged = (
        evaluation.settings.study,
        evaluation.policies.table,
        evaluation.fits.rule,
    )
    strategies = evaluation.fits.strategies
    is_sound = _is_sound(evaluation)
    candidate, barred = _candidate(evaluation) if is_sound else (None, [])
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
    elif not is_sound:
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
            row = _beyond_limits(evaluation).filter(number=number).row(0, named=True)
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


def _is_sound(evaluation: Evaluation) -> bool:
    """Whether the baseline reproduces the log, on all but a negligible share of its traffic."""
    replays, rules = evaluation.replays, evaluation.fits.rule.each
    is_poor = [rule.is_poor or n in replays.missed_placements for n, rule in enumerate(rules)]
    if len(rules) == 1 or not any(is_poor):
        return not any(is_poor)
    totals = replays.by_placement.filter(number=0, bidders=FIXED.name)["impressions", "revenue"]
    totals = totals.with_columns(logged=pl.Series([r.logged_impressions or 0.0 for r in rules]))
    return all(
        column.filter(is_poor).sum() <= _NEGLIGIBLE * float(column.sum()) for column in totals
    )


def _caveats(candidate: Candidate, policies: pl.DataFrame) -> list[Notice]:
    substitute = policies["substitute"][candidate.number]
    if substitute and candidate.decisive.response.in_equilibrium:
        return [
            Notice("equilibrium-bound", f"Of the best candidate's settled figures: {substitute}")
        ]
    return []


def _long_run(evaluation: Evaluation) -> Response | None:
    """Return the requested long-run response that best suits the logged bidders, if any."""
    world, settings = evaluation.evaluator.market.world, evaluation.settings.study
    standing = evaluation.fits.values.method == "marginal_cost" or settings.never_react
    in_rounds = standing or (world and not world.is_all_manual)
    order = (ADAPTIVE, EQUILIBRIUM) if in_rounds else (EQUILIBRIUM, ADAPTIVE)
    return next(filter(settings.responses.__contains__, order), None)


def _candidate(evaluation: Evaluation) -> tuple[Candidate | None, list[int]]:
    """Return the best policy, and the numbers of the finalists that break a limit in another world.

    Such a finalist is returned as the best policy only if no other finalist passes.
    """
    long_run, evaluator = _long_run(evaluation), evaluation.evaluator
    horizons = [FIXED, long_run] if long_run else [FIXED]
    finalists, barred = _finalists(evaluation, horizons), []
    if finalists and len(evaluation.fits.strategies.worlds) > 1:
        beyond = set(_beyond_limits(evaluation)["number"])
        barred = [number for number in finalists if number in beyond]
        finalists.sort(key=beyond.__contains__)
    # A few at a time, as one of the first nearly always passes.
    groups = (finalists[first : first + _TRIED] for first in range(0, len(finalists), _TRIED))
    passing = (rows for some in groups for rows in _unvetoed(evaluation, some, horizons))
    affordable = (
        rows for rows in passing if _keeps_prices(evaluation, rows["number"][0], horizons)
    )
    if (measured := next(affordable, None)) is None:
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
        long_run=held_out[1] if long_run else None,
        experiment=size_experiment(evaluator, control, treatment, held_out[0].revenue_lift),
        range_widths={
            row["metric"]: {key: row[key] for key in SOURCES} for row in ranges.to_dicts()
        },
    )
    return candidate, barred


def _unvetoed(
    evaluation: Evaluation, numbers: list[int], horizons: Sequence[Response]
) -> list[pl.DataFrame]:
    """Return the holdout lifts of each policy that stays within the loss limits on that half.

    Holdout revenue is not used to choose, so the quoted lift stays unbiased.
    """
    tables, holdout = [], evaluation.evaluator.half("holdout")
    for response in horizons:
        if numbers:
            rows = holdout.measure(evaluation.counterfactuals(response, numbers))[1:]
            rows = rows.with_columns(number=pl.Series(numbers), bidders=pl.lit(response.name))
            tables.append(rows.filter(within_limits(holdout.settings, at_launch=response is FIXED)))
            numbers = tables[-1]["number"].to_list()
    return [pl.concat(tables).filter(number=number) for number in numbers]


def _keeps_prices(evaluation: Evaluation, number: int, horizons: Sequence[Response]) -> bool:
    """Whether the policy keeps advertisers' price rises within `study.max_price_rise`."""
    evaluator, most = evaluation.evaluator, evaluation.settings.study.max_price_rise
    arms = (evaluation.counterfactuals(response, [number]) for response in horizons)
    return most is None or all(largest_rise(evaluator, both) <= most + 1e-9 for both in arms)


def _likely_to_keep_prices(
    evaluation: Evaluation, numbers: list[int], horizons: Sequence[Response]
) -> Iterator[int]:
    evaluator, most = evaluation.evaluator, evaluation.settings.study.max_price_rise
    if most is None:
        yield from numbers
        return
    rises = [
        rise_on_sample(evaluator, evaluation.counterfactuals(response, [])[0])
        for response in horizons
    ]
    for number in numbers:
        treated = (evaluation.counterfactuals(response, [number])[1] for response in horizons)
        if all(rise(arm) <= most + 1e-9 for rise, arm in zip(rises, treated, strict=True)):
            yield number


def _finalists(evaluation: Evaluation, horizons: Sequence[Response]) -> list[int]:
    """The policies that keep within the limits and gain most on the selection half, best first."""
    policies, results = evaluation.policies.table, (evaluation.replays, evaluation.adaptive)
    selection = pl.concat(map(evaluation.selection, horizons))
    whole = pl.concat([result.table for result in results], how="diagonal")
    if len(horizons) == 1:
        rules = evaluation.policies.rules
        policies = policies.filter([not rule.moves_to_first_price(rules[0]) for rule in rules])
    allowed = policies.filter(recommendable(evaluation.settings)).select("number")
    if len(evaluation.fits.strategies.worlds) > 1:
        allowed = allowed.join(evaluation.ranges.worlds, on="number", how="semi")
    for response in horizons:
        for table in (selection, whole):
            keeps = table.filter(
                within_limits(evaluation.settings.study, at_launch=response is FIXED),
                bidders=response.name,
            )
            allowed = allowed.join(keeps, on="number", how="semi")

    def lifts(response: Response, name: str) -> pl.DataFrame:
        return selection.filter(bidders=response.name).select(
            "number", pl.col("revenue_lift").round(9).alias(name)
        )

    best = (
        allowed.join(lifts(FIXED, "launch"), on="number")
        .join(lifts(horizons[-1], "gain"), on="number")
        .filter(pl.col("gain") > 0)
        .sort("gain", "number", descending=[True, False])
    )
    likely = islice(
        _likely_to_keep_prices(evaluation, best["number"].to_list(), horizons), _FINALISTS
    )
    best = best.filter(pl.col("number").is_in(list(likely)))
    if best.is_empty():
        return []
    logged, *others = evaluation.counterfactuals(FIXED, best["number"].to_list())
    nudged = evaluation.evaluator.half("selection").lifts(
        [logged, *(Counterfactual(_nudged(s.rule, logged.rule)) for s in others)]
    )
    fall = (best["launch"] - nudged["revenue_lift"][1:]).clip(0)
    return best.sort((best["gain"] - fall).round(9), descending=True, maintain_order=True)[
        "number"
    ].to_list()


def _nudged(policy: PolicySpec, logged: PolicySpec) -> PolicySpec:
    """Raise the policy's reserves by the factor `_NUDGE`, on the placements that it changes."""

    def nudged(rule: PolicySpec) -> PolicySpec:
        price = rule.reserve_price and rule.reserve_price * _NUDGE
        return rule.changed(reserve_price=price, reserve_score=rule.reserve_score * _NUDGE)

    return policy.mapped(nudged, policy.changed_placements(logged) or None)


def _beyond_limits(evaluation: Evaluation) -> pl.DataFrame:
    """Return the rows of `ranges.worlds` that break a loss limit, leaving out the first world."""
    worlds = evaluation.ranges.worlds
    others = worlds.filter(pl.col("world").is_in(evaluation.fits.strategies.worlds[1:]))
    return others.filter(~within_limits(evaluation.settings.study, at_launch=False))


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
