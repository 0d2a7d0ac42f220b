"""Diagnose why a rule fails to reproduce the log, from the pattern of its errors."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.comparison import Comparison
from estimators.logged_rule.fidelity import is_poor, mostly
from replay import Policy
from replay.arrays import Ints

_SWAMPS = 20  # A bonus this many times the rest of the score makes the bids irrelevant.


class Cause(Enum):
    """The patterns that are recognised, in the order in which they are tried."""

    POSITIONS_ARE_TILES = auto()
    ANOTHER_RULE_FITS = auto()
    BONUS_UNITS = auto()
    NO_RIVALS = auto()
    FORMULA_DIFFERS = auto()
    SCORES_DIFFER = auto()
    OTHER_ADS_ARE_PRICED = auto()
    SHOWN_UNDER_RESERVE = auto()
    ORDER_DIFFERS = auto()
    SLOTS_NEVER_FILLED = auto()
    NO_WINNER = auto()
    SHORT_PAGES = auto()
    PRICE_UNITS = auto()
    LAST_AD_PAYS_MORE = auto()
    PRICES_OVER_BIDS = auto()
    PRICES_HIGHER = auto()
    PRICES_DIFFER = auto()


@dataclass(frozen=True)
class Diagnosis:
    cause: Cause
    figure: float | None = None
    """The ratio or the share of auctions that shows the cause, if one does."""


def diagnose(
    sample: RuleChecker, policy: Policy, found: Comparison, unconstrained: Policy
) -> Diagnosis:
    """Say why `policy` fits poorly, as was `found` on the whole log.

    `unconstrained` fits best when every setting is free.
    """
    position = sample.logged.position
    if position is not None and _has_gaps(position, sample.auctions.offsets):
        return Diagnosis(Cause.POSITIONS_ARE_TILES)
    is_checked = found.ads.position_match or found.ads.price_match
    if not is_checked and (ratio := bonus_that_swamps(sample, policy)):
        return Diagnosis(Cause.BONUS_UNITS, ratio)
    if found.earns_next_to_nothing:
        return Diagnosis(Cause.NO_RIVALS)
    if unconstrained != policy and not sample.compare(unconstrained).is_poor:
        return Diagnosis(Cause.ANOTHER_RULE_FITS)
    if is_poor(found.scores.share):
        return Diagnosis(Cause.FORMULA_DIFFERS if policy.formula else Cause.SCORES_DIFFER)
    if position is None and found.pages_differ:
        return Diagnosis(Cause.OTHER_ADS_ARE_PRICED)
    if position is not None and (of_pages := _of_pages(sample, policy, found)):
        is_formula = policy.formula and of_pages.cause is Cause.ORDER_DIFFERS
        return Diagnosis(Cause.FORMULA_DIFFERS) if is_formula else of_pages
    return _of_prices(sample, policy)


def _has_gaps(position: Ints, offsets: Ints) -> bool:
    deepest = np.maximum.reduceat(position, offsets[:-1])
    shown = np.add.reduceat(position > 0, offsets[:-1], dtype=np.int64)
    return is_poor(float(np.mean(deepest == shown)))


def bonus_that_swamps(sample: RuleChecker, policy: Policy) -> float | None:
    """The median bonus over the median bid score, if so large as to suggest wrong units."""
    auctions = sample.auctions
    if not policy.bonus_weight or auctions.bonus is None or not auctions.bonus.any():
        return None
    by_bid = np.median(policy.terms(auctions).bid * auctions.quality**policy.exponent)
    bonus = np.median(np.abs(policy.bonus_weight * auctions.bonus))
    return float(bonus / by_bid) if 0 < _SWAMPS * by_bid < bonus else None


def _of_pages(sample: RuleChecker, policy: Policy, found: Comparison) -> Diagnosis | None:
    """The cause, if the replay shows other ads than the log did."""
    position, replayed, auctions = sample.logged.position, sample.page(policy), sample.auctions
    assert position is not None
    is_missed = (position > 0) & (replayed.position == 0)
    shown, shown_again = (
        np.add.reduceat(positions > 0, auctions.offsets[:-1], dtype=np.int64)
        for positions in (position, replayed.position)
    )
    is_short = shown < shown_again
    if is_missed.sum() > is_short.sum() and mostly(is_missed, np.isnan(replayed.score)):
        return Diagnosis(Cause.SHOWN_UNDER_RESERVE)
    is_reordered = (position > 0) & (position != replayed.position)
    if is_poor(found.ads.position_match) and is_reordered.sum() > is_short.sum():
        return Diagnosis(Cause.ORDER_DIFFERS)
    if not found.pages_differ:
        return Diagnosis(Cause.ORDER_DIFFERS) if is_poor(found.ads.position_match) else None
    if not is_short.any():
        return Diagnosis(Cause.SHOWN_UNDER_RESERVE)
    if mostly(is_short, shown == 0):
        return Diagnosis(Cause.NO_WINNER, float(np.mean(shown == 0)))
    full = float(np.mean(shown == policy.slots))
    return Diagnosis(Cause.SHORT_PAGES, full) if full else Diagnosis(Cause.SLOTS_NEVER_FILLED)


def _of_prices(sample: RuleChecker, policy: Policy) -> Diagnosis:
    page, logged, auctions = sample.page(policy), sample.logged, sample.auctions
    priced = (page.position > 0) & ~np.isnan(logged.price)
    wrong = priced & (np.abs(logged.price - page.price) > max(logged.tick, 1e-9))
    by_rival = wrong & (page.price > 0)
    ratios = logged.price[by_rival] / page.price[by_rival]
    if len(ratios) and abs(np.log10(max(np.median(ratios), 1e-300))) > 1.5:
        return Diagnosis(Cause.PRICE_UNITS, float(np.median(ratios)))
    deepest = np.maximum.reduceat(page.position, auctions.offsets[:-1])
    is_last = page.position == np.repeat(deepest, auctions.sizes)
    dearer = logged.price > page.price
    is_alone = auctions.spread(auctions.sizes == 1)
    if mostly(wrong, dearer & (is_last if policy.slots > 1 else is_alone)):
        return Diagnosis(Cause.LAST_AD_PAYS_MORE)
    if mostly(wrong, logged.price > auctions.bid):
        return Diagnosis(Cause.PRICES_OVER_BIDS)
    return Diagnosis(Cause.PRICES_HIGHER if mostly(wrong, dearer) else Cause.PRICES_DIFFER)
