"""The policies that could be recommended, in order, and which is the first to pass."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM, FIXED, Response
from pipeline.evaluation.choice.price_rises import largest_rise, rise_on_sample
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.policies.limits import recommendable, within_limits
from pipeline.evaluation.settling.ranges import ROUGH
from pipeline.fits.fitted_market import Counterfactual

_FINALISTS, _TRIED = 23, 7  # With the logged rule, 24 and 8 policies fill whole SIMD vectors.
_NEGLIGIBLE = 0.01
_NUDGE = 1.05  # Reserves are also tried this much higher, to penalise one on a narrow revenue peak.


@dataclass
class Finalists:
    """The policies that could be recommended. They are ranked before any range is known."""

    evaluation: Evaluation
    _holdout: dict[int, pl.DataFrame | None] = field(default_factory=dict)
    _keeps_prices: dict[int, bool] = field(default_factory=dict)

    @cached_property
    def is_sound(self) -> bool:
        return _is_sound(self.evaluation)

    @cached_property
    def horizons(self) -> list[Response]:
        """Launch day, and then any long-run response that decides."""
        return [FIXED, *filter(None, [_long_run(self.evaluation)])]

    @cached_property
    def numbers(self) -> list[int]:
        return _finalists(self.evaluation, self.horizons) if self.is_sound else []

    def best(self, barred: Collection[int]) -> pl.DataFrame | None:
        """The holdout lifts of the first that passes. One that is `barred` comes after the rest."""
        order = sorted(self.numbers, key=barred.__contains__)
        for place, number in enumerate(order):
            if number not in self._holdout:  # A few at a time, as one of the first usually passes.
                some = [n for n in order[place : place + _TRIED] if n not in self._holdout]
                passing = _unvetoed(self.evaluation, some, self.horizons)
                self._holdout |= dict.fromkeys(some) | {t["number"][0]: t for t in passing}
            if (rows := self._holdout[number]) is not None:
                if number not in self._keeps_prices:
                    keeps = _keeps_prices(self.evaluation, number, self.horizons)
                    self._keeps_prices[number] = keeps
                if self._keeps_prices[number]:
                    return rows
        return None

    def beyond_limits(self, worlds: pl.DataFrame) -> pl.DataFrame:
        """Return the rows of `worlds` that break a loss limit, leaving out the first world."""
        settings, others = (
            self.evaluation.settings.study,
            self.evaluation.fits.strategies.worlds[1:],
        )
        if not others:
            return pl.DataFrame(schema={"number": pl.Int64})
        return worlds.filter(
            ~within_limits(settings, at_launch=False), pl.col("world").is_in(others)
        )

    def next_in_full(self, worlds: pl.DataFrame) -> int | None:
        """The finalist that would now be chosen, if its range is still rough."""
        if (best := self.best(set(self.beyond_limits(worlds)["number"]))) is None:
            return None
        number: int = best["number"][0]
        return number if len(worlds.filter(number=number, range_kind=ROUGH)) else None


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


def _long_run(evaluation: Evaluation) -> Response | None:
    """Return the requested long-run response that best suits the logged bidders, if any."""
    world, settings = evaluation.evaluator.market.world, evaluation.settings.study
    standing = evaluation.fits.values.method == "marginal_cost" or settings.never_react
    in_rounds = standing or (world and not world.is_all_manual)
    order = (ADAPTIVE, EQUILIBRIUM) if in_rounds else (EQUILIBRIUM, ADAPTIVE)
    return next(filter(settings.responses.__contains__, order), None)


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
        allowed = allowed.join(evaluation.adaptive.table, on="number", how="semi")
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
