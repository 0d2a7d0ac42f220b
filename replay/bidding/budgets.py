"""Auctions in time order, from which an advertiser drops out once its budget is spent."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.jit import kernel
from replay.outcomes import Allocation
from replay.users import Users

_WINDOW_ROWS = 16_384
_NEVER = np.iinfo(np.int64).max


def within_budgets(
    auctions: Auctions,
    users: Users,
    run: Callable[[Auctions, Users], Allocation],
    account: Ints,
    left: Floats,
) -> Allocation:
    """The pages that `run` gives, while row `i` draws its expected spend from `left[account[i]]`.

    `left` is updated. An account takes part while anything is left, so it may overspend by what
    one auction costs it.
    """
    if len(account) != len(auctions.bid) or not ((account >= 0) & (account < len(left))).all():
        raise ValueError("every candidate needs an account")
    pages = []
    for cut in auctions.cuts(_WINDOW_ROWS):
        rows, window = auctions.part(*cut)
        page = _window(window, users[rows], run, account[rows], left)
        pages.append(
            (
                page.position,
                page.price,
                page.score,
                np.where(page.order < 0, -1, page.order + rows.start),
            )
        )
    return (
        Allocation(*map(np.concatenate, zip(*pages, strict=True)))
        if pages
        else run(auctions, users)
    )


def _window(
    auctions: Auctions,
    users: Users,
    run: Callable[[Auctions, Users], Allocation],
    account: Ints,
    left: Floats,
) -> Allocation:
    """Guess when each account runs out, replay, and correct the guesses until they hold.

    A replay is right up to the first wrong guess, so each correction puts that one right.
    """
    auction, count = auctions.spread(np.arange(len(auctions))), auctions.spread(auctions.weight)
    last = np.where(left > 0, _NEVER, -1)
    while True:
        page = run(replace(auctions, bid=auctions.bid * (auction <= last[account])), users)
        spend = page.clicks(auctions, users) * page.price * count
        after, ran_out = _spend(auction, account, spend, left)
        if np.array_equal(ran_out, last):
            left[:] = after
            return page
        last = ran_out


@kernel
def _spend(auction: Ints, account: Ints, spend: Floats, left: Floats) -> tuple[Floats, Ints]:
    """What each account has left, and the auction in which it ran out."""
    left, last = left.copy(), np.where(left > 0, _NEVER, -1)
    for row in range(len(spend)):
        left[account[row]] -= spend[row]
        if left[account[row]] <= 0:
            last[account[row]] = min(last[account[row]], auction[row])
    return left, last
