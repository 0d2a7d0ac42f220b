"""The rule that produced the log, and how much of the log it reproduces."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from estimators.bid_patterns import bids_follow_quality
from estimators.logged_rule.causes import Cause, diagnose
from estimators.logged_rule.changes import RuleChange, change_of_rule, other_rule
from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.coverage import (
    UnderReserves,
    count_under_reserves,
    has_losers,
    top_candidates,
)
from estimators.logged_rule.fidelity import Fidelity, LoggedOutcomes, fidelity, is_poor, price_tick
from pipeline.config.policies import Auction
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary, Placement
from pipeline.fitted.rule import Coverage, LoggedRule, PlacementRule, as_rule
from pipeline.formatting import share
from pipeline.steps.catalogue import CATALOGUE
from pipeline.study.batch import Batch
from pipeline.study.step import Step, Study
from replay import Allocation, Policy

NO_BONUS = (
    "the log has no score_bonus for it to weight. Add that column, or name yours with "
    'score_bonus = "..." under [columns].'
)

_EXAMPLES = 3
_FEWEST_AUCTIONS = 500
_NO_WEIGHT = 0.1
_POOR = "POOR FIDELITY"
_PER_IMPRESSION = (
    "Bids are read as per click, but they look per impression: they rank without quality, and move "
    'with it. If they are, every figure is wrong. Set bid_unit = "impression" or "thousand" under '
    "[input]."
)
_CAUSES = {
    Cause.ANOTHER_RULE_FITS: "The log fits {rule}, so check [auction].",
    Cause.ORDER_DIFFERS: (
        "The logged order does not follow bid and quality. Check that quality is the very "
        "score that ranked the ads, and that bids include any adjustments."
    ),
    Cause.PRICE_UNITS: (
        "Logged prices are about {ratio:.3g} times the replayed ones. Check "
        "that bids and prices are in one unit, with units under [input]."
    ),
    Cause.LAST_AD_PAYS_MORE: (
        "It is the last ad on the page that pays more than the rule says, so the losing "
        "candidates who set its price are probably missing from the log."
    ),
    Cause.PRICES_OVER_BIDS: (
        "Logged prices exceed the bids, so the bids that ran may not be those that were logged."
    ),
    Cause.PRICES_HIGHER: (
        "Logged prices are higher than the rule's. The cause may be an increment or a floor "
        "that varies, or losing candidates missing from the log."
    ),
    Cause.PRICES_DIFFER: (
        "Positions match and prices do not. The cause may be another pricing, such as VCG, or "
        "discounts after the auction."
    ),
}


def logged_rule(study: Study) -> LoggedRule:
    """The rule in `[auction]`, completed from the log, and how much of the log it reproduces."""
    log = study[CATALOGUE]
    log.require_placements(study.settings.placements, "[placements]")
    found: list[_Found] = []
    for index in range(len(log.placements)):
        found.append(_infer(study, log, index, found[0].policy if found else None))

    def check(batch: Batch) -> dict[int, tuple[Fidelity, UnderReserves]]:
        parts = (part for _, part in batch.by_placement())
        return {
            part.placement: _check(
                found[part.placement].checker_of(part), found[part.placement].policy
            )
            for part in parts
        }

    checks = list(log.batches(study).map(check))
    rules, matches, examples, warnings = [], [], [], []
    for index, (placement, its) in enumerate(zip(log.placements, found, strict=True)):
        match = sum((counts[index][0] for counts in checks if index in counts), Fidelity())
        under = sum((counts[index][1] for counts in checks if index in counts), UnderReserves())
        rule, failed, notes = _judge(study, placement, its, match, under)
        rules.append(rule)
        matches.append(match)
        examples += [failed] * bool(len(failed))
        warnings.append(notes)
    overall = sum(matches, Fidelity())
    return LoggedRule(
        **{
            **vars(rules[0]),
            "rule": PolicySpec.across(
                {p.name: r.rule for p, r in zip(log.placements, rules, strict=True)}
            ),
            "position_match": overall.position_match,
            "price_match": overall.price_match,
        },
        table=examples[0] if examples else pl.DataFrame(),
        placements=rules if log.has_placements else [],
        reserve_unit=log.reserve_unit,
        warnings=_by_placement(log, warnings),
    )


@dataclass(frozen=True)
class _Found:
    """One placement's rule, as inferred from a sample, and what it takes to judge that rule."""

    policy: Policy
    other: Policy | None
    """A second rule, if the sample has one."""
    change: str | None
    sources: dict[str, str]
    default_floor: float
    sample: Batch
    checker_of: Callable[[Batch], RuleChecker]
    unconstrained: Callable[[], Policy]
    """Infers the rule that fits best when the config is ignored."""


def _infer(study: Study, log: LogSummary, index: int, busiest: Policy | None) -> _Found:
    """Infer a placement's rule. What its own auctions cannot tell follows the `busiest` one's."""
    placement, settings = log.placements[index], study.settings
    given, effects = settings.rule_of(placement.name), settings.position_effects_of(placement.name)
    default_floor = given.get("reserve_price") or 0.0
    guess, sources = _first_guess(log, placement, given, effects, busiest)
    blank, blank_sources = _first_guess(log, placement, {"slots": guess.slots}, effects, busiest)
    batch = _sample_of(study, log, index)
    checker_of = _checker_factory(log, placement, batch, guess, effects, default_floor)
    sample = checker_of(batch)

    policy, warning = sample.infer(guess, _inferred(sources)), None
    if other := other_rule(sample, policy, blank, _inferred(blank_sources)):
        times = batch.rows["timestamp"].gather(sample.auctions.offsets[:-1])
        change = change_of_rule(sample, times, policy, other)
        warning = _two_rules(change)
        if change.current is other and all(getattr(other, key) == given[key] for key in given):
            policy, other = other, policy

    def unconstrained() -> Policy:
        return checker_of(batch).infer(blank, _inferred(blank_sources)) if given else policy

    return _Found(policy, other, warning, sources, default_floor, batch, checker_of, unconstrained)


def _sample_of(study: Study, log: LogSummary, index: int) -> Batch:
    """A placement's auctions in random order. One that is rare gets a sample of its own."""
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
    rows = pl.concat(log.batches(study, also=also).map(drawn))
    return Batch(rows.sort("auction_hash", maintain_order=True))


def _check(checker: RuleChecker, policy: Policy) -> tuple[Fidelity, UnderReserves]:
    page = checker.page(policy)
    return fidelity(page, checker.logged), count_under_reserves(checker, policy, page)


def _judge(
    study: Study, placement: Placement, found: _Found, match: Fidelity, under: UnderReserves
) -> tuple[PlacementRule, pl.DataFrame, list[str]]:
    """Return a placement's rule, any auctions that show it to be wrong, and its warnings."""
    log, policy, sample = study[CATALOGUE], found.policy, found.checker_of(found.sample)
    # What the other rule's auctions keep says nothing of what this one's do.
    if found.other and (its_own := sample.fails(found.other) & ~sample.fails(policy)).any():
        _, under = _check(sample.where(its_own), policy)

    examples, warnings = pl.DataFrame(), [found.change] if found.change else []
    if is_poor(match.position_match, match.price_match):
        failed = found.sample.where(sample.fails(policy)).head(_EXAMPLES)
        examples = _beside_replay(failed, found.checker_of(failed).page(policy))
        cause = found.change or _likely_cause(sample, policy, found.unconstrained())
        warnings = [_poor_fidelity(match, cause, examples)]
    looks_per_impression = not log.has_units and abs(policy.exponent) < _NO_WEIGHT
    if looks_per_impression and placement.has("quality") and bids_follow_quality(found.sample.rows):
        warnings.append(_PER_IMPRESSION)
    coverage = Coverage(
        losers=has_losers(
            sample,
            policy.slots,
            rows=placement.rows,
            shown=placement.shown,
            auctions=placement.auctions,
        ),
        under_reserve_price=under.logs_under_price,
        under_reserve_score=under.logs_under_score,
        top_candidates=study.settings.input.top_candidates
        or top_candidates(sample, policy, log.table, log.markets),
    )
    rule = PlacementRule(
        rule=as_rule(policy),
        default_floor=found.default_floor,
        sources=found.sources,
        position_match=match.position_match,
        price_match=match.price_match,
        coverage=coverage,
    )
    return rule, examples, warnings + _gaps(placement, policy, found.sources, match, coverage)


def _by_placement(log: LogSummary, warnings: list[list[str]]) -> list[str]:
    """Give each warning once, the gravest first, and say where it holds if not everywhere."""
    places: dict[str, list[str]] = defaultdict(list)
    for placement, its in zip(log.placements, warnings, strict=True):
        for warning in its:
            places[warning].append(placement.label)

    def placed(warning: str) -> str:
        if len(places[warning]) == len(log.placements):
            return warning
        first, *_ = places[warning]
        own = warning.replace("[auction]", f"[placements.{first}]")
        return f"{own} This is of the placement{'s' * bool(_)} {', '.join(places[warning])}."

    return [placed(text) for text in sorted(places, key=lambda text: not text.startswith(_POOR))]


def _checker_factory(
    log: LogSummary,
    placement: Placement,
    sample: Batch,
    guess: Policy,
    effects: list[float] | None,
    default_floor: float,
) -> Callable[[Batch], RuleChecker]:
    """Return the function that pairs a batch's auctions with their logged outcomes."""
    has_position, tick = placement.has("position"), price_tick(sample.floats("price"))
    # VCG prices depend on how users click, which is not yet known.
    checks_prices = guess.pricing != "vcg" or bool(effects) or guess.slots == 1
    reserve_unit = log.reserve_unit

    def checker_of(batch: Batch) -> RuleChecker:
        price = batch.floats("price") if checks_prices else np.full(len(batch.rows), np.nan)
        logged = LoggedOutcomes(batch.ints("position") if has_position else None, price, tick)
        auctions = batch.auctions(default_floor, reserve_unit)
        return RuleChecker(auctions, logged, effects or [1.0] * guess.slots)

    return checker_of


def _inferred(sources: dict[str, str]) -> list[str]:
    return [key for key, source in sources.items() if source == "inferred"]


def _first_guess(
    log: LogSummary,
    placement: Placement,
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
            f"{placement.deepest_position}. Correct it, or leave it out."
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
        **dict.fromkeys(("pricing", "increment", "rounding", "tick"), has_price),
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


def _beside_replay(batch: Batch, page: Allocation) -> pl.DataFrame:
    """Put the replayed position and price beside each of the log's rows."""
    replayed = {
        "replayed_position": page.position,
        "replayed_price": np.where(page.position > 0, page.price, np.nan),
    }
    return batch.rows.select(
        "auction_id", "ad_id", "bid", "quality", "position", "price", **replayed
    ).fill_nan(None)


def _two_rules(change: RuleChange) -> str:
    current, other = as_rule(change.current).describe(), as_rule(change.other).describe()
    if change.time is None:
        return (
            f"Two rules are mixed in this log: {current}, and {other}. If that is an experiment, "
            "study one arm, or try `auction-replay backtest --experiment`."
        )
    return (
        f"The rule changed at about {change.time:%Y-%m-%d %H:%M} UTC, from {other} to {current}. "
        "Study the days since then, or try `auction-replay backtest --change`."
    )


def _likely_cause(sample: RuleChecker, policy: Policy, unconstrained: Policy) -> str:
    diagnosis = diagnose(sample, policy, unconstrained)
    return _CAUSES[diagnosis.cause].format(
        rule=as_rule(unconstrained).describe(), ratio=diagnosis.price_ratio
    )


def _poor_fidelity(match: Fidelity, cause: str, examples: pl.DataFrame) -> str:
    shares = {"positions": match.position_match, "prices": match.price_match}
    matched = " and ".join(
        f"{share(part)} of {name}" for name, part in shares.items() if part is not None
    )
    ids = ", ".join(examples["auction_id"].unique(maintain_order=True))
    return (
        f"{_POOR}: the logged rule reproduces only {matched}, so every lift is measured from "
        f"a baseline that is not quite your auction. {cause} Auctions to look at: {ids}."
    )


def _gaps(
    log: Placement, policy: Policy, sources: dict[str, str], match: Fidelity, coverage: Coverage
) -> list[str]:
    """Warn of what the log leaves out, and of what follows from that."""
    gaps = [
        (
            match.position_match is None,
            "The log has no positions, so the logged rule's positions could not be checked.",
        ),
        (
            match.price_match is None,
            "The log has no prices that the logged rule's could be checked against.",
        ),
        (
            sources["slots"] == "assumed",
            "One slot is assumed. If pages show more ads, set slots under [auction].",
        ),
        (
            not log.has("price")
            and not policy.reserve_price
            and sources["reserve_price"] in ("assumed", "inferred"),
            "No reserve is assumed. If there was one, set reserve_price under [auction].",
        ),
        (
            sources["bonus_weight"] == "assumed" and policy.bonus_weight,
            (
                f"The score_bonus is assumed to have a weight of {policy.bonus_weight:g}, as there "
                "are no positions or prices to infer it from. Set bonus_weight under [auction]."
            ),
        ),
        (
            not log.has("quality"),
            "The log has no quality, so ads are ranked by bid and the exponent changes nothing.",
        ),
        (
            policy.slots > log.deepest_position > 0,
            (
                f"The log shows no ad below position {log.deepest_position}, though there are "
                f"{policy.slots} slots. Clicks in the lower slots are extrapolated."
            ),
        ),
        (
            not coverage.losers,
            (
                "The log holds only shown ads, or nearly. That is enough for the click model and "
                "for rough values. It cannot say who would set the last price or fill an emptied "
                "slot, so it supports no other policy. Log the losing candidates too."
            ),
        ),
        (
            coverage.top_candidates,
            (
                f"The log appears to keep only the top {coverage.top_candidates} candidates of "
                "each auction. Policies that would reach further down are unsupported."
            ),
        ),
    ]
    return [text for holds, text in gaps if holds]


LOGGED_RULE = Step(
    "logged_rule",
    "Checking the logged rule",
    logged_rule,
    LoggedRule,
    (CATALOGUE,),
    ("auction", "placements", "clicks"),
)
