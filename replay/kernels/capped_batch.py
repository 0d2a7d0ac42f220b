"""Totals for a block of policies under budgets, with the auctions of all placements in time order.

It holds each auction as `policy_batch` does. Each policy's lane has its own record of what every
account has spent, and each placement has its own working rows. Pages are as long as the longest,
and the slots that a placement lacks show nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.jit import lean_inline, lean_kernel, with_item
from replay.kernels.extras import Extras, metric_count
from replay.kernels.formula_lanes import FormulaLanes
from replay.kernels.padding import padded_page
from replay.kernels.policy_batch import (
    Accounts,
    CandidateRows,
    Inputs,
    Runs,
    move_totals,
    prepare,
    run_auction,
    width_for,
)
from replay.scoring import Billing

_VECTOR = 8


class _Placements(NamedTuple):
    """Each array has an entry, or a row, for each placement."""

    work: Floats
    effects: Floats
    first_price: Bools
    attention_varies: Bools
    billing: Floats


class _Schedule(NamedTuple):
    """Each array has an entry for each auction, in time order."""

    placement: Ints
    first: Ints
    end: Ints
    weight: Floats
    group: Ints


def can_join(parts: Sequence[Inputs]) -> bool:
    """Whether one compiled kernel serves all of these placements."""
    kinds = {
        (part.pricing == "vcg", part.extras is None, metric_count(part.extras)) for part in parts
    }
    formulas = [part.formulas for part in parts]
    return len(kinds) == 1 and all(_are_alike(formulas[0], other) for other in formulas[1:])


def _are_alike(one: FormulaLanes | None, other: FormulaLanes | None) -> bool:
    if one is None or other is None:
        return one is other
    return all(np.array_equal(*pair) for pair in zip(one.numbers, other.numbers, strict=True))  # type: ignore[arg-type]


def total(
    parts: Sequence[Inputs], placement: Ints, accounts: Accounts, group: Ints, groups: int
) -> Floats:
    """Total each lane as (metric × group × lane), and add to `accounts.spent`.

    `placement` and `group` are in time order. `accounts.of_row` has one placement after another.
    """
    auctions, lanes = [part.terms.auctions for part in parts], len(parts[0].lanes)
    sizes = np.concatenate([batch.sizes for batch in auctions])
    turn = np.argsort(np.argsort(placement, kind="stable"))
    end, weight = sizes.cumsum()[turn], np.concatenate([batch.weight for batch in auctions])[turn]
    longest, widest = max(part.terms.slots for part in parts), sizes.max(initial=0)
    pages = [padded_page(part.users, part.terms.slots, longest) for part in parts]
    effects, decay = map(np.array, zip(*pages, strict=True))
    # Spare lanes start with no money, so that they keep no candidate in the auction.
    spent = np.full((len(accounts.budget), lanes + -lanes % _VECTOR), np.inf)
    spent[:, :lanes] = accounts.spent
    sums = np.zeros((groups, metric_count(parts[0].extras), lanes))
    _total(
        _Schedule(placement, end - sizes[turn], end, weight, group),
        _Placements(
            np.array([part.work(widest) for part in parts]),
            effects,
            np.array([part.pricing == "first_price" for part in parts]),
            np.array([part.attention_varies for part in parts]),
            np.array([part.terms.billing.under(part.pricing) for part in parts]),
        ),
        _joined_rows([part.rows for part in parts]),
        _joined([part.extras for part in parts if part.extras]),
        accounts._replace(spent=spent),
        parts[0].runs._replace(weights=_side_by_side([part.weights for part in parts])),
        _joined_formulas([part.formulas for part in parts if part.formulas]),
        (0.0,) * effects.shape[1],
        decay if parts[0].pricing == "vcg" else None,
        np.empty(widest, np.int64),
        sums,
    )
    accounts.spent[:] = spent[:, :lanes]
    return sums.swapaxes(0, 1)


def _side_by_side(arrays: Sequence[Any]) -> Any:
    return np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.hstack(arrays)


def _joined_rows(parts: list[CandidateRows]) -> CandidateRows:
    # On placements that list no owners, each row is its own owner.
    if any(len(part.owner) for part in parts):
        parts = [p if len(p.owner) else p._replace(owner=np.arange(len(p.bid))) for p in parts]
    return CandidateRows(*map(_side_by_side, zip(*parts, strict=True)))


def _joined_formulas(parts: list[FormulaLanes]) -> FormulaLanes | None:
    if not parts:
        return None
    by_row = ("factors", "logs", "may_lack_score")
    joined = {name: _side_by_side([getattr(part, name) for part in parts]) for name in by_row}
    return parts[0]._replace(**joined)


def _joined(extras: list[Extras]) -> Extras | None:
    fields = zip(*extras, strict=True)
    joined = [
        any(each) if isinstance(each[0], bool) else np.concatenate(each, -1) for each in fields
    ]
    return Extras._make(joined) if extras else None


@lean_inline
def _as_tuple(numbers: Floats, page: tuple[float, ...]) -> tuple[float, ...]:
    # A tuple's length is part of its type, which lets the loops over slots unroll.
    for slot in range(len(page)):
        page = with_item(page, slot, numbers[slot])
    return page


@lean_inline
def _row_of(decay: Floats | None, placement: int) -> Floats | None:
    if decay is None:
        return None
    row: Floats = decay[placement]
    return row


@lean_kernel
def _total(
    schedule: _Schedule,
    placements: _Placements,
    rows: CandidateRows,
    extras: Extras | None,
    accounts: Accounts,
    runs: Runs,
    formulas: FormulaLanes | None,
    page: tuple[float, ...],
    decay: Floats | None,
    entrants: Ints,
    sums: Floats,
) -> None:
    width = width_for(runs.starts[-1])
    for at in range(len(placements.work)):
        effects = _as_tuple(placements.effects[at], page)
        prepare(placements.work[at], width, effects, _row_of(decay, at))
    for auction, at in enumerate(schedule.placement):
        work, billing = placements.work[at], placements.billing[at]
        run_auction(
            work,
            width,
            schedule.first[auction],
            schedule.end[auction],
            schedule.weight[auction],
            rows,
            extras,
            None,
            accounts,
            runs,
            formulas,
            _as_tuple(placements.effects[at], page),
            _row_of(decay, at),
            placements.first_price[at],
            placements.attention_varies[at],
            Billing(billing[0], billing[1], billing[2], billing[3]),
            entrants,
        )
        move_totals(work, width, sums, schedule.group[auction])
