"""Decide whether the log has the candidates and slots that a policy's replay needs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Self

import numpy as np

from pipeline.config.formulas import used_parameters
from pipeline.config.policy_keys import FORMULA_KEYS
from pipeline.config.policy_spec import PolicySpec
from pipeline.evaluation.policies.dropped_rows import NEGLIGIBLE, lower_bar, lower_floor
from pipeline.fits.fitted_market import Counterfactual, FittedMarket, PlacementBatch, ReplayBatch
from pipeline.passes.batch import NO_LIMIT, Batch
from replay.arrays import NOISE

_OFTEN = 0.1
_PRICE_KEYS = {"pricing", "increment", "rounding", "tick", "credits"}
_JUDGED_KEYS = {
    *("slots", "ranker", "exponent", "quality", "by_keyword", "one_per_advertiser"),
    *("reserve_price", "reserve_score", "keep_floors", "by_placement", "budget_scale"),
    *FORMULA_KEYS,
}
_WEIGHT_KEYS = ("quality", "exponent", "exponents", "bonus_weights", "formula")


@dataclass(frozen=True)
class Support:
    """Judges policies on samples of the log: a `small` one, and for segments the `whole` one."""

    small: ReplayBatch
    whole: Callable[[], ReplayBatch]
    _judged: dict[object, str | None] = field(default_factory=dict)

    @classmethod
    def of(cls, market: FittedMarket, sample: Batch) -> Self:
        return cls(
            market.replay_batch(sample.head(2000)), cache(lambda: market.replay_batch(sample))
        )

    def reason(self, rule: PolicySpec) -> str | None:
        """Say why the policy may need candidates or clicks that the log lacks, or return None."""
        for placement in range(len(rule.each)):
            if reason := self._reason(rule, placement):
                name = rule.by_placement[placement][0] if rule.by_placement else None
                return reason if name is None else f"{reason} That is on {name or '(none)'}."
        return None

    def where_supported(self, rule: PolicySpec) -> PolicySpec:
        """Keep the policy on the placements that support it, and the logged rule elsewhere."""
        logged = self.small.market.logged
        rules = {
            name: logged.each[n].rule if self._reason(rule, n) else proposed
            for n, (name, proposed) in enumerate(rule.by_placement)
        }
        return PolicySpec.across(rules)

    def _reason(self, policy: PolicySpec, placement: int) -> str | None:
        market = self.small.market
        rule, logged = policy.each[placement], market.logged.each[placement].rule
        coverage, slots = (
            market.logged.each[placement].coverage,
            market.inputs.most_slots(rule, placement),
        )
        if rule == logged:
            return None
        if not coverage.losers:
            return (
                "The log holds no losing candidates, who set prices and would fill emptied slots."
            )
        if slots > logged.slots >= (coverage.most_slots or NO_LIMIT):
            return "It has more slots than any request could show, so it would change nothing."
        if slots > max(logged.slots, market.clicks.given_slots(placement)):
            return "It has more slots than the log, so their clicks are extrapolated."
        parts = (part for part in self.small.parts if part.placement == placement)
        reason = next(filter(None, (_of_pages(policy, part) for part in parts)), None)
        return reason or self._of_segments(rule, placement)

    def _of_segments(self, rule: PolicySpec, placement: int) -> str | None:
        """Judge the rule's floors and bars, which many policies of a grid share."""
        logged = self.small.market.logged.each[placement].rule.changed(score=None)
        tables = {key: getattr(rule, key) for key in ("by_segment", "by_keyword")}
        named = used_parameters(rule.key_values(), "eligibility")
        bars = [pair for pair in rule.parameters if pair[0] in named]
        for check, keys in (
            (lower_floor, {"reserve_price": rule.reserve_price, "keep_floors": rule.keep_floors}),
            (lower_bar, {"eligibility": rule.eligibility, "parameters": bars}),
        ):
            changed = logged.changed(None, **tables, **keys)
            if (key := (check, placement, changed)) not in self._judged and changed != logged:
                parts = [part for part in self.whole().parts if part.placement == placement]
                self._judged[key] = check(changed, logged, parts) if parts else None
            if reason := self._judged.get(key):
                return reason
        return None


def _of_pages(policy: PolicySpec, part: PlacementBatch) -> str | None:
    """Say why the log cannot support the policy on a sample of one kind of page, or return None."""
    market, placement = part.market, part.placement
    rule, logged = policy.each[placement], market.logged.each[placement].rule
    coverage, new, old = market.logged.each[placement].coverage, *map(part.policy, (rule, logged))
    before, after = (part.policy(r).reserves(part.with_columns(r)) for r in (logged, rule))
    lowers_reserve = np.mean(after < before * (1 - NOISE)) > NEGLIGIBLE
    if rule.bid_scale and part.bid_factors(policy).max() > 1:
        lacks_bids = (before.any() and not coverage.under_reserve_price) or (
            old.reserve_score and not coverage.under_reserve_score
        )
        if lacks_bids:
            return (
                "It raises bids, and the log holds none under the reserve that might then pass it."
            )
    if coverage.slots_as_shown and (lowers_reserve or new.reserve_score < old.reserve_score):
        return "It lowers a reserve, and under slots_as_shown no page can gain an ad."
    if not coverage.under_reserve_price and lowers_reserve:
        return "It lowers a per-click reserve, and the log holds no bids under that reserve."
    same_weights = (
        rule.is_plain
        and not has_other_keys(rule, logged)
        and all(getattr(new, key) == getattr(old, key) for key in _WEIGHT_KEYS)
    )
    if old.reserve_score and not coverage.under_reserve_score:
        anchors = after * new.anchored >= before * old.anchored
        if not (same_weights and anchors.all() and new.reserve_score >= old.reserve_score):
            return "It may admit ads under the logged reserve score, and the log holds none."
    if cap := coverage.top_candidates:
        same_order = (
            same_weights
            and new.slots <= old.slots
            and np.array_equal(before, after)
            and all(
                getattr(new, k) == getattr(old, k)
                for k in ("ranker", "one_per_advertiser", "eligible")
            )
        )
        if not same_order and _reach(policy, part, cap) > _OFTEN:
            return (
                "It often reaches the last candidate that the log keeps, so dropped ones would "
                "matter."
            )
    return None


def has_other_keys(rule: PolicySpec, logged: PolicySpec) -> bool:
    """Whether the rules differ in a setting that has no check here, and that may reorder ads."""
    others = type(rule).model_fields.keys() - _PRICE_KEYS - _JUDGED_KEYS
    return any(getattr(rule, key) != getattr(logged, key) for key in others)


def _reach(rule: PolicySpec, part: PlacementBatch, cap: int) -> float:
    """Return the share of auctions in which candidates that the log dropped could matter.

    These are the auctions that the log cut to `cap` candidates, and whose weakest kept ad is shown
    or sets a price under `rule`. One that `rule` leaves with too few eligible ads counts as well.
    """
    auctions, firsts = part.auctions, part.auctions.offsets[:-1]
    logged, score = (
        np.nan_to_num(part.outcome(Counterfactual(r)).score, nan=-np.inf)
        for r in (part.market.logged.rule, rule)
    )
    weakest = logged == auctions.spread(np.minimum.reduceat(logged, firsts))
    bar = np.maximum.reduceat(np.where(weakest, score, -np.inf), firsts)
    above = np.add.reduceat((score > auctions.spread(bar)).astype(np.int64), firsts)
    return float(np.mean((auctions.sizes >= cap) & (above <= part.policy(rule).slots)))
