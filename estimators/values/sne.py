"""Bounds on advertisers' values from the inequalities of a symmetric Nash equilibrium (SNE).

After Varian, "Position Auctions". An ad must prefer its slot to the one above and the one below,
so its value lies between the incremental costs per click of moving down and of moving up. For
cascade users a step down loses the users who stop at the ad that takes one's place, as in
Theorem 4 of Balakrishnan and Kambhampati, "Click Efficiency".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.values.repair import repair
from replay import Auctions, Policy, Users
from replay.arrays import Bools, Floats, Ints
from replay.engine import rank
from replay.jit import inline, kernel
from replay.scoring import least_bid, score_at

_NOISE = 1e-9


@dataclass(frozen=True)
class Bounds:
    """Bounds on each candidate's value, in the unit of its bid.

    A candidate that is not shown is taken to bid its value.
    """

    low: Floats
    high: Floats
    """Infinite for the top ad."""
    wide_low: Floats
    wide_high: Floats
    """The wide bounds allow for error in the click model and for rounded bids."""
    shown: Bools
    deviation: Floats
    """(auction) The mean relative change in scores that makes the auction an SNE.

    It is 0 for an SNE, and NaN where there are too few ads to fail the test.
    """


class _BoundInputs(NamedTuple):
    floor: Floats
    """The least score that the reserves let each row pay for."""
    slack: Floats
    """How far the rounding of its bid may have moved its score."""
    decay_factor: Floats


def value_bounds(
    auctions: Auctions,
    users: Users,
    rule: Policy,
    decay_factor: Floats | None = None,
    tick: float = 0.0,
) -> Bounds:
    """Bound each candidate's value, repairing the auctions whose bids fit no equilibrium.

    `decay_factor` is, for each row, the factor by which the attention kept on stepping down to its
    slot may be off. `tick` is the step that bids are rounded to.
    """
    users.check(len(auctions.bid))
    terms, scoring = rule.terms(auctions), rule.scoring(auctions, users)
    score, order = rank(terms, scoring)
    weight, anchor = scoring.weight, terms.anchor
    rows = _BoundInputs(
        np.maximum(terms.reserve_score, score_at(terms.reserve, weight, scoring.bonuses, anchor)),
        terms.in_clicks(weight * tick / 2),
        np.ones(len(score)) if decay_factor is None else decay_factor,
    )
    scores, shown, deviation = _bounds(
        auctions.offsets, order, score, rows, users.continuation, users.decay(rule.slots)
    )
    as_bid = auctions.bid + np.array([0, 0, -tick / 2, tick / 2])[:, None]
    needed = terms.in_own_unit(least_bid(scores, weight, scoring.bonuses, anchor))
    low, high, wide_low, wide_high = np.where(shown, needed + terms.billing.increment, as_bid)
    if auctions.pays_per_impression:  # The inequalities are for prices that follow the clicks.
        deviation[:] = np.nan
    return Bounds(low, high, wide_low, wide_high, shown, deviation)


@inline
def _incremental_cost(here: float, below: float, kept: float, floor: float) -> float:
    """The incremental cost per click of a slot over the next one down, in units of score.

    It is `(here − kept × below) / (1 − kept)`. `here` and `below` are the scores to beat in the two
    slots, each raised to `floor`, and `kept` is the lower slot's share of the upper's clicks.
    """
    here, below = max(floor, here), max(floor, below)
    return below + (here - below) / (1 - kept) if kept < 1 else np.inf


@inline
def _bound_page(
    page: Ints, attention: Floats, to_beat: Floats, rows: _BoundInputs, out: Floats
) -> bool:
    """Write the page's bounds, and tell whether no interval is empty."""
    consistent = True
    for slot, row in enumerate(page):
        floor, here = rows.floor[row], to_beat[slot]
        if slot + 1 < len(page):
            lower, kept = page[slot + 1], attention[slot + 1] / attention[slot]
            below, slack = to_beat[slot + 1], rows.slack[lower]
            out[0, row] = _incremental_cost(here, below, kept, floor)
            out[2, row] = _incremental_cost(
                here - slack, below + slack, kept / rows.decay_factor[lower], floor
            )
        else:
            out[0, row], out[2, row] = max(floor, here), max(floor, here - rows.slack[row])
        if slot:
            above, kept, slack = (
                to_beat[slot - 1],
                attention[slot] / attention[slot - 1],
                rows.slack[row],
            )
            out[1, row] = _incremental_cost(above, here, kept, floor)
            out[3, row] = _incremental_cost(
                above + slack, here - slack, kept * rows.decay_factor[row], floor
            )
        consistent &= out[0, row] <= out[1, row] * (1 + _NOISE)
    return consistent


@kernel
def _bounds(
    offsets: Ints,
    order: Ints,
    score: Floats,
    rows: _BoundInputs,
    continuation: Floats,
    decay: Floats,
) -> tuple[Floats, Bools, Floats]:
    """The four bounds in score space, which rows are shown, and each auction's deviation."""
    out, is_shown = np.full((4, len(score)), np.inf), np.zeros(len(score), np.bool_)
    deviation = np.full(len(offsets) - 1, np.nan)
    slots = len(decay)
    page, movable = np.empty(slots, np.int64), np.ones(slots, np.bool_)
    attention, to_beat = np.empty(slots), np.empty(slots)
    for auction in range(len(offsets) - 1):
        ranked, shown = order[offsets[auction] : offsets[auction + 1]], 0
        while shown < min(slots, len(ranked)) and ranked[shown] >= 0:
            row = page[shown] = ranked[shown]
            attention[shown] = (
                attention[shown - 1] * decay[shown - 1] * continuation[row] if shown else 1.0
            )
            has_next = shown + 1 < len(ranked) and ranked[shown + 1] >= 0
            to_beat[shown] = score[ranked[shown + 1]] if has_next else 0.0
            out[0, row] = out[2, row] = max(rows.floor[row], to_beat[shown])
            is_shown[row] = True
            shown += 1

        # A slot with no more attention than a cheaper one has no incremental cost. Its ad keeps
        # the bound that it pays no more than its value, and the other slots close up at the end.
        top, best_below = shown, 0.0
        for slot in range(shown - 1, -1, -1):
            if attention[slot] > best_below * (1 + _NOISE):
                top -= 1
                best_below = attention[top] = attention[slot]
                page[top], to_beat[top], movable[top] = page[slot], to_beat[slot], True
        if shown - top < 2:
            continue
        if rows.floor[page[shown - 1]] >= to_beat[shown - 1]:
            to_beat[shown - 1], movable[shown - 1] = rows.floor[page[shown - 1]], False

        kept = slice(top, shown)
        deviation[auction] = 0.0
        if not _bound_page(page[kept], attention[kept], to_beat[kept], rows, out):
            for slot, d in enumerate(repair(attention[kept], to_beat[kept], movable[kept])):
                to_beat[top + slot] *= d
                deviation[auction] += abs(d - 1) / (shown - top)
            _bound_page(page[kept], attention[kept], to_beat[kept], rows, out)
    return out, is_shown, deviation
