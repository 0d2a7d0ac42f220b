"""The rule that produced the log, and how much of the log it reproduces."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from estimators.logged_rule import changes
from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.coverage import has_losers, top_candidates
from estimators.logged_rule.fidelity import Fidelity, fidelity, price_tick
from pipeline.config.policies import Auction
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import Coverage, LoggedRule, as_rule, is_poor
from pipeline.formatting import share
from pipeline.steps.catalogue import CATALOGUE
from pipeline.study.batch import Batch
from pipeline.study.step import Step, Study
from replay import Policy
from replay.arrays import NOISE

_STRAY_SHARE = 0.002  # So few rows under a reserve are errors in the log, not a record of who lost.
_EXAMPLES = 3


def logged_rule(study: Study) -> LoggedRule:
    """The rule in `[auction]`, completed from the log, and how much of the log it reproduces."""
    log, settings = study[CATALOGUE], study.settings
    given, effects, sample = (
        settings.auction.model_dump(exclude_none=True),
        settings.clicks.position_effects,
        log.sample,
    )
    guess, sources = _first_guess(log, given, effects)
    checker = RuleChecker(
        default_floor=settings.auction.reserve_price or 0.0,
        effects=effects or [1.0] * guess.slots,
        has_position=log.has("position"),
        # VCG prices depend on how users click, which is not yet known.
        checks_prices=guess.pricing != "vcg" or bool(effects) or guess.slots == 1,
        tick=price_tick(sample.floats("price")),
    )
    free = [key for key, source in sources.items() if source == "inferred"]
    blank, blank_sources = _first_guess(log, {"slots": guess.slots}, effects)
    all_free = [key for key, source in blank_sources.items() if source == "inferred"]
    policy, more_warnings, its_own = checker.infer(sample, guess, free), [], None
    if other := changes.other_rule(checker, sample, policy, blank, all_free):
        current, doubt = changes.change_of_rule(checker, sample, policy, other)
        more_warnings.append(doubt)
        if current is other and all(getattr(other, key) == given[key] for key in given):
            policy, other = other, policy
        # What the other rule's auctions keep says nothing of what this one's do.
        its_own = sample.where(checker.fails(sample, other) & ~checker.fails(sample, policy))

    def check(batch: Batch) -> tuple[Fidelity, list[int]]:
        auctions, page = batch.auctions(checker.default_floor), checker.page(batch, policy)
        score = page.score
        if policy.one_per_advertiser:
            score = checker.page(batch, replace(policy, one_per_advertiser=False)).score
        under_price = (auctions.bid > 0) & (auctions.bid < policy.reserves(auctions) * (1 - NOISE))
        under_score = (auctions.bid > 0) & np.isnan(score) & ~under_price
        counts = [len(score), int(under_price.sum()), int(under_score.sum())]
        return fidelity(page, checker.outcomes(batch)), counts

    matches, counts = zip(*log.batches(study).map(check), strict=True)
    rows, *under = (
        check(its_own)[1] if its_own and len(its_own.rows) else np.sum(counts, 0).tolist()
    )
    match, examples = sum(matches, Fidelity()), pl.DataFrame()
    if is_poor(match.position_match, match.price_match):
        examples = checker.examples(
            sample.where(checker.fails(sample, policy)).head(_EXAMPLES), policy
        )
        if not more_warnings:
            more_warnings.append(
                changes.likely_cause(
                    checker,
                    sample,
                    policy,
                    checker.infer(sample, blank, all_free) if given else policy,
                )
            )
        more_warnings = [_poor_fidelity(match, more_warnings[0], examples)]
    under_price, under_score = (count > _STRAY_SHARE * rows for count in under)
    coverage = Coverage(
        has_losers(log, policy),
        under_price,
        under_score,
        settings.input.top_candidates or top_candidates(log, policy),
    )
    return LoggedRule(
        table=examples,
        rule=as_rule(policy),
        default_floor=checker.default_floor,
        sources=sources,
        position_match=match.position_match,
        price_match=match.price_match,
        coverage=coverage,
        warnings=more_warnings + _gaps(log, policy, sources, match, coverage),
    )


def _first_guess(
    log: LogSummary, given: dict[str, Any], effects: list[float] | None
) -> tuple[Policy, dict[str, str]]:
    """The given settings over plain GSP, and where each setting is to come from."""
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


def _poor_fidelity(match: Fidelity, cause: str, examples: pl.DataFrame) -> str:
    shares = {"positions": match.position_match, "prices": match.price_match}
    found = " and ".join(
        f"{share(part)} of {name}" for name, part in shares.items() if part is not None
    )
    ids = ", ".join(examples["auction_id"].unique(maintain_order=True))
    return (
        f"POOR FIDELITY: the logged rule reproduces only {found}, so every lift is measured from "
        f"a baseline that is not quite your auction. {cause} Auctions to look at: {ids}."
    )


def _gaps(
    log: LogSummary, policy: Policy, sources: dict[str, str], match: Fidelity, coverage: Coverage
) -> list[str]:
    """What the log leaves out, and what follows from that."""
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
