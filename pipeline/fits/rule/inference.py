"""Complete one placement's rule from a sample of its auctions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from estimators.logged_rule.changes import RuleChange, change_of_rule, other_rule
from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.comparison import Comparison, compare
from estimators.logged_rule.coverage import UnderReserves, count_under_reserves, shown_under_reserve
from estimators.logged_rule.fidelity import LoggedOutcomes, mostly, price_tick, rounding_slack
from pipeline.config.policies import Auction
from pipeline.errors import InputError
from pipeline.fits.log.stored import LogSummary, PlacementSummary
from pipeline.logs.provenance.unused import stated_pricing, with_unused_columns
from pipeline.passes.batch import NO_LIMIT, Batch
from pipeline.passes.stored_log import StoredLog
from replay import Auctions, Policy, allocate
from replay.arrays import Ints

NO_BONUS = (
    "the log has no score_bonus for it to weight. Add that column, or name yours with "
    'score_bonus = "..." under [columns].'
)

_FEWEST_AUCTIONS = 500
_EXACT = 0.999  # If fewer prices match, the export's rounding of qualities may be why.


@dataclass(frozen=True)
class InferredRule:
    """One placement's rule, as inferred from a sample, and what it takes to judge that rule."""

    policy: Policy
    other: Policy | None
    """A second rule, if the sample has one."""
    change: RuleChange | None
    sources: dict[str, str]
    default_floor: float
    sample: Batch
    checker_of: Callable[[Batch], RuleChecker]
    unconstrained: Callable[[], Policy]
    """Infers the rule that fits best when the config is ignored."""
    check: Callable[[Batch], tuple[Comparison, UnderReserves]]
    """Checks the rule against a batch. It holds no sample, so it is cheap to send to workers."""


def infer_placement(
    stored: StoredLog, log: LogSummary, index: int, busiest: Policy | None
) -> InferredRule:
    """Infer one placement's rule from a sample of its auctions.

    `busiest` is the busiest placement's rule, which gives the default exponent and bonus weight.
    """
    placement, settings = log.placements[index], stored.settings
    given, effects = settings.rule_of(placement.name), settings.position_effects_of(placement.name)
    default_floor = given.get("reserve_price") or 0.0
    stated = stated_pricing(log.source, settings.input)
    is_stated = bool(stated) and "pricing" not in given and not placement.has("price")
    if stated and is_stated:
        given["pricing"] = stated[0]
    with with_unused_columns(log.source, settings.input):
        guess, sources = _first_guess(log, placement, given, effects, busiest)
    if is_stated:
        sources["pricing"] = "log"
    blank, blank_sources = _first_guess(log, placement, {"slots": guess.slots}, effects, busiest)
    batch = _sample_of(stored, log, index)
    if "slots" in batch.rows and sources["slots"] == "assumed" and placement.has("slots"):
        limits = batch.rows["slots"].filter(batch.rows["slots"] < NO_LIMIT)
        slots, sources["slots"] = max([1, *limits.unique()]), "log"
        guess, blank = replace(guess, slots=slots), replace(blank, slots=slots)
    factory = partial(_checker_factory, log, placement, batch, guess, effects, default_floor)
    checker_of = factory(quality_tick=0.0)
    policy, change = checker_of(batch).infer(guess, _inferred(sources)), None
    is_inexact = (checker_of(batch).compare(policy).ads.price_match or _EXACT) < _EXACT
    if is_inexact and placement.has("quality") and (tick := price_tick(batch.floats("quality"))):
        lenient_of = factory(quality_tick=tick)
        refitted = lenient_of(batch).infer(guess, _inferred(sources))
        if lenient_of(batch).is_off_by_rounding_alone(refitted):
            checker_of, policy = lenient_of, refitted

    sample = checker_of(batch)
    if other := other_rule(sample, policy, blank, _inferred(blank_sources)):
        times = batch.rows["timestamp"].gather(sample.auctions.offsets[:-1])
        change = change_of_rule(sample, times, policy, other)
        if change.current is other and all(getattr(other, key) == given[key] for key in given):
            policy, other = other, policy

    def unconstrained() -> Policy:
        return checker_of(batch).infer(blank, _inferred(blank_sources)) if given else policy

    exempt = np.unique(batch.ad[shown_under_reserve(sample, policy)])
    check = partial(_check, checker_of, policy, exempt)
    return InferredRule(
        policy, other, change, sources, default_floor, batch, checker_of, unconstrained, check
    )


def _check(
    checker_of: Callable[[Batch], RuleChecker], policy: Policy, exempt_ads: Ints, batch: Batch
) -> tuple[Comparison, UnderReserves]:
    checker = checker_of(batch)
    page, is_exempt = checker.page(policy), np.isin(batch.ad, exempt_ads)
    return (
        compare(policy.terms(checker.auctions), page, checker.logged),
        count_under_reserves(checker, policy, page, is_exempt),
    )


def _sample_of(stored: StoredLog, log: LogSummary, index: int) -> Batch:
    """Sample a placement's auctions, with an extra pass if the log's sample has too few."""
    batch, auctions = (
        log.sample.where(log.sample.placements == index),
        log.placements[index].auctions,
    )
    if not log.has_placements or len(batch.placements) >= min(auctions, _FEWEST_AUCTIONS):
        return batch

    def drawn(shard: Batch) -> pl.DataFrame:
        share = 2 * _FEWEST_AUCTIONS / auctions
        return shard.where((shard.placements == index) & (shard.uniform < share)).rows

    also = ["auction_id", "ad_id", "timestamp", "bid", "quality", "price"]
    rows = pl.concat(log.batches(stored, also=also).map(drawn))
    return Batch(rows.sort("auction_hash", maintain_order=True))


def _checker_factory(
    log: LogSummary,
    placement: PlacementSummary,
    sample: Batch,
    guess: Policy,
    effects: list[float] | None,
    default_floor: float,
    quality_tick: float,
) -> Callable[[Batch], RuleChecker]:
    """Return the function that pairs a batch's auctions with their logged outcomes."""
    has_position = placement.has("position")
    tick = price_tick(sample.floats("price"), may_be_coarse=True)
    # VCG prices depend on how users click, which is not yet known, and on the slots below.
    is_known = bool(effects) and "slots" not in sample.rows
    checks_all = guess.pricing != "vcg" or is_known or guess.slots == 1
    checks_all = checks_all or _has_gsp_prices(
        sample, sample.auctions(default_floor, log.reserve_unit), guess
    )
    is_priced = sample.floats("price") > 0
    only_clicks = placement.has("clicked") and not (is_priced & ~sample.clicked(False)).any()
    prices_every_ad = checks_all and bool(is_priced.any()) and not only_clicks
    reserve_unit, slots = log.reserve_unit, guess.slots

    def checker_of(batch: Batch) -> RuleChecker:
        price = batch.floats("price")
        if not checks_all:  # The ad in the last slot pays the next bid, however users click.
            price = np.where(batch.ints("position") == slots, price, np.nan)
        auctions = batch.auctions(default_floor, reserve_unit)
        logged = LoggedOutcomes(
            batch.ints("position") if has_position else None,
            price,
            tick,
            batch.ints("slots") if "slots" in batch.rows else None,
            batch.floats("score") if "score" in batch.rows else None,
            rounding_slack(auctions, quality_tick) if quality_tick else None,
            prices_every_ad,
        )
        return RuleChecker(auctions, logged, effects or [1.0] * guess.slots)

    return checker_of


def _has_gsp_prices(sample: Batch, auctions: Auctions, guess: Policy) -> bool:
    """Whether the ads above the last slot pay the next bid, which under VCG few would."""
    page = allocate(auctions, replace(guess, pricing="gsp"))
    price, position = sample.floats("price"), sample.ints("position")
    is_full = auctions.spread(np.maximum.reduceat(position, auctions.offsets[:-1]) == guess.slots)
    upper = is_full & (position == 1) & (price > 0)
    return mostly(upper, np.abs(page.price - price) <= np.maximum(price_tick(price), 1e-4 * price))


def _inferred(sources: dict[str, str]) -> list[str]:
    return [key for key, source in sources.items() if source == "inferred"]


def _first_guess(
    log: LogSummary,
    placement: PlacementSummary,
    given: dict[str, Any],
    effects: list[float] | None,
    busiest: Policy | None,
) -> tuple[Policy, dict[str, str]]:
    """Apply the given settings to plain GSP, and say where each setting is to come from."""
    slots = given.get("slots") or placement.deepest_position or len(effects or [1])
    where = f" on {placement.label}" * log.has_placements
    if slots < placement.deepest_position:
        raise InputError(
            f"auction.slots is {slots}{where}, but the log shows ads down to position "
            f"{placement.deepest_position}. Correct it, or leave it out. If losers are ranked too, "
            'name the column that flags the winners: shown = "..." under [columns].'
        )
    if effects and len(effects) < slots:
        raise InputError(
            f"clicks.position_effects has {len(effects)} entries for {slots} slots{where}. Give "
            "one for each."
        )
    if given.get("bonus_weight") and not log.has("score_bonus"):
        raise InputError(f"The logged rule has a bonus_weight{where}, but {NO_BONUS}")
    has_position, has_price, has_quality, has_bonus = map(
        placement.has, ("position", "price", "quality", "score_bonus")
    )
    inferable = {
        **dict.fromkeys(
            ("exponent", "ranker", "reserve_score"), has_quality and (has_position or has_price)
        ),
        **dict.fromkeys(
            ("pricing", "increment", "increment_on_reserve", "rounding", "tick"), has_price
        ),
        "reserve_price": has_position or has_price,
        "bonus_weight": has_bonus and (has_position or has_price),
        "one_per_advertiser": has_position,
    }
    sources = {key: "inferred" if inferable.get(key) else "assumed" for key in Auction.model_fields}
    sources["slots"] = "log" if has_position else "config" if effects else "assumed"
    sources |= dict.fromkeys(given, "config")
    usual = {"reserve_price": 0.0, "bonus_weight": float(has_bonus)}
    if busiest:
        usual["exponent"] = busiest.exponent
        usual["bonus_weight"] *= busiest.bonus_weight or 1.0
    keys = {**usual, **given, "slots": slots}
    if placement.has("reserve_price"):
        keys["reserve_price"], sources["reserve_price"] = None, "log"
    return Policy(**keys), sources
