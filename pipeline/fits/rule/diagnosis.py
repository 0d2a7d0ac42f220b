"""Judge an inferred rule against the whole log, and word what is wrong or missing."""

from collections import defaultdict
from typing import Any

import numpy as np
import polars as pl

from estimators.bid_patterns import bids_follow_quality
from estimators.logged_rule.causes import bonus_that_swamps, diagnose
from estimators.logged_rule.changes import RuleChange
from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.comparison import Comparison
from estimators.logged_rule.coverage import (
    UnderReserves,
    has_losers,
    shown_under_reserve,
    top_candidates,
)
from estimators.logged_rule.fidelity import Fidelity
from pipeline.config.input import Input
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.log.stored import LogSummary, PlacementSummary
from pipeline.fits.rule.formula import parameter_warnings
from pipeline.fits.rule.inference import InferredRule
from pipeline.fits.rule.inputs import Part
from pipeline.fits.rule.misses import cause_in_words, poor_fidelity
from pipeline.fits.rule.stored import POOR_FIDELITY, Coverage, PlacementRule, as_rule
from pipeline.formatting import share
from pipeline.logs.provenance.unused import stated_pricing, unused_warnings
from pipeline.passes.batch import Batch
from pipeline.warnings.notice import Notice
from replay import Allocation, Policy

_EXAMPLES = 3
_NO_WEIGHT = 0.1
_PER_IMPRESSION = Notice(
    "bid-unit",
    "Bids are read as per click, but they look per impression: they rank without quality, and move "
    'with it. If they are, every figure is wrong. Set bid_unit = "impression" or "thousand" under '
    "[input].",
)
# A smaller share of shown ads under the reserve is put down to logging errors.
_FEW_UNDER_RESERVE = 0.005


def judge(
    given: Input,
    log: LogSummary,
    placement: PlacementSummary,
    found: InferredRule,
    match: Comparison,
    under: UnderReserves,
) -> tuple[PlacementRule, pl.DataFrame, list[Notice]]:
    """Return a placement's rule, any auctions that show it to be wrong, and its warnings."""
    policy, sample = found.policy, found.checker_of(found.sample)
    # Whether bids under the reserve are logged is judged on this rule's auctions alone.
    if found.other and (own_auctions := sample.fails(found.other) & ~sample.fails(policy)).any():
        _, under = found.check(
            Part(own_auctions, found.sample.where(own_auctions), found.formula_sample.kind)
        )

    examples, warnings = (
        pl.DataFrame(),
        [_two_rules(found.change, found.rule)] if found.change else [],
    )
    if misses := match.is_poor or _is_implausible(found, sample, match):
        examples, text = _why_poor(given, log, found, match, warnings[0] if warnings else None)
        warnings = [text]
    exempt = int(shown_under_reserve(sample, policy).sum())
    if not misses and exempt > _FEW_UNDER_RESERVE * (shown := sample.compare(policy).ads.shown):
        warnings.append(
            Notice(
                "shown-under-reserve",
                f"Shown ads whose bid is under their reserve: {share(exempt / shown)}. They may "
                "be deals that are exempt from it, which the replay leaves out. To keep them, "
                "give those rows a reserve_price of 0 with input.reshape.",
                share=exempt / shown,
            )
        )
    looks_per_impression = not log.has_units and abs(policy.exponent) < _NO_WEIGHT
    if looks_per_impression and placement.has("quality") and bids_follow_quality(found.sample.rows):
        warnings.append(_PER_IMPRESSION)
    kept = given.top_candidates
    cut = None if kept else top_candidates(sample, found.sample.ad, policy, log.table, log.markets)
    if cut and not cut.is_clear:
        warnings.append(
            Notice(
                "top-candidates",
                f"Every auction has {cut.size} candidates, which are taken to be all that "
                f"competed. If the log drops others, set top_candidates = {cut.size} under "
                "[input].",
                candidates=cut.size,
            )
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
        most_slots=None if sample.logged.slots is None else int(sample.logged.slots.max()),
        slots_as_shown=log.slots_as_shown,
    )
    rule = PlacementRule(
        rule=found.rule,
        inferred_parameters=found.parameters,
        default_floor=found.default_floor,
        sources=found.sources,
        coverage=coverage,
        misses=misses,
        **figures_of(match),
    )
    return rule, examples, warnings + _gaps(placement, policy, match.ads, coverage)


def _is_implausible(found: InferredRule, sample: RuleChecker, match: Comparison) -> bool:
    """Whether the rule earns almost nothing or its bonus swamps the bids, with no confirmation.

    A reserve price in the config confirms low earnings. A bonus weight that was not merely assumed
    confirms a large bonus, unless the rule also earns almost nothing.
    """
    if bonus_that_swamps(sample, found.policy):
        return found.sources["bonus_weight"] == "assumed" or match.earns_next_to_nothing
    return match.earns_next_to_nothing and found.sources["reserve_price"] != "config"


def figures_of(match: Comparison) -> dict[str, Any]:
    """The fields of a `PlacementRule` that say how well it reproduces the log."""
    return {
        "position_match": match.ads.position_match,
        "price_match": match.ads.price_match,
        "page_match": match.pages.share,
        "score_match": match.scores.share,
        "impression_ratio": match.impressions.ratio,
        "logged_impressions": match.impressions.logged or None,
    }


def _why_poor(
    given: Input, log: LogSummary, found: InferredRule, match: Comparison, known_cause: str | None
) -> tuple[pl.DataFrame, Notice]:
    """Return example auctions that the rule gets wrong, and the poor-fidelity warning."""
    policy, sample = found.policy, found.checker_of(found.sample)
    failed, examples = found.sample.where(sample.differs(policy)).head(_EXAMPLES), pl.DataFrame()
    if len(failed.rows):
        examples = _beside_replay(failed, found.checker_of(failed).page(policy))
    if not (cause := known_cause):
        best = found.unconstrained()
        cause = cause_in_words(
            diagnose(sample, policy, match, best), as_rule(best, found.rule), log
        )
    unused = unused_warnings(log.source, given, sum(log.shown_by_day))
    ids = failed.rows["auction_id"].unique(maintain_order=True).to_list()
    return examples, poor_fidelity(
        match, cause, [n for n in log.source.ignored_columns if n in unused], ids
    )


def placed_warnings(log: LogSummary, warnings: list[list[Notice]]) -> list[Notice]:
    """Merge the placements' warnings, with poor fidelity first.

    A warning that does not hold on every placement names those on which it does.
    """
    places: dict[Notice, list[str]] = defaultdict(list)
    for placement, notices in zip(log.placements, warnings, strict=True):
        for warning in notices:
            places[warning].append(placement.label)

    def placed(warning: Notice) -> Notice:
        if len(places[warning]) == len(log.placements):
            return warning
        first, *others = places[warning]
        own = warning.replace("[auction]", f"[placements.{first}]")
        where = f"the placement{'s' * bool(others)} {', '.join(places[warning])}"
        return warning.reworded(f"{own} This is of {where}.")

    return [placed(text) for text in sorted(places, key=lambda text: text.code != POOR_FIDELITY)]


def _beside_replay(batch: Batch, page: Allocation) -> pl.DataFrame:
    """Put the replayed position and price beside each of the log's rows."""
    replayed = {
        "replayed_position": page.position,
        "replayed_price": np.where(page.position > 0, page.price, np.nan),
    }
    return batch.rows.select(
        "auction_id", "ad_id", "bid", "quality", "position", "price", **replayed
    ).fill_nan(None)


def _two_rules(change: RuleChange, rule: PolicySpec) -> Notice:
    current, other = (as_rule(each, rule).describe(rule) for each in (change.current, change.other))
    if change.time is None:
        return Notice(
            "two-rules",
            f"Two rules are mixed in this log: {current}, and {other}. If that is an experiment, "
            "study one arm, or try `auction-replay backtest --experiment`.",
        )
    return Notice(
        "two-rules",
        f"The rule changed at about {change.time:%Y-%m-%d %H:%M} UTC, from {other} to {current}. "
        "Study the days since then, or try `auction-replay backtest --change`.",
    )


def assumptions(
    given: Input, log: LogSummary, placement: PlacementSummary, found: InferredRule
) -> list[Notice]:
    """Say what was assumed of the rule, as the log could not tell."""
    policy, sources = found.policy, found.sources
    stated, column = stated_pricing(log.source, given) or (None, None)
    assumed = [
        (
            sources["pricing"] == "assumed",
            Notice(
                "pricing-assumed",
                "Second-price (GSP) auctions are assumed, as the log has no prices. If winners pay "
                "their own bids, a reserve earns nothing more on launch day: set "
                'pricing = "first_price" under [auction]. To confirm the assumption, set it to '
                '"gsp".',
            ),
        ),
        (
            sources["pricing"] == "log",
            Notice(
                "rule-assumed",
                f'The pricing is taken to be "{stated}" from the column {column!r}, as the log has '
                "no prices. If that is wrong, set pricing under [auction].",
            ),
        ),
        (
            stated not in (None, policy.pricing),
            Notice(
                "pricing-conflict",
                f'The column {column!r} says that the pricing is "{stated}", but '
                f'"{policy.pricing}" is used, from '
                f"{'the config' if sources['pricing'] == 'config' else 'the prices'}. "
                "Check pricing under [auction].",
            ),
        ),
        (
            sources["slots"] == "assumed",
            Notice(
                "slots-assumed",
                "One slot is assumed. If pages show more ads, set slots under [auction].",
            ),
        ),
        (
            not placement.has("price")
            and not policy.reserve_price
            and sources["reserve_price"] in ("assumed", "inferred"),
            Notice(
                "rule-assumed",
                "No reserve is assumed. If there was one, set reserve_price under [auction].",
            ),
        ),
        (
            sources["exponent"] == "assumed" and placement.has("quality") and not policy.formula,
            Notice(
                "rule-assumed",
                f"Ads are assumed to rank by bid × quality^{policy.exponent:g}, as there are no "
                "positions or prices to infer that from. Set exponent under [auction].",
                exponent=policy.exponent,
            ),
        ),
        (
            sources["bonus_weight"] == "assumed" and policy.bonus_weight,
            Notice(
                "rule-assumed",
                f"The score_bonus is assumed to have a weight of {policy.bonus_weight:g}, as there "
                "are no positions or prices to infer it from. Set bonus_weight under [auction].",
                bonus_weight=policy.bonus_weight,
            ),
        ),
    ]
    return [text for holds, text in assumed if holds] + parameter_warnings(found.parameters)


def _gaps(
    placement: PlacementSummary, policy: Policy, match: Fidelity, coverage: Coverage
) -> list[Notice]:
    """Warn of what the log leaves out, and of what follows from that."""
    gaps = [
        (
            match.position_match is None,
            Notice(
                "rule-unchecked",
                "The log has no positions, so the logged rule's positions could not be checked.",
            ),
        ),
        (
            match.price_match is None,
            Notice(
                "rule-unchecked",
                "The log has no prices that the logged rule's could be checked against.",
            ),
        ),
        (
            not (placement.has("quality") or policy.formula),
            Notice(
                "no-quality",
                "The log has no quality, so ads are ranked by bid and the exponent changes "
                "nothing.",
            ),
        ),
        (
            policy.slots > placement.deepest_position > 0,
            Notice(
                "positions-replayed",
                f"The log shows no ad below position {placement.deepest_position}, though there "
                f"are {policy.slots} slots. Clicks in the lower slots are extrapolated.",
                deepest_position=placement.deepest_position,
                slots=policy.slots,
            ),
        ),
        (
            not coverage.losers,
            Notice(
                "no-losers",
                "The log holds only shown ads, or nearly. That is enough for the click model and "
                "for rough values. It cannot say who would set the last price or fill an emptied "
                "slot, so it supports no other policy. Log the losing candidates too.",
            ),
        ),
        (
            coverage.top_candidates,
            Notice(
                "top-candidates",
                f"The log appears to keep only the top {coverage.top_candidates} candidates of "
                "each auction. Policies that would reach further down are unsupported.",
                candidates=coverage.top_candidates or 0,
            ),
        ),
    ]
    return [text for holds, text in gaps if holds]
