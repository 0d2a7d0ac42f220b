"""Totals for a block of policies in one pass, each policy in a vector lane.

It serves scores that are straight lines in the bid, and agrees with `general`. No loop over lanes
branches or looks anything up. A candidate's score is sorted into the page by minima and maxima
alone. Later the candidate finds its slot by recognising that score, so its other numbers are the
same in every lane.

All working rows lie in one array at fixed distances, and the padded number of slots is part of the
kernel's type. The compiler can then unroll the loops over slots and see that no two rows overlap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import aligned_zeros, is_worth_compiling, larger, lean_inline, lean_kernel, smaller
from replay.kernels.extras import Extras, metric_count
from replay.kernels.formula_lanes import FormulaLanes, fill_lines
from replay.kernels.padding import NO_SLOT, padded_page
from replay.kernels.simd import WIDTH, load, spread, store, where
from replay.outcomes import METRICS
from replay.scoring import Billing, Terms
from replay.users import Users

KEYS = frozenset(
    {
        "slots",
        "ranker",
        "pricing",
        "exponent",
        "exponents",
        "quality",
        "reserve_price",
        "reserve_score",
        "increment",
        "rounding",
        "tick",
        "bonus_weight",
        "keep_floors",
        "reserve_prices",
        "credits",
        "eligible",
        "formula",
        "one_per_advertiser",
    }
)
TERMS = frozenset(
    {"auctions", "slots", "bid", "reserve", "reserve_score", "anchored", "billing", "credit"}
    | {"per_click", "reserve_per_click", "one_per_advertiser"}
)
"""The fields of `Policy` and `Terms` that this kernel honours. Others must be at their defaults."""

LANES = 128
"""So many lanes keep the working rows in the first-level cache."""
MOST_SLOTS = 12
"""Past this the loops no longer unroll."""

_TINY = 1e-280  # A score of 0 counts as this, so that ties among such scores can be broken.
_FREE = 1e-200  # A price under this was set by such a score, and must not be rounded up.
_STRIDE = 16
_PITCH = LANES + _STRIDE + 8

# The working rows.
_OWN_RESERVE, _KEEPS_FLOOR, _RESERVE_SCORE, _ANCHORED, _BONUS_WEIGHT, _WEIGHT = range(6)
_SCORE, _HAS_BUDGET, _SPEND, _SIBLING, _BID, _CLICKED, _SHOWN = range(6, 13)
_REVENUE, _CLICKS, _IMPRESSIONS, _WELFARE, _HIGHEST, _FURTHER = range(13, 19)
_TOP = _REVENUE + len(METRICS)
_ATTENTION = _TOP + MOST_SLOTS + 1
_KEPT = _ATTENTION + MOST_SLOTS
_CROWDING = _KEPT + MOST_SLOTS
_EXACT = _CROWDING + MOST_SLOTS
_SCORES = _EXACT + MOST_SLOTS + 1


class Lane(NamedTuple):
    reserve_price: float
    keeps_floor: bool
    reserve_score: float
    anchored: bool
    bonus_weight: float
    weight_set: int
    """Its row of the weights. Lanes that share one should lie side by side."""


class CandidateRows(NamedTuple):
    bid: Floats
    floor: Floats
    credit: Floats
    ctr: Floats
    continuation: Floats
    value: Floats
    owner: Ints
    """Each candidate's advertiser if each may show only one ad, and otherwise empty."""


class _Extra(NamedTuple):
    """One candidate's entries of the `Extras`."""

    bonus: float
    to_own_unit: float
    reserve_per_click: float
    per_look: float
    per_showing: float


class Runs(NamedTuple):
    """Lanes `starts[k]:starts[k + 1]` take row `weight_set[k]` of `weights`."""

    starts: Ints
    weight_set: Ints
    weights: Floats


class Accounts(NamedTuple):
    """The budgets that candidates spend. Each lane has its own record of them."""

    of_row: Ints
    """(Candidate × payer) The accounts that are each charged all that the candidate pays."""
    budget: Floats
    spent: Floats
    """As (account × lane), with room for whole vectors of lanes."""


class LaneBids(NamedTuple):
    """Bids that differ by lane. A candidate bids `keep` of its bid plus `share` of its `most`."""

    bidder: Ints
    most: Floats
    ceiling: Floats
    """(candidate) The most that it would pay, and its `max_bid`, both per click."""
    keep: Floats
    share: Floats
    """`keep` and `share` are (bidder × lane)."""


class Inputs(NamedTuple):
    """A block of policies on some auctions. `terms.reserve` holds floors per click."""

    terms: Terms
    users: Users
    extras: Extras | None
    weights: Floats
    lanes: Sequence[Lane]
    pricing: str
    formulas: FormulaLanes | None = None
    """If there are any, they take the place of `weights` and of the lanes' bonus weights."""

    @property
    def rows(self) -> CandidateRows:
        terms, users = self.terms, self.users
        own = terms.bid, terms.reserve, terms.credit, users.ctr, users.continuation
        return CandidateRows(*own, terms.auctions.value, terms.exclusive_owner)

    @property
    def rows_over_reserves(self) -> CandidateRows:
        """The rows, with no bid for any that is under every lane's reserve, to save weighing it."""
        rows, rate = self.rows, self.terms.reserve_per_click
        own = min(lane.reserve_price for lane in self.lanes) * (1.0 if rate is None else rate)
        least = np.maximum(own, rows.floor * all(lane.keeps_floor for lane in self.lanes))
        return rows._replace(bid=rows.bid * (rows.bid * (1 + NOISE) >= least))

    @property
    def runs(self) -> Runs:
        weight_set = np.array([lane.weight_set for lane in self.lanes], np.int64)
        starts = np.flatnonzero(np.diff(weight_set, prepend=-1, append=-1))
        return Runs(starts, weight_set[starts[:-1]], self.weights)

    def work(self, widest: int) -> Floats:
        """The working rows for auctions of up to `widest` candidates, with the lanes' settings."""
        rows = _SCORES + widest * (3 if self.formulas else 1)  # A formula's lines are kept.
        work, settings = aligned_zeros(rows * _PITCH), np.array(self.lanes, float).T
        work.reshape(-1, _PITCH)[:_WEIGHT, : len(self.lanes)] = settings[:_WEIGHT]
        crowding = self.users.page_factors(self.terms.slots).take(range(MOST_SLOTS), mode="clip")
        work.reshape(-1, _PITCH)[_CROWDING:_EXACT] = crowding[:, None]
        return work

    @property
    def attention_varies(self) -> bool:
        """Whether a slot's attention depends on what else is on the page."""
        return self.users.crowding is not None or bool((self.users.continuation != 1).any())


def is_worth_it(entries: int) -> bool:
    """Whether so many rows × policies call for a fast kernel, which must first be compiled."""
    return is_worth_compiling(_total, entries)


def total(inputs: Inputs, group: Ints, groups: int, bids: LaneBids | None = None) -> Floats:
    """Total each lane as (metric × group × lane)."""
    terms, users = inputs.terms, inputs.users
    auctions, widest = terms.auctions, terms.auctions.sizes.max(initial=0)
    sums = np.zeros((groups, metric_count(inputs.extras), len(inputs.lanes)))
    effects, decay = padded_page(users, terms.slots)
    _total(
        auctions.offsets,
        inputs.rows if bids else inputs.rows_over_reserves,
        inputs.extras,
        bids,
        inputs.runs,
        inputs.formulas,
        tuple(effects.tolist()),
        decay if inputs.pricing == "vcg" else None,
        inputs.pricing == "first_price",
        inputs.attention_varies,
        terms.billing.under(inputs.pricing),
        auctions.weight,
        group,
        inputs.work(widest),
        np.empty(widest, np.int64),
        sums,
    )
    return sums.swapaxes(0, 1)


@lean_inline
def width_for(lanes: int) -> int:
    """How many lanes are worked on: whole vectors of them."""
    return min((lanes + 7) // 8 * 8, LANES)


@lean_inline
def _at(row: int, lane: int) -> np.uint64:
    # Unsigned, so that compiled code does not test the index for wrap-around.
    return np.uint64(row * _PITCH + lane)


@lean_inline
def _select(condition: bool, yes: float, no: float) -> float:
    # As arguments both values are loaded first, which leaves nothing to branch around.
    return yes if condition else no


@lean_inline
def _weigh(work: Floats, runs: Runs, row: int) -> None:
    for run in range(len(runs.weight_set)):
        # Fixed-length stores are far quicker than a short loop; the next run overwrites any excess.
        weight = runs.weights[np.uint64(runs.weight_set[run]), np.uint64(row)]
        start = runs.starts[run]
        while start < runs.starts[run + 1]:
            for step in range(_STRIDE):
                work[_at(_WEIGHT, start + step)] = weight
            start += _STRIDE


@lean_inline
def _copy_line(work: Floats, width: int, source: int, target: int) -> None:
    """Copy a row of bonuses, and the row of weights that follows it."""
    for row in range(2):
        for lane in range(0, width, WIDTH):
            store(work, (target + row) * _PITCH + lane, load(work, (source + row) * _PITCH + lane))


@lean_inline
def _place_bids(work: Floats, bids: LaneBids, logged: float, row: int) -> None:
    bidder, most, ceiling = np.uint64(bids.bidder[row]), bids.most[row], bids.ceiling[row]
    keep, share = bids.keep[bidder], bids.share[bidder]
    for p in range(min(len(keep), LANES)):
        bid = keep[np.uint64(p)] * logged + share[np.uint64(p)] * most
        work[_at(_BID, p)] = smaller(bid, ceiling)


@lean_inline
def _extra(extras: Extras | None, row: int) -> _Extra:
    if extras is None:  # The compiler drops whatever is multiplied by these ones.
        return _Extra(0.0, 1.0, 1.0, 0.0, 0.0)
    return _Extra(
        extras.bonus[row],
        extras.to_own_unit[row],
        extras.reserve_per_click[row],
        extras.per_look[row],
        extras.per_showing[row],
    )


@lean_inline
def _reserve(work: Floats, p: int, floor: float, extra: _Extra) -> float:
    own = work[_at(_OWN_RESERVE, p)] * extra.reserve_per_click
    return larger(own, work[_at(_KEEPS_FLOOR, p)] * floor)


@lean_inline
def _markdown(entrant: int) -> float:
    # Each later entrant is marked down a little more, which breaks ties and makes scores unique.
    return 1 - NOISE * entrant


@lean_inline
def _admit(work: Floats, width: int, accounts: Accounts, row: int) -> bool:
    """Mark the lanes in which all of a candidate's accounts have money, and tell whether any do."""
    admitted, has_limit = width, False
    for payer in range(accounts.of_row.shape[1]):
        account = np.uint64(accounts.of_row[row, payer])
        budget, spent = accounts.budget[account], accounts.spent[account]
        if budget < np.inf:
            admitted = 0
            for p in range(width):
                has_money = spent[np.uint64(p)] < budget
                so_far = _select(has_limit, work[_at(_HAS_BUDGET, p)], 1.0)
                work[_at(_HAS_BUDGET, p)] = _select(has_money, so_far, 0.0)
                admitted += has_money
            has_limit = True
    if not has_limit:
        _fill(work, width, _HAS_BUDGET, 1, 1.0)
    return admitted > 0


@lean_inline
def _debit(work: Floats, width: int, accounts: Accounts, row: int) -> None:
    for payer in range(accounts.of_row.shape[1]):
        spent = accounts.spent[np.uint64(accounts.of_row[row, payer])]
        for p in range(width):
            spent[np.uint64(p)] += work[_at(_SPEND, p)]


@lean_inline
def _find_sibling(work: Floats, width: int, owner: Ints, entrants: Ints, entered: int) -> bool:
    """Record the best score of the earlier entrants that have the new one's owner, if any has."""
    is_found = False
    for other in range(entered):
        if owner[entrants[other]] == owner[entrants[entered]]:
            if not is_found:
                _fill(work, width, _SIBLING, 1, 0.0)
            own, is_found = _fetch(work, width, other), True
            for p in range(width):
                work[_at(_SIBLING, p)] = larger(work[_at(_SIBLING, p)], work[_at(own, p)])
    return is_found


@lean_inline
def _enter(
    work: Floats,
    width: int,
    slots: int,
    entered: int,
    rows: CandidateRows,
    extras: Extras | None,
    bids: LaneBids | None,
    accounts: Accounts | None,
    formulas: FormulaLanes | None,
    row: int,
    has_sibling: bool,
) -> bool:
    """Sort a candidate into every lane's page, and tell whether it reached any.

    A sibling is an ad of the same advertiser. Of the two, the one with the lower score drops out.
    """
    bid, floor, extra = rows.bid[row], rows.floor[row], _extra(extras, row)
    markdown, reached = _markdown(entered), 0
    for p in range(width):
        if bids is not None:
            bid = work[_at(_BID, p)]
        reserve = _reserve(work, p, floor, extra)
        excess = bid - work[_at(_ANCHORED, p)] * reserve
        score = _select(excess > bid * NOISE, excess * work[_at(_WEIGHT, p)], _TINY)
        if extras is not None:
            bonus = work[_at(_BONUS_WEIGHT, p)] * extra.bonus
            score = _select(abs(score + bonus) > NOISE * abs(bonus), score + bonus, _TINY)
        eligible = (bid * (1 + NOISE) >= reserve) & (
            score * (1 + NOISE) >= work[_at(_RESERVE_SCORE, p)]
        )
        if bids is not None:
            eligible &= bid > 0
        if formulas is not None:
            eligible &= work[_at(_WEIGHT, p)] > 0
        if accounts is not None:
            eligible &= work[_at(_HAS_BUDGET, p)] > 0
        score = _select(eligible, score * markdown, -1.0)
        work[_at(_SCORE, p)] = score
        reached += score > work[_at(_TOP + slots, p)]
        for slot in range(slots + 1):
            if has_sibling:
                score = _select(score > work[_at(_SIBLING, p)], score, 0.0)
            holder = work[_at(_TOP + slot, p)]
            work[_at(_TOP + slot, p)] = larger(holder, score)
            score = smaller(holder, score)
    for p in range(width if reached else 0):
        work[_at(_SCORES + entered, p)] = work[_at(_SCORE, p)]
    return reached > 0


@lean_inline
def _place(work: Floats, width: int, slots: int, entrant: int, continuation: float) -> None:
    """Record the entrant's continuation against its slot."""
    for p in range(width):
        score = work[_at(_SCORES + entrant, p)]
        for slot in range(slots):
            is_here = score == work[_at(_TOP + slot, p)]
            work[_at(_KEPT + slot, p)] = _select(is_here, continuation, work[_at(_KEPT + slot, p)])


@lean_inline
def _fetch(work: Floats, width: int, entrant: int) -> int:
    """Copy the entrant's scores to a fixed row, and return that row.

    A loop that writes many rows is vectorised only if the compiler sees that none overlaps it.
    """
    for p in range(width):
        work[_at(_SCORE, p)] = work[_at(_SCORES + entrant, p)]
    return _SCORE


@lean_inline
def _is_shown(work: Floats, width: int, slots: int, entrant: int) -> bool:
    """Whether any lane shows the entrant. Later ones may have pushed it off every page."""
    lanes = 0
    for p in range(width):
        lanes += work[_at(_SCORES + entrant, p)] >= larger(work[_at(_TOP + slots - 1, p)], 0.0)
    return lanes > 0


@lean_inline
def _unmark(work: Floats, width: int, slots: int, entrant: int) -> None:
    """Record the entrant's score against its slot, without the markdown.

    A price comes from a score less a bonus, and the markdown may be a large share of what is left.
    """
    markup = 1 / _markdown(entrant)
    for lane in range(0, width, WIDTH):
        score = load(work, (_SCORES + entrant) * _PITCH + lane)
        for slot in range(slots + 1):
            is_here, at = (
                score == load(work, (_TOP + slot) * _PITCH + lane),
                (_EXACT + slot) * _PITCH + lane,
            )
            # Choosing between this and what is there would compile to a slow masked store.
            store(work, at, load(work, at) + where(is_here, score * markup, spread(0.0)))


@lean_inline
def _attend(work: Floats, width: int, effects: tuple[float, ...], decay: Floats | None) -> None:
    """Work out each slot's attention on this page, and the share that the next slot keeps.

    A slot whose effect is `NO_SLOT` shows nothing.
    """
    for p in range(width):
        reach = 1.0
        for slot in range(len(effects)):
            reach = _select(work[_at(_TOP + slot, p)] > 0, work[_at(_CROWDING + slot, p)], reach)
        for slot in range(len(effects)):
            attention = _select(effects[slot] < 0, NO_SLOT, reach * effects[slot])
            work[_at(_ATTENTION + slot, p)] = attention
            reach *= work[_at(_KEPT + slot, p)]
    if decay is not None:
        for slot in range(len(effects)):
            kept = decay[slot]
            for p in range(width):
                work[_at(_KEPT + slot, p)] = kept * work[_at(_KEPT + slot + 1, p)]


@lean_inline
def _billed(price: float, bid: float, billing: Billing) -> float:
    price = _select(price > _FREE, price, 0.0)
    rounded = np.floor(price * billing.scale + billing.shift) * (1 / billing.per_unit)
    return smaller(_select(billing.scale != 0, rounded, price), bid)


@lean_inline
def _charge(
    work: Floats,
    width: int,
    slots: int,
    entrant: int,
    rows: CandidateRows,
    extras: Extras | None,
    bids: LaneBids | None,
    accounts: Accounts | None,
    row: int,
    count: float,
    decay: Floats | None,
    first_price: bool,
    billing: Billing,
) -> None:
    """Add what the entrant brings in, in every lane that shows it. Prices are in its own unit."""
    extra, scores = _extra(extras, row), _TOP if extras is None else _EXACT
    bid, floor, ctr = rows.bid[row] * extra.to_own_unit, rows.floor[row], count * rows.ctr[row]
    credit, value = rows.credit[row], rows.value[row]
    own = _fetch(work, width, entrant)
    for p in range(width):
        if bids is not None:
            bid = work[_at(_BID, p)] * extra.to_own_unit
        score = work[_at(own, p)]
        reserve = _reserve(work, p, floor, extra) * extra.to_own_unit
        per_score = extra.to_own_unit / work[_at(_WEIGHT, p)]
        anchor = work[_at(_ANCHORED, p)] * reserve
        bonus = 0.0 if extras is None else work[_at(_BONUS_WEIGHT, p)] * extra.bonus
        least = larger(reserve, anchor + (work[_at(_RESERVE_SCORE, p)] - bonus) * per_score)
        anchor += billing.increment
        attention, price, highest = NO_SLOT, 0.0, 0.0
        if decay is None:
            for slot in range(slots):
                is_here = score == work[_at(_TOP + slot, p)]
                attention = _select(is_here, work[_at(_ATTENTION + slot, p)], attention)
                price = _select(is_here, work[_at(scores + slot + 1, p)], price)
            price = _select(price > 0, larger(least, anchor + (price - bonus) * per_score), least)
            price = highest = _billed(_select(first_price, bid, price), bid, billing)
        else:
            low = high = least
            below = work[_at(scores + slots, p)]
            threshold_below = larger(least, anchor + (below - bonus) * per_score)
            for from_last in range(slots):
                slot = slots - 1 - from_last
                here, kept = work[_at(scores + slot, p)], work[_at(_KEPT + slot, p)]
                threshold = larger(least, anchor + (here - bonus) * per_score)
                low = _select(below > 0, threshold_below + kept * (low - threshold_below), least)
                high = _select(below > 0, threshold + kept * (high - threshold), least)
                is_here = score == work[_at(_TOP + slot, p)]
                attention = _select(is_here, work[_at(_ATTENTION + slot, p)], attention)
                price = _select(is_here, low, price)
                highest = _select(is_here, high, highest)
                below, threshold_below = here, threshold
            price, highest = _billed(price, bid, billing), _billed(highest, bid, billing)
        seen, shown = larger(attention, 0.0), _select(attention >= 0, count, 0.0)
        units = clicks = seen * ctr
        if extras is not None:
            units = seen * (count * extra.per_look) + shown * extra.per_showing
            work[_at(_CLICKED, p)], work[_at(_SHOWN, p)] = clicks, shown
        work[_at(_REVENUE, p)] += units * credit * price
        if accounts is not None:
            work[_at(_SPEND, p)] = units * credit * price
        work[_at(_CLICKS, p)] += clicks
        work[_at(_IMPRESSIONS, p)] += shown
        work[_at(_WELFARE, p)] += clicks * value
        # Replays under budgets do not report the highest SNE.
        if decay is not None and accounts is None:
            work[_at(_HIGHEST, p)] += units * credit * highest
    if extras is not None:
        for metric in range(extras.further.shape[0]):
            per_click, per_showing = extras.further[metric, 0, row], extras.further[metric, 1, row]
            for p in range(width):
                amount = work[_at(_CLICKED, p)] * per_click + work[_at(_SHOWN, p)] * per_showing
                work[_at(_FURTHER + metric, p)] += amount
    if accounts is not None:
        _debit(work, width, accounts, row)


@lean_inline
def _fill(work: Floats, width: int, first: int, count: int, value: float) -> None:
    for row in range(first, first + count):
        for p in range(width):
            work[_at(row, p)] = value


@lean_inline
def prepare(work: Floats, width: int, effects: tuple[float, ...], decay: Floats | None) -> None:
    """Fill the working rows that need not change from one auction to the next."""
    _fill(work, width, _WEIGHT, 1, 1.0)
    _fill(work, width, _KEPT, len(effects), 1.0)
    _attend(work, width, effects, decay)


@lean_inline
def run_auction(
    work: Floats,
    width: int,
    first: int,
    end: int,
    count: float,
    rows: CandidateRows,
    extras: Extras | None,
    bids: LaneBids | None,
    accounts: Accounts | None,
    runs: Runs,
    formulas: FormulaLanes | None,
    effects: tuple[float, ...],
    decay: Floats | None,
    first_price: bool,
    attention_varies: bool,
    billing: Billing,
    entrants: Ints,
) -> None:
    """Hold the auction of rows `first` to `end` `count` times, and add to the working totals."""
    slots, entered, lines = len(effects), 0, _SCORES + len(entrants)
    _fill(work, width, _TOP, slots + 1, 0.0)
    for row in range(first, end):
        takes_part = rows.bid[row] > 0
        if accounts is not None:
            takes_part = takes_part and _admit(work, width, accounts, row)
        if takes_part:
            if formulas is None:
                _weigh(work, runs, row)
            else:
                fill_lines(formulas, row, work, _WEIGHT * _PITCH, _BONUS_WEIGHT * _PITCH)
            if bids is not None:
                _place_bids(work, bids, rows.bid[row], row)
            entrants[entered], before = row, entered
            # Two calls, so that the usual one is compiled with no trace of siblings.
            if len(rows.owner) and _find_sibling(work, width, rows.owner, entrants, entered):
                entered += _enter(
                    work, width, slots, entered, rows, extras, bids, accounts, formulas, row, True
                )
            else:
                entered += _enter(
                    work, width, slots, entered, rows, extras, bids, accounts, formulas, row, False
                )
            if formulas is not None:
                _copy_line(work, width * (entered - before), _BONUS_WEIGHT, lines + 2 * before)
    if extras is not None:
        _fill(work, width, _EXACT, slots + 1, 0.0)
        for entrant in range(entered):
            _unmark(work, width, slots, entrant)
    if attention_varies:
        for entrant in range(entered):
            _place(work, width, slots, entrant, rows.continuation[entrants[entrant]])
        _attend(work, width, effects, decay)
    for entrant in range(entered):
        if not _is_shown(work, width, slots, entrant):
            continue
        row = entrants[entrant]
        if formulas is None:
            _weigh(work, runs, row)
        else:
            _copy_line(work, width, lines + 2 * entrant, _BONUS_WEIGHT)
        if bids is not None:
            _place_bids(work, bids, rows.bid[row], row)
        _charge(
            work,
            width,
            slots,
            entrant,
            rows,
            extras,
            bids,
            accounts,
            row,
            count,
            decay,
            first_price,
            billing,
        )


@lean_inline
def move_totals(work: Floats, width: int, sums: Floats, group: int) -> None:
    """Move the working totals to one group of `sums`, which is (group × metric × lane)."""
    metrics = sums.shape[1]
    for metric in range(metrics):
        for p in range(sums.shape[2]):
            sums[np.uint64(group), metric, np.uint64(p)] += work[_at(_REVENUE + metric, p)]
    _fill(work, width, _REVENUE, metrics, 0.0)


@lean_kernel
def _total(
    offsets: Ints,
    rows: CandidateRows,
    extras: Extras | None,
    bids: LaneBids | None,
    runs: Runs,
    formulas: FormulaLanes | None,
    effects: tuple[float, ...],
    decay: Floats | None,
    first_price: bool,
    attention_varies: bool,
    billing: Billing,
    auction_weight: Floats,
    group: Ints,
    work: Floats,
    entrants: Ints,
    sums: Floats,
) -> None:
    width = width_for(runs.starts[-1])
    prepare(work, width, effects, decay)
    for auction in range(len(offsets) - 1):
        run_auction(
            work,
            width,
            offsets[auction],
            offsets[auction + 1],
            auction_weight[auction],
            rows,
            extras,
            bids,
            None,
            runs,
            formulas,
            effects,
            decay,
            first_price,
            attention_varies,
            billing,
            entrants,
        )
        if auction == len(offsets) - 2 or group[auction + 1] != group[auction]:
            move_totals(work, width, sums, group[auction])
