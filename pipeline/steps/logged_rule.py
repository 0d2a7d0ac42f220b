"""The rule that produced the log, and how much of the log it reproduces."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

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
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import Coverage, LoggedRule, as_rule
from pipeline.formatting import share
from pipeline.steps.catalogue import CATALOGUE
from pipeline.study.batch import Batch
from pipeline.study.step import Step, Study
from replay import Allocation, Policy

_EXAMPLES = 3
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
    log, settings = study[CATALOGUE], study.settings
    given = settings.auction.model_dump(exclude_none=True)
    effects, default_floor = settings.clicks.position_effects, settings.auction.reserve_price or 0.0
    guess, sources = _first_guess(log, given, effects)
    blank, blank_sources = _first_guess(log, {"slots": guess.slots}, effects)
    checker_of = _checker_factory(log, guess, effects, default_floor)
    sample = checker_of(log.sample)

    policy, warnings = sample.infer(guess, _inferred(sources)), []
    if other := other_rule(sample, policy, blank, _inferred(blank_sources)):
        times = log.sample.rows["timestamp"].gather(sample.auctions.offsets[:-1])
        change = change_of_rule(sample, times, policy, other)
        warnings.append(_two_rules(change))
        if change.current is other and all(getattr(other, key) == given[key] for key in given):
            policy, other = other, policy

    def check(checker: RuleChecker) -> tuple[Fidelity, UnderReserves]:
        page = checker.page(policy)
        return fidelity(page, checker.logged), count_under_reserves(checker, policy, page)

    matches, counts = zip(*log.batches(study).then(checker_of).map(check), strict=True)
    match, under = sum(matches, Fidelity()), sum(counts, UnderReserves())
    # What the other rule's auctions keep says nothing of what this one's do.
    if other and (its_own := sample.fails(other) & ~sample.fails(policy)).any():
        _, under = check(sample.where(its_own))

    examples = pl.DataFrame()
    if is_poor(match.position_match, match.price_match):
        failed = log.sample.where(sample.fails(policy)).head(_EXAMPLES)
        examples = _beside_replay(failed, checker_of(failed).page(policy))
        if not warnings:
            unconstrained = sample.infer(blank, _inferred(blank_sources)) if given else policy
            warnings.append(_likely_cause(sample, policy, unconstrained))
        warnings = [_poor_fidelity(match, warnings[0], examples)]
    coverage = Coverage(
        losers=has_losers(
            sample, policy.slots, rows=log.rows, shown=sum(log.shown_by_day), auctions=log.auctions
        ),
        under_reserve_price=under.logs_under_price,
        under_reserve_score=under.logs_under_score,
        top_candidates=settings.input.top_candidates
        or top_candidates(sample, policy, log.table, log.markets),
    )
    return LoggedRule(
        table=examples,
        rule=as_rule(policy),
        default_floor=default_floor,
        sources=sources,
        position_match=match.position_match,
        price_match=match.price_match,
        coverage=coverage,
        warnings=warnings + _gaps(log, policy, sources, match, coverage),
    )


def _checker_factory(
    log: LogSummary, guess: Policy, effects: list[float] | None, default_floor: float
) -> Callable[[Batch], RuleChecker]:
    """Return the function that pairs a batch's auctions with their logged outcomes."""
    has_position, tick = log.has("position"), price_tick(log.sample.floats("price"))
    # VCG prices depend on how users click, which is not yet known.
    checks_prices = guess.pricing != "vcg" or bool(effects) or guess.slots == 1

    def checker_of(batch: Batch) -> RuleChecker:
        price = batch.floats("price") if checks_prices else np.full(len(batch.rows), np.nan)
        logged = LoggedOutcomes(batch.ints("position") if has_position else None, price, tick)
        return RuleChecker(batch.auctions(default_floor), logged, effects or [1.0] * guess.slots)

    return checker_of


def _inferred(sources: dict[str, str]) -> list[str]:
    return [key for key, source in sources.items() if source == "inferred"]


def _first_guess(
    log: LogSummary, given: dict[str, Any], effects: list[float] | None
) -> tuple[Policy, dict[str, str]]:
    """Apply the given settings to plain GSP, and say where each setting is to come from."""
    slots = given.get("slots") or log.deepest_position or len(effects or [1])
    if slots < log.deepest_position:
        raise InputError(
            f"auction.slots is {slots}, but the log shows ads down to position "
            f"{log.deepest_position}. Correct it, or leave it out."
        )
    if effects and len(effects) < slots:
        raise InputError(
            f"clicks.position_effects has {len(effects)} entries for {slots} slots. Give one "
            "for each."
        )
    has_position, has_price, has_quality = map(log.has, ("position", "price", "quality"))
    inferable = {
        **dict.fromkeys(
            ("exponent", "ranker", "reserve_score"), has_quality and (has_position or has_price)
        ),
        **dict.fromkeys(("pricing", "increment", "rounding", "tick"), has_price),
        "reserve_price": has_position or has_price,
        "one_per_advertiser": has_position,
    }
    sources = {key: "inferred" if inferable.get(key) else "assumed" for key in Auction.model_fields}
    sources["slots"] = "log" if has_position else "config" if effects else "assumed"
    sources |= dict.fromkeys(given, "config")
    keys = {"reserve_price": 0.0, **given, "slots": slots}
    if log.has("reserve_price"):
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
        f"POOR FIDELITY: the logged rule reproduces only {matched}, so every lift is measured from "
        f"a baseline that is not quite your auction. {cause} Auctions to look at: {ids}."
    )


def _gaps(
    log: LogSummary, policy: Policy, sources: dict[str, str], match: Fidelity, coverage: Coverage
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
    ("auction", "clicks"),
)
