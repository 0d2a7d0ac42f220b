"""Auctions in time order, from which an advertiser drops out once its budget is spent."""

from collections.abc import Callable
from functools import partial

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions
from replay.jit import kernel

_WINDOW_ROWS = 16_384
_NEVER = np.iinfo(np.int64).max

Spending = Callable[[tuple[int, int], Bools], Floats]
"""Takes a run of auctions, as for `Auctions.part`, and which of their candidates take part. It
returns what each candidate is expected to pay, if each auction is held once.
"""


def within_budgets(auctions: Auctions, spending: Spending, account: Ints, left: Floats) -> Bools:
    """Say which candidates take part, if row `i` draws its expected spend from `left[account[i]]`.

    A row may have several accounts, and then needs them all. `left` is updated. An account takes
    part while anything is left, so it may overspend by what one auction costs it.
    """
    if len(account) != len(auctions.bid) or not ((account >= 0) & (account < len(left))).all():
        raise ValueError("every candidate needs an account")
    takes_part = np.ones(len(account), np.bool_)
    account = account if account.ndim == 2 else account[:, None]
    for cut in auctions.cuts(_WINDOW_ROWS):
        rows, window = auctions.part(*cut)
        takes_part[rows] = _window(window, partial(spending, cut), account[rows], left)
    return takes_part


def _window(
    auctions: Auctions, spending: Callable[[Bools], Floats], account: Ints, left: Floats
) -> Bools:
    """Guess when each account runs out, replay, and correct the guesses until they hold.

    A replay is right up to the first wrong guess, so each correction puts that one right.
    """
    auction, count = auctions.spread(np.arange(len(auctions))), auctions.spread(auctions.weight)
    last = np.where(left > 0, _NEVER, -1)
    while True:
        takes_part: Bools = auction <= last[account].min(axis=1)
        after, ran_out = _spend(auction, account, spending(takes_part) * count, left)
        if np.array_equal(ran_out, last):
            left[:] = after
            return takes_part
        last = ran_out


@kernel
def _spend(auction: Ints, account: Ints, spend: Floats, left: Floats) -> tuple[Floats, Ints]:
    """What each account has left, and the auction in which it ran out."""
    left, last = left.copy(), np.where(left > 0, _NEVER, -1)
    for row in range(len(spend)):
        for payer in account[row]:
            left[payer] -= spend[row]
            if left[payer] <= 0:
                last[payer] = min(last[payer], auction[row])
    return left, last
