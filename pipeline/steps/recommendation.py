"""Which policy to test, if any.

The best of hundreds of policies flatters itself. So one half of the log chooses, with a click model
fitted to that half, and the other half, with its own, says what the choice gains.
"""

from collections.abc import Sequence
from itertools import compress

import polars as pl

from pipeline.config.document import StudySettings
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM, FIXED, Response
from pipeline.evaluation.evaluator import LIFT_METRICS, Evaluator
from pipeline.evaluation.experiment import size_experiment
from pipeline.evaluation.limits import recommendable, within_limits
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.recommendation import Candidate, HeldOutLift, Recommendation
from pipeline.formatting import listed, percent
from pipeline.steps.adaptive_bids import ADAPTIVE_BIDS
from pipeline.steps.logged_rule.step import LOGGED_RULE
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.replays import REPLAYS
from pipeline.steps.value_bounds import VALUE_BOUNDS
from pipeline.study.step import Step, Study

_FINALISTS, _TRIED = 23, 7  # With the logged rule, these fill whole vectors.
_NUDGE = 1.05  # A reserve that would lose revenue if it were this much higher sits on a spike.


def recommend(study: Study) -> Recommendation:
    """The most revenue within the limits, chosen on half of the log and quoted from the other."""
    settings, policies, logged = study.settings.study, study[POLICIES].table, study[LOGGED_RULE]
    candidate = _candidate(study)
    low = candidate.decisive.revenue_lift_low if candidate else None
    change = low is not None and low > settings.min_revenue_gain
    if policies.filter(recommendable()).is_empty():
        text = "Keep the current rule: the log supports no other policy that could be launched."
    else:
        text = _verdict(candidate, change, logged.rule, settings)
    if logged.poor_fidelity():
        text += " Treat this with care: the logged rule reproduces the log poorly."
    elif candidate and candidate.decisive.response.in_rounds and study[ADAPTIVE_BIDS].drifts:
        text += " Treat this with care: the logged bids are far from settled."
    caveats = _caveats(candidate, policies) if candidate else []
    return Recommendation(change=change, text=text, candidate=candidate, warnings=caveats)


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


def _long_run(study: Study) -> Response | None:
    """Return the response, of those asked for, that is most like the logged bidders."""
    standing = study[VALUE_BOUNDS].method == "marginal_cost" or study.settings.study.never_react
    order = (ADAPTIVE, EQUILIBRIUM) if standing else (EQUILIBRIUM, ADAPTIVE)
    return next(filter(study.settings.study.responses.__contains__, order), None)


def _candidate(study: Study) -> Candidate | None:
    evaluator, long_run = evaluator_of(study), _long_run(study)
    horizons = [FIXED, long_run] if long_run else [FIXED]
    holdout = evaluator.half("holdout")
    finalists = _finalists(study, evaluator, horizons)
    # A few at a time, as one of the first nearly always passes.
    groups = (finalists[first : first + _TRIED] for first in range(0, len(finalists), _TRIED))
    passing = (number for some in groups for number in _unvetoed(holdout, some, horizons))
    if (number := next(passing, None)) is None:
        return None

    held_out = [
        HeldOutLift(
            bidders=response.name,
            **holdout.measure(scenarios(study, response, [number])).row(1, named=True),
        )
        for response in horizons
    ]
    control, treatment = scenarios(study, FIXED, [number])
    return Candidate(
        number=number,
        policy=study[POLICIES].table["policy"][number],
        rule=treatment.rule,
        launch=held_out[0],
        long_run=held_out[1] if long_run else None,
        experiment=size_experiment(evaluator, control, treatment, held_out[0].revenue_lift),
    )


def _unvetoed(holdout: Evaluator, numbers: list[int], horizons: Sequence[Response]) -> list[int]:
    """Drop the policies that break the limits on the holdout half. It has no say on revenue."""
    for response in horizons:
        if numbers:
            lifts = holdout.lifts(scenarios(holdout.study, response, numbers))[1:]
            keeps = lifts.select(within_limits(holdout.study.settings.study)).to_series()
            numbers = list(compress(numbers, keeps))
    return numbers


def _finalists(study: Study, evaluator: Evaluator, horizons: Sequence[Response]) -> list[int]:
    """The policies that keep within the limits and gain most on the selection half, best first."""
    policies, results = study[POLICIES].table, (study[REPLAYS], study[ADAPTIVE_BIDS])
    selection = pl.concat([result.selection for result in results], how="diagonal")
    whole = pl.concat([result.table for result in results], how="diagonal")
    if len(horizons) == 1:
        rules = study[POLICIES].rules
        policies = policies.filter([not rule.moves_to_first_price(rules[0]) for rule in rules])
    allowed = policies.filter(recommendable()).select("number")
    for response in horizons:
        for table in (selection, whole):
            keeps = table.filter(within_limits(study.settings.study), bidders=response.name)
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
        .head(_FINALISTS)
    )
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


def _verdict(
    candidate: Candidate | None, change: bool, logged: PolicySpec, settings: StudySettings
) -> str:
    if candidate is None:
        limits = listed([f"{loss * 100:g}% of {name}" for name, loss in settings.limits.items()])
        return (
            "Keep the current rule: no supported policy clearly earns more while losing at most "
            f"{limits}."
        )
    rule, decisive = candidate.rule.describe(logged), candidate.decisive
    if not change:
        return (
            f"Keep the current rule: nothing is clearly better. The best candidate, {rule}, "
            f"changes revenue by {decisive.revenue} on auctions that had no part in choosing it."
        )
    gain = f"{candidate.launch.revenue} on launch day"
    if candidate.rule.moves_to_first_price(logged):
        gain += ", before bids fall,"
    if candidate.long_run:
        # No interval, as one would leave out the larger uncertainty, which is about values.
        gain += f" and about {percent(decisive.revenue_lift, 0)} once bids settle"
    lifts = {
        "clicks": decisive.clicks_lift,
        "welfare": decisive.welfare_lift,
        "conversions": decisive.conversions_lift,
        "sales": decisive.sales_lift,
    }
    others = [
        f"{name} {percent(lift)}"
        for name, lift in lifts.items()
        if lift is not None or name in LIFT_METRICS
    ]
    return f"Test {rule}: revenue {gain}, with {listed(others)}."


RECOMMENDATION = Step(
    "recommendation",
    "Choosing a policy",
    recommend,
    Recommendation,
    (LOGGED_RULE, VALUE_BOUNDS, POLICIES, REPLAYS, ADAPTIVE_BIDS),
)
