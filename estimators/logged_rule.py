"""Fill in the settings of the logged rule that the user left out."""

from collections.abc import Collection
from dataclasses import replace
from itertools import product

import numpy as np

from estimators.fidelity import Outcomes, fidelity
from replay import Auctions, Policy, Users, allocate

_EXPONENTS = [step / 20 for step in range(-20, 41)]


def infer_rule(
    auctions: Auctions, users: Users, logged: Outcomes, guess: Policy, free: Collection[str]
) -> Policy:
    """The rule that reproduces most of the log, changing only the `free` settings of `guess`.

    It tries both rankers, exponents from −1 to 2 in steps of 0.05, and the lowest price charged as
    the per-click reserve. Among rules that do equally well, the nearest to `guess` wins.
    """
    rankers, exponents, reserves = [guess.ranker], [guess.exponent], [guess.reserve_price]
    if "ranker" in free:
        rankers = ["score", "anchored"]
    if "exponent" in free and np.ptp(auctions.quality) > 0:
        exponents = sorted(_EXPONENTS, key=lambda exponent: abs(exponent - guess.exponent))
    if "reserve_price" in free:
        shown = True if logged.position is None else logged.position > 0
        charged = logged.price[shown & ~np.isnan(logged.price)]
        reserves += [float(charged.min())] if len(charged) else []

    def matches(rule: Policy) -> int:
        counts = fidelity(allocate(auctions, rule, users), logged)
        return counts.same_position + counts.same_price

    rules = (
        replace(guess, ranker=ranker, reserve_price=reserve, exponent=exponent)
        for ranker, reserve, exponent in product(rankers, reserves, exponents)
    )
    return max(rules, key=matches)
