"""Which policy to test, if any.

The best of hundreds of policies flatters itself. So one half of the log chooses, with a click model
fitted to that half, and the other half, with its own, says what the choice gains.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice

import polars as pl

from estimators.decision.ranges import SOURCES
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM, FIXED, Response
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.experiment import size_experiment, split_test
from pipeline.evaluation.limits import recommendable, within_limits
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.price_rises import largest_rise, rise_on_sample
from pipeline.evaluation.ranges import ranges_of, with_ranges
from pipeline.evaluation.recommendation import Candidate, HeldOutLift, Recommendation, SplitTest
from pipeline.evaluation.settling import SettlingSample
from pipeline.fitted.strategies import REDRAWN
from pipeline.steps.adaptive_bids import ADAPTIVE_BIDS
from pipeline.steps.logged_rule.step import LOGGED_RULE
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.ranges import RANGES
from pipeline.steps.recommendation.wording import KEEP, as_actions, barred_note, verdict
from pipeline.steps.replays import REPLAYS
from pipeline.steps.strategies.step import STRATEGIES, world_of
from pipeline.steps.value_bounds import VALUE_BOUNDS
from pipeline.study.step import Step, Study

_BOUND = 0.05  # The share of spend that limits must hold for a split of traffic to mislead.
_FINALISTS, _TRIED = 23, 7  # With the logged rule, these fill whole vectors.
_NEGLIGIBLE = 0.01
_NUDGE = 1.05  # A reserve that would lose revenue if it were this much higher sits on a spike.


def recommend(study: Study) -> Recommendation:
    """The most revenue within the limits, chosen on half of the log and quoted from the other."""
    settings, policies, logged = study.settings.study, study[POLICIES].table, study[LOGGED_RULE]
    evaluator, strategies = evaluator_of(study), study[STRATEGIES]
    is_sound = _is_sound(study)
    candidate, barred = _candidate(study, evaluator) if is_sound else (None, [])
    singly = policies.filter("named_singly")["number"][1:2].to_list()
    tested = [candidate.number] if candidate else singly
    tests = [test for number in tested for test in _split_tests(study, evaluator, number)]
    if candidate and tests and tests[0].world == strategies.worlds[0]:
        candidate = candidate.model_copy(update={"experiment": tests[0].experiment})
    low = candidate.decisive.revenue_lift_low if candidate else None
    is_barred = candidate is not None and candidate.number in barred
    change = low is not None and low > settings.min_revenue_gain and not is_barred
    if policies.filter(recommendable(study.settings)).is_empty():
        headline, text = KEEP, "The log supports no other policy that could be launched."
    elif not is_sound:
        headline, text = KEEP, "No change can be recommended from this baseline."
    else:
        headline, text = verdict(
            None if is_barred else candidate, change, logged, settings, strategies
        )
        if barred and not change and study[REPLAYS].table["revenue_lift_low"].is_not_null().any():
            number = candidate.number if candidate and is_barred else barred[0]
            row = _beyond_limits(study).filter(number=number).row(0, named=True)
            text += barred_note(as_actions(logged, study[POLICIES].rules[number]), row, settings)
    if any(each.sources["pricing"] == "assumed" for each in logged.each):
        text += " This assumes second-price auctions, which the log does not show."
    if logged.poor_fidelity() or study[REPLAYS].missed_placements:
        text += " Treat every lift with care: the logged rule reproduces the log poorly."
    elif candidate and candidate.decisive.response.in_rounds and study[ADAPTIVE_BIDS].drifts:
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


def _is_sound(study: Study) -> bool:
    """Whether the baseline reproduces the log, on all but a negligible share of its traffic."""
    replays, rules = study[REPLAYS], study[LOGGED_RULE].each
    is_poor = [rule.is_poor or n in replays.missed_placements for n, rule in enumerate(rules)]
    if len(rules) == 1 or not any(is_poor):
        return not any(is_poor)
    totals = replays.by_placement.filter(number=0, bidders=FIXED.name)["impressions", "revenue"]
    totals = totals.with_columns(logged=pl.Series([r.logged_impressions or 0.0 for r in rules]))
    return all(its.filter(is_poor).sum() <= _NEGLIGIBLE * float(its.sum()) for its in totals)


def _caveats(candidate: Candidate, policies: pl.DataFrame) -> list[str]:
    substitute = policies["substitute"][candidate.number]
    if substitute and candidate.decisive.response.in_equilibrium:
        return [f"Of the best candidate's settled figures: {substitute}"]
    return []


def scenarios(study: Study, response: Response, numbers: Sequence[int]) -> list[Scenario]:
    """Return the logged rule and then these policies, under one response."""
    table = study[POLICIES].table
    rules = {number: PolicySpec.of(table.row(number, named=True)) for number in (0, *numbers)}
    if response.in_rounds:
        return [study[ADAPTIVE_BIDS].scenario(number, rule) for number, rule in rules.items()]
    return [Scenario(rule, response) for rule in rules.values()]


def _long_run(study: Study, evaluator: Evaluator) -> Response | None:
    """Return the response, of those asked for, that is most like the logged bidders."""
    world, settings = evaluator.market.world, study.settings.study
    standing = study[VALUE_BOUNDS].method == "marginal_cost" or settings.never_react
    in_rounds = standing or (world and not world.is_all_manual)
    order = (ADAPTIVE, EQUILIBRIUM) if in_rounds else (EQUILIBRIUM, ADAPTIVE)
    return next(filter(settings.responses.__contains__, order), None)


def _candidate(study: Study, evaluator: Evaluator) -> tuple[Candidate | None, list[int]]:
    """Return the best policy, and the numbers of the finalists that only another world rules out.

    One of those is the best only if no other passes.
    """
    long_run, holdout = _long_run(study, evaluator), evaluator.half("holdout")
    horizons = [FIXED, long_run] if long_run else [FIXED]
    finalists, barred = _finalists(study, evaluator, horizons), []
    if finalists and len(study[STRATEGIES].worlds) > 1:
        beyond = set(_beyond_limits(study)["number"])
        barred = [number for number in finalists if number in beyond]
        finalists.sort(key=beyond.__contains__)
    # A few at a time, as one of the first nearly always passes.
    groups = (finalists[first : first + _TRIED] for first in range(0, len(finalists), _TRIED))
    passing = (rows for some in groups for rows in _unvetoed(holdout, some, horizons))
    affordable = (rows for rows in passing if _keeps_prices(evaluator, rows["number"][0], horizons))
    if (measured := next(affordable, None)) is None:
        return None, barred

    number = measured["number"][0]
    # The other worlds are run in rounds, and widen the range of whichever response decides.
    causes = study[RANGES].causes.filter(number=number)
    spans = pl.col("worlds_least", "worlds_most").fill_nan(None).max().over("metric")
    ranges = ranges_of(measured, causes.with_columns(spans))
    held_out = [
        HeldOutLift(**row) for row in with_ranges(measured, ranges, evaluator.metrics).to_dicts()
    ]
    control, treatment = scenarios(study, FIXED, [number])
    candidate = Candidate(
        number=number,
        policy=study[POLICIES].table["policy"][number],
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
    holdout: Evaluator, numbers: list[int], horizons: Sequence[Response]
) -> list[pl.DataFrame]:
    """The holdout half's rows for each policy that keeps the limits there. Gain has no say."""
    tables = []
    for response in horizons:
        if numbers:
            rows = holdout.measure(scenarios(holdout.study, response, numbers))[1:]
            rows = rows.with_columns(number=pl.Series(numbers), bidders=pl.lit(response.name))
            tables.append(
                rows.filter(
                    within_limits(holdout.study.settings.study, at_launch=response is FIXED)
                )
            )
            numbers = tables[-1]["number"].to_list()
    return [pl.concat(tables).filter(number=number) for number in numbers]


def _keeps_prices(evaluator: Evaluator, number: int, horizons: Sequence[Response]) -> bool:
    most = evaluator.study.settings.study.max_price_rise
    arms = (scenarios(evaluator.study, response, [number]) for response in horizons)
    return most is None or all(largest_rise(evaluator, both) <= most + 1e-9 for both in arms)


def _likely_to_keep_prices(
    evaluator: Evaluator, numbers: list[int], horizons: Sequence[Response]
) -> Iterator[int]:
    study, most = evaluator.study, evaluator.study.settings.study.max_price_rise
    if most is None:
        yield from numbers
        return
    rises = [rise_on_sample(evaluator, scenarios(study, response, [])[0]) for response in horizons]
    for number in numbers:
        treated = (scenarios(study, response, [number])[1] for response in horizons)
        if all(rise(arm) <= most + 1e-9 for rise, arm in zip(rises, treated, strict=True)):
            yield number


def _finalists(study: Study, evaluator: Evaluator, horizons: Sequence[Response]) -> list[int]:
    """The policies that keep within the limits and gain most on the selection half, best first."""
    policies, results = study[POLICIES].table, (study[REPLAYS], study[ADAPTIVE_BIDS])
    selection = pl.concat([result.selection for result in results], how="diagonal")
    whole = pl.concat([result.table for result in results], how="diagonal")
    if len(horizons) == 1:
        rules = study[POLICIES].rules
        policies = policies.filter([not rule.moves_to_first_price(rules[0]) for rule in rules])
    allowed = policies.filter(recommendable(study.settings)).select("number")
    if len(study[STRATEGIES].worlds) > 1:
        allowed = allowed.join(study[RANGES].worlds, on="number", how="semi")
    for response in horizons:
        for table in (selection, whole):
            keeps = table.filter(
                within_limits(study.settings.study, at_launch=response is FIXED),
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
        _likely_to_keep_prices(evaluator, best["number"].to_list(), horizons), _FINALISTS
    )
    best = best.filter(pl.col("number").is_in(list(likely)))
    if best.is_empty():
        return []
    logged, *others = scenarios(study, FIXED, best["number"].to_list())
    nudged = evaluator.half("selection").lifts(
        [logged, *(Scenario(_nudged(s.rule, logged.rule)) for s in others)]
    )
    fall = (best["launch"] - nudged["revenue_lift"][1:]).clip(0)
    return best.sort((best["gain"] - fall).round(9), descending=True, maintain_order=True)[
        "number"
    ].to_list()


def _nudged(policy: PolicySpec, logged: PolicySpec) -> PolicySpec:
    def nudged(rule: PolicySpec) -> PolicySpec:
        price = rule.reserve_price and rule.reserve_price * _NUDGE
        return rule.changed(reserve_price=price, reserve_score=rule.reserve_score * _NUDGE)

    return policy.mapped(nudged, policy.changed_placements(logged) or None)


def _beyond_limits(study: Study) -> pl.DataFrame:
    """The rows of the worlds, but for the first, in which a policy loses more than is allowed."""
    worlds = study[RANGES].worlds
    others = worlds.filter(pl.col("world").is_in(study[STRATEGIES].worlds[1:]))
    return others.filter(~within_limits(study.settings.study, at_launch=False))


def _split_tests(study: Study, evaluator: Evaluator, number: int) -> list[SplitTest]:
    """What tests of the policy would show, in each world where budgets or targets bind."""
    worlds, rule = study[RANGES].worlds, study[POLICIES].rules[number]
    if worlds.is_empty() or any(each.traits.whole_page for each in rule.each):
        return []
    tests, sample = [], cache(lambda: SettlingSample.of(evaluator))
    for row in worlds.filter(pl.col("world") != REDRAWN, number=number).iter_rows(named=True):
        world = world_of(study, row["world"])
        if world and world.bound_share > _BOUND:
            launch = {metric: row[f"{metric}_lift"] for metric in evaluator.metrics}
            in_world = evaluator.with_market(world=world)
            tests.append(split_test(in_world, sample(), number, rule, launch))
    return tests


RECOMMENDATION = Step(
    "recommendation",
    "Choosing a policy",
    recommend,
    Recommendation,
    (LOGGED_RULE, VALUE_BOUNDS, STRATEGIES, POLICIES, REPLAYS, ADAPTIVE_BIDS, RANGES),
)
