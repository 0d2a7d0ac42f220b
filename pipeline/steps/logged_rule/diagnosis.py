"""Judge an inferred rule against the whole log, and word what is wrong or missing."""

from collections import defaultdict

import numpy as np
import polars as pl

from estimators.bid_patterns import bids_follow_quality
from estimators.logged_rule.causes import Cause, diagnose
from estimators.logged_rule.changes import RuleChange
from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.coverage import (
    UnderReserves,
    count_under_reserves,
    has_losers,
    top_candidates,
)
from estimators.logged_rule.fidelity import Fidelity, fidelity, is_poor
from pipeline.fitted.log import LogSummary, Placement
from pipeline.fitted.rule import Coverage, PlacementRule, as_rule
from pipeline.formatting import share
from pipeline.logs.provenance.unused import stated_pricing
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.logged_rule.inference import InferredRule
from pipeline.study.batch import Batch
from pipeline.study.step import Study
from replay import Allocation, Policy

_EXAMPLES = 3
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


def check_rule(checker: RuleChecker, policy: Policy) -> tuple[Fidelity, UnderReserves]:
    page = checker.page(policy)
    return fidelity(page, checker.logged), count_under_reserves(checker, policy, page)


def judge(
    study: Study, placement: Placement, found: InferredRule, match: Fidelity, under: UnderReserves
) -> tuple[PlacementRule, pl.DataFrame, list[str]]:
    """Return a placement's rule, any auctions that show it to be wrong, and its warnings."""
    log, policy, sample = study[CATALOGUE], found.policy, found.checker_of(found.sample)
    # What the other rule's auctions keep says nothing of what this one's do.
    if found.other and (its_own := sample.fails(found.other) & ~sample.fails(policy)).any():
        _, under = check_rule(sample.where(its_own), policy)

    examples, warnings = pl.DataFrame(), [_two_rules(found.change)] if found.change else []
    if is_poor(match.position_match, match.price_match):
        failed = found.sample.where(sample.fails(policy)).head(_EXAMPLES)
        examples = _beside_replay(failed, found.checker_of(failed).page(policy))
        cause = warnings[0] if warnings else _likely_cause(sample, policy, found.unconstrained())
        warnings = [_poor_fidelity(match, cause, examples)]
    looks_per_impression = not log.has_units and abs(policy.exponent) < _NO_WEIGHT
    if looks_per_impression and placement.has("quality") and bids_follow_quality(found.sample.rows):
        warnings.append(_PER_IMPRESSION)
    kept = study.settings.input.top_candidates
    cut = None if kept else top_candidates(sample, found.sample.ad, policy, log.table, log.markets)
    if cut and not cut.is_clear:
        warnings.append(
            f"Every auction has {cut.size} candidates, which are taken to be all that competed. If "
            f"the log drops others, set top_candidates = {cut.size} under [input]."
        )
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
        top_candidates=cut.size if cut and cut.is_clear else kept,
    )
    rule = PlacementRule(
        rule=as_rule(policy),
        default_floor=found.default_floor,
        sources=found.sources,
        position_match=match.position_match,
        price_match=match.price_match,
        coverage=coverage,
    )
    return rule, examples, warnings + _gaps(placement, policy, match, coverage)


def placed_warnings(log: LogSummary, warnings: list[list[str]]) -> list[str]:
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


def assumptions(study: Study, log: Placement, found: InferredRule) -> list[str]:
    """Say what was assumed of the rule, as the log could not tell."""
    policy, sources = found.policy, found.sources
    stated, column = stated_pricing(study[CATALOGUE].source, study.settings.input) or (None, None)
    assumed = [
        (
            sources["pricing"] == "assumed",
            "Second-price (GSP) auctions are assumed, as the log has no prices. If winners pay "
            "their own bids, a reserve earns nothing more on launch day: set "
            'pricing = "first_price" under [auction]. To confirm the assumption, set it to "gsp".',
        ),
        (
            sources["pricing"] == "log",
            f'The pricing is taken to be "{stated}" from the column {column!r}, as the log has no '
            "prices. If that is wrong, set pricing under [auction].",
        ),
        (
            stated not in (None, policy.pricing),
            f'The column {column!r} says that the pricing is "{stated}", but "{policy.pricing}" is '
            f"used, from {'the config' if sources['pricing'] == 'config' else 'the prices'}. Check "
            "pricing under [auction].",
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
            sources["exponent"] == "assumed" and log.has("quality"),
            f"Ads are assumed to rank by bid × quality^{policy.exponent:g}, as there are no "
            "positions or prices to infer that from. Set exponent under [auction].",
        ),
        (
            sources["bonus_weight"] == "assumed" and policy.bonus_weight,
            f"The score_bonus is assumed to have a weight of {policy.bonus_weight:g}, as there "
            "are no positions or prices to infer it from. Set bonus_weight under [auction].",
        ),
    ]
    return [text for holds, text in assumed if holds]


def _gaps(log: Placement, policy: Policy, match: Fidelity, coverage: Coverage) -> list[str]:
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
