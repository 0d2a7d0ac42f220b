"""Diagnose why a rule fails to reproduce the log, from the pattern of its errors."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.fidelity import is_poor, mostly
from replay import Policy


class Cause(Enum):
    """The patterns that are recognised, in the order in which they are tried."""

    ANOTHER_RULE_FITS = auto()
    ORDER_DIFFERS = auto()
    PRICE_UNITS = auto()
    LAST_AD_PAYS_MORE = auto()
    PRICES_OVER_BIDS = auto()
    PRICES_HIGHER = auto()
    PRICES_DIFFER = auto()


@dataclass(frozen=True)
class Diagnosis:
    cause: Cause
    price_ratio: float | None = None
    """For `PRICE_UNITS`, the median of the logged price over the replayed one."""


def diagnose(sample: RuleChecker, policy: Policy, unconstrained: Policy) -> Diagnosis:
    """Say why `policy` fits poorly. `unconstrained` fits best when every setting is free."""
    better = sample.fidelity(unconstrained)
    if unconstrained != policy and not is_poor(better.position_match, better.price_match):
        return Diagnosis(Cause.ANOTHER_RULE_FITS)
    if is_poor(sample.fidelity(policy).position_match):
        return Diagnosis(Cause.ORDER_DIFFERS)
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
    if policy.slots > 1 and mostly(wrong, is_last & dearer):
        return Diagnosis(Cause.LAST_AD_PAYS_MORE)
    if mostly(wrong, logged.price > auctions.bid):
        return Diagnosis(Cause.PRICES_OVER_BIDS)
    return Diagnosis(Cause.PRICES_HIGHER if mostly(wrong, dearer) else Cause.PRICES_DIFFER)
