"""What the fast kernels need to know of bonuses, bid units and further metrics.

It is one argument, which is None for auctions with none of them. Each kernel is then compiled in
just two ways, and the plain one has no trace of the rest.
"""

from typing import NamedTuple

import numpy as np

from replay.arrays import Floats
from replay.outcomes import FIRST_FURTHER, further_columns
from replay.scoring import Terms
from replay.users import Users


class Extras(NamedTuple):
    """Arrays by candidate for bonuses, bid units and further metrics. Unused ones are neutral."""

    has_bonus: bool
    bonus: Floats
    """The candidate's bonus, before a policy's `bonus_weight` multiplies it."""

    has_units: bool
    to_own_unit: Floats
    """The factor that converts an amount per click to the candidate's own unit."""
    reserve_per_click: Floats
    per_look: Floats
    """The units that it is billed for each user who looks at its slot."""
    per_showing: Floats
    """The units that it is billed for being shown, in any slot."""

    further: Floats
    """(metric × 2 × candidate) What it adds to each further metric for a click, and if shown."""
    any_per_showing: bool


def extras_of(
    terms: Terms, users: Users, bonus: Floats | None, *, at_values: bool
) -> Extras | None:
    """Gather the extras of the `terms`' auctions. `bonus` is None unless a policy weighs one."""
    auctions, has_bonus = terms.auctions, bonus is not None
    has_units = terms.per_click is not None or terms.reserve_per_click is not None
    further = further_columns(auctions)
    if not (has_bonus or has_units or further.shape[0]):
        return None
    zeros, ones = np.zeros(len(terms.bid)), np.ones(len(terms.bid))
    per_look, per_showing = users.ctr, zeros
    if auctions.unit is not None:
        per_look, per_showing = per_look * auctions.billed.per_click, auctions.billed.per_impression
        if at_values:
            # In equilibrium, a bid per impression falls in proportion to the slot's attention.
            per_look, per_showing = per_look + per_showing, zeros
    return Extras(
        has_bonus=has_bonus,
        bonus=_given_or(bonus, zeros),
        has_units=has_units,
        to_own_unit=terms.in_own_unit(ones),
        reserve_per_click=_given_or(terms.reserve_per_click, ones),
        per_look=per_look,
        per_showing=per_showing,
        further=further,
        any_per_showing=bool(further[:, 1].any()),
    )


def _given_or(given: Floats | None, neutral: Floats) -> Floats:
    # Another layout or type of array would be another compilation.
    return neutral if given is None else np.ascontiguousarray(given, np.float64)


def metric_count(extras: Extras | None) -> int:
    """How many totals a fast kernel writes: those that it works out, and then the further ones."""
    return FIRST_FURTHER + (0 if extras is None else extras.further.shape[0])
