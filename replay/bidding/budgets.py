"""Budgets as hard caps: auctions in time order, which a candidate leaves once its money is spent.

A candidate is charged its expected spend, to each of its accounts. It takes part while they have
all spent less than their budgets, so an account may overspend by what one auction costs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions, with_forecast
from replay.engine import Bidders, allocate
from replay.jit import kernel
from replay.kernels import capped_batch
from replay.kernels.planning import plan_across
from replay.kernels.policy_batch import Accounts
from replay.outcomes import METRICS, by_metric, tally, with_all_metrics
from replay.policy import Policy
from replay.users import Users


class Ledger(NamedTuple):
    """Each account's budget, which may be infinite, and what it has spent under each policy."""

    budget: Floats
    spent: Floats
    """(account × policy) Spend so far. A replay adds to it in place."""

    @classmethod
    def unspent(cls, budget: Floats, policies: int) -> "Ledger":
        return cls(budget, np.zeros((len(budget), policies)))


@dataclass(frozen=True)
class Timeline:
    """Auctions in time order. Give a day in parts of some 30,000 rows, with one `Ledger` for all.

    Attributes:
        parts: The auctions of each placement, in time order, and their users.
        placement: (auction) The part that each auction comes from.
        account: (candidate × payer) The accounts that each candidate spends from, in time order.
    """

    parts: Sequence[tuple[Auctions, Users]]
    placement: Ints
    account: Ints

    def __post_init__(self) -> None:
        # The kernels do not check their indices.
        held = [len(auctions) for auctions, _ in self.parts]
        if np.bincount(self.placement, minlength=len(held)).tolist() != held:
            raise ValueError("every auction needs a place in time")
        if self.account.ndim != 2 or len(self.account) != self.offsets[-1]:
            raise ValueError("every candidate needs a row of accounts")
        for auctions, users in self.parts:
            users.check(len(auctions.bid))

    @cached_property
    def turns(self) -> list[Ints]:
        """For each part, the indices of its auctions in the time order of all auctions."""
        return [np.flatnonzero(self.placement == number) for number in range(len(self.parts))]

    @cached_property
    def offsets(self) -> Ints:
        sizes = np.zeros(len(self.placement) + 1, np.int64)
        for (auctions, _), turns in zip(self.parts, self.turns, strict=True):
            sizes[turns + 1] = auctions.sizes
        return sizes.cumsum()

    @cached_property
    def rows(self) -> list[Ints]:
        """For each part, the indices of its candidates in the time order of all candidates."""
        placement = np.repeat(self.placement, np.diff(self.offsets))
        return [np.flatnonzero(placement == number) for number in range(len(self.parts))]


def within_budgets(
    timeline: Timeline, rules: Sequence[Policy], bidders: Bidders, ledger: Ledger
) -> Bools:
    """Mark the candidates that still have budget when their auction runs, under one policy.

    `rules` has the policy's rule for each placement, and `ledger.spent` is updated in place. The
    function guesses who takes part, replays, and corrects the guesses until none changes. A replay
    is exact up to the first wrong guess, so every pass fixes at least that one.
    """
    _check(timeline, ledger, 1)
    account, before = timeline.account, ledger.spent[:, 0]
    takes_part = np.asarray((before < ledger.budget)[account].all(axis=1))
    spend, is_stale = np.zeros(len(account)), np.ones(len(timeline.placement), np.bool_)
    spent = before
    while is_stale.any():
        for (auctions, users), rule, turns, rows in zip(
            timeline.parts, rules, timeline.turns, timeline.rows, strict=True
        ):
            if not (chosen := is_stale[turns]).any():
                continue
            if not chosen.all():
                kept = np.flatnonzero(auctions.spread(chosen))
                auctions, users, rows = auctions.where(chosen), users[kept], rows[kept]
            auctions = _among(auctions, takes_part[rows])
            page = allocate(auctions, rule, users, bidders=bidders)
            spend[rows] = page.spend(auctions, users) * auctions.spread(auctions.weight)
        spent = before.copy()
        is_stale = _correct(timeline.offsets, account, spend, ledger.budget, spent, takes_part)
    before[:] = spent
    return takes_part


def replay_within_budgets(
    timeline: Timeline,
    policies: Sequence[Sequence[Policy]],
    bidders: Bidders,
    ledger: Ledger,
    group: Ints,
    groups: int,
) -> Floats:
    """Total the policies, each with a rule for each placement, as (metric × group × policy).

    Auction `a` in time order counts towards `group[a]`. The highest equilibrium would spend the
    budgets sooner, so `highest_revenue` is NaN.
    """
    _check(timeline, ledger, len(policies))
    if len(group) != len(timeline.placement) or not ((group >= 0) & (group < groups)).all():
        raise ValueError("every auction needs a group")
    # Most accounts of a large market have no part in these auctions.
    is_used = np.bincount(timeline.account.ravel(), minlength=len(ledger.budget)) > 0
    budget, spent = ledger.budget[is_used], ledger.spent[is_used]
    parts = [(with_forecast(auctions, users), users) for auctions, users in timeline.parts]
    timeline = Timeline(parts, timeline.placement, (is_used.cumsum() - 1)[timeline.account])
    by_part = timeline.account[np.concatenate(timeline.rows)]

    sums = np.zeros((len(METRICS), groups, len(policies)))
    for blocks in plan_across(policies, bidders, has_units=any(a.has_units for a, _ in parts)):
        indices = blocks[0].indices
        inputs = [
            part_inputs
            for b, part in zip(blocks, parts, strict=True)
            if (part_inputs := b.in_lanes(*part))
        ]
        if len(inputs) == len(parts) and capped_batch.can_join(inputs):
            is_run = indices == list(range(indices[0], indices[-1] + 1))
            # A slice is far quicker than indexing by a list.
            lanes = slice(indices[0], indices[-1] + 1) if is_run else indices
            accounts = Accounts(by_part, budget, spent[:, lanes])
            totals = capped_batch.total(inputs, timeline.placement, accounts, group, groups)
            sums[..., lanes] = with_all_metrics(totals, parts[0][0])
            spent[:, lanes] = accounts.spent
            continue
        for index in indices:
            own = Ledger(budget, spent[:, index : index + 1])
            sums[..., index] = _alone(timeline, policies[index], bidders, own, group, groups)
    ledger.spent[is_used] = spent
    by_metric(sums)["highest_revenue"][:] = np.nan
    return sums


def _alone(
    timeline: Timeline,
    rules: Sequence[Policy],
    bidders: Bidders,
    ledger: Ledger,
    group: Ints,
    groups: int,
) -> Floats:
    takes_part, sums = within_budgets(timeline, rules, bidders, ledger), np.zeros(())
    for (auctions, users), rule, turns, rows in zip(
        timeline.parts, rules, timeline.turns, timeline.rows, strict=True
    ):
        auctions = _among(auctions, takes_part[rows])
        page = allocate(auctions, rule, users, bidders=bidders)
        sums = sums + tally(auctions, users, page, group[turns], groups)
    return sums


def _among(auctions: Auctions, takes_part: Bools) -> Auctions:
    return replace(auctions, bid=auctions.bid * takes_part)


def _check(timeline: Timeline, ledger: Ledger, policies: int) -> None:
    account, accounts = timeline.account, len(ledger.budget)
    if ledger.spent.shape != (accounts, policies) or ((account < 0) | (account >= accounts)).any():
        raise ValueError("the ledger needs an entry for each account and policy")


@kernel
def _correct(
    offsets: Ints, account: Ints, spend: Floats, budget: Floats, spent: Floats, takes_part: Bools
) -> Bools:
    """Add to `spent` in time order, correct `takes_part`, and say in which auctions it changed."""
    has_changed = np.zeros(len(offsets) - 1, np.bool_)
    for auction in range(len(offsets) - 1):
        for row in range(offsets[auction], offsets[auction + 1]):
            has_money = True
            for payer in range(account.shape[1]):
                has_money &= spent[account[row, payer]] < budget[account[row, payer]]
            has_changed[auction] |= has_money != takes_part[row]
            takes_part[row] = has_money
        for row in range(offsets[auction], offsets[auction + 1]):
            for payer in range(account.shape[1]):
                spent[account[row, payer]] += spend[row] * takes_part[row]
    return has_changed
