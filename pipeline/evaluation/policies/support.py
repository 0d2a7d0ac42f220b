"""Decide whether the log has the candidates and slots that a policy's replay needs."""

import numpy as np

from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.fitted_market import Counterfactual, FittedMarket, PlacementBatch, ReplayBatch
from pipeline.passes.batch import NO_LIMIT
from replay.arrays import NOISE

_NEGLIGIBLE = 0.01
_OFTEN = 0.1
_PRICE_KEYS = {"pricing", "increment", "rounding", "tick", "credits"}
_JUDGED_KEYS = {
    *("slots", "ranker", "exponent", "quality", "by_keyword", "one_per_advertiser"),
    *("reserve_price", "reserve_score", "keep_floors", "by_placement", "budget_scale"),
}


def unsupported_reason(rule: PolicySpec, replay_batch: ReplayBatch) -> str | None:
    """Say why the policy may need candidates or clicks that the log lacks, or return None."""
    parts = {part.placement: part for part in replay_batch.parts}
    for placement in range(len(rule.each)):
        if reason := _reason(rule, replay_batch.market, placement, parts.get(placement)):
            name = rule.by_placement[placement][0] if rule.by_placement else None
            return reason if name is None else f"{reason} That is on {name or '(none)'}."
    return None


def where_supported(rule: PolicySpec, replay_batch: ReplayBatch) -> PolicySpec:
    """Keep the policy on placements where the log supports it, and the logged rule elsewhere."""
    market, parts = replay_batch.market, {part.placement: part for part in replay_batch.parts}
    rules = {
        name: market.logged.each[n].rule if _reason(rule, market, n, parts.get(n)) else proposed
        for n, (name, proposed) in enumerate(rule.by_placement)
    }
    return PolicySpec.across(rules)


def _reason(
    policy: PolicySpec, market: FittedMarket, placement: int, part: PlacementBatch | None
) -> str | None:
    """Say why the log cannot support the policy on one placement, or return None.

    `part` has a sample of the placement's auctions, or is None if the sample has none.
    """
    placement_rule = market.logged.each[placement]
    rule, logged, coverage = policy.each[placement], placement_rule.rule, placement_rule.coverage
    if rule == logged:
        return None
    if not coverage.losers:
        return "The log holds no losing candidates, who set prices and would fill emptied slots."
    if rule.slots > logged.slots >= (coverage.most_slots or NO_LIMIT):
        return "It has more slots than any request could show, so it would change nothing."
    if rule.slots > max(logged.slots, market.clicks.given_slots(placement)):
        return "It has more slots than the log, so their clicks are extrapolated."
    if part is None:
        return None

    before, after = (market.policy(r).reserves(part.auctions) for r in (logged, rule))
    lowers_reserve = np.mean(after < before * (1 - NOISE)) > _NEGLIGIBLE
    if rule.bid_scale and part.bid_factors(policy).max() > 1:
        lacks_bids = (before.any() and not coverage.under_reserve_price) or (
            logged.reserve_score and not coverage.under_reserve_score
        )
        if lacks_bids:
            return (
                "It raises bids, and the log holds none under the reserve that might then pass it."
            )
    if coverage.slots_as_shown and (lowers_reserve or rule.reserve_score < logged.reserve_score):
        return "It lowers a reserve, and under slots_as_shown no page can gain an ad."
    if not coverage.under_reserve_price and lowers_reserve:
        return "It lowers a per-click reserve, and the log holds no bids under that reserve."
    same_weights = (
        rule.is_plain
        and not rule.by_keyword
        and not has_other_keys(rule, logged)
        and (rule.quality, rule.exponent) == (logged.quality, logged.exponent)
    )
    if logged.reserve_score and not coverage.under_reserve_score:
        anchors = after * market.policy(rule).anchored >= before * market.policy(logged).anchored
        if not (same_weights and anchors.all() and rule.reserve_score >= logged.reserve_score):
            return "It may admit ads under the logged reserve score, and the log holds none."
    if cap := coverage.top_candidates:
        same_order = (
            same_weights
            and rule.slots <= logged.slots
            and np.array_equal(before, after)
            and all(
                getattr(rule, key) == getattr(logged, key)
                for key in ("ranker", "one_per_advertiser")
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
