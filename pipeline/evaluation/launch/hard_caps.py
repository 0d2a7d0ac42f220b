"""Replay one day in time order, with budgets as hard caps."""

import hashlib
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from estimators.budget_caps import NEAR, LoggedCharges
from estimators.shards import Shards
from pipeline.fits.budgets import Budgets
from pipeline.fits.fitted_market import Counterfactual, FittedMarket, Outcome, ReplayBatch
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.scenarios import scaled_budgets
from pipeline.logs.strings import in_ranges
from pipeline.passes.batch import Batch
from pipeline.store.store import UNDATED
from replay import Policy
from replay.arrays import Bools, Floats, Ints
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets, within_budgets
from replay.outcomes import METRICS
from replay.units import CONVERSION

_SLAB_SHARDS = 8
_PIECE_ROWS = 32_768
_ROUNDING = 1e-9  # A sum of charges this near a budget has reached it, whichever kernel adds them.

T = TypeVar("T")
GroupOf = Callable[[Batch], Ints]
"""Gives each auction of a batch its group."""


def is_capped(counterfactual: Counterfactual) -> bool:
    """Whether budgets act as hard caps on the counterfactual. Settled bids are already paced."""
    return counterfactual.bids is None and not counterfactual.response.in_rounds


class LoggedDay(NamedTuple):
    name: str
    shards: Shards[Batch]
    timed_shards: Shards[Batch]
    """The shards with each auction's `timestamp` and `auction_id`, which are slower to read."""
    has_charges: bool
    has_position: bool
    cache: Path | None

    @classmethod
    def of(
        cls,
        log: LogSummary,
        day: str,
        shards: Shards[Batch],
        timed_shards: Shards[Batch],
        cache: Path | None,
    ) -> Self:
        has_clicks = log.clicks_by_day[log.days.index(day)] > 0
        has_charges = log.has("price") and (has_clicks or log.all_per_impression)
        return cls(day, shards, timed_shards, has_charges, log.has("position"), cache)


@dataclass(frozen=True)
class CappedDay:
    """Replays one day under its budgets. Auctions of both halves of the log spend them."""

    market: FittedMarket
    budgets: Budgets
    day: LoggedDay

    @cached_property
    def caps(self) -> Floats:
        """The expected spend at which each account stops."""
        budget = self.budgets.on(self.day.name) * (1 - _ROUNDING)
        if self.day.cache is None:
            return self._caps(budget)
        # The caps take two passes over the day, and every later pass needs them, so they are
        # cached.
        digest = hashlib.sha256(budget.tobytes()).hexdigest()[:16]
        path = self.day.cache / f"caps-{self.day.name}-{self.market.part}-{digest}.npy"
        if not path.exists():
            np.save(unfinished := path.with_stem(uuid.uuid4().hex), self._caps(budget))
            unfinished.replace(path)
        return np.asarray(np.load(path))

    def _caps(self, budget: Floats) -> Floats:
        if self.day.has_charges and (charges := self._charges(budget)).show_enforcement:
            # Rounding must not exhaust a budget under the logged rule, or that account's ads would
            # stop setting prices.
            return charges.caps(self._expected_spend(len(budget)) * (1 + _ROUNDING))
        return budget

    def totals(
        self, counterfactuals: Sequence[Counterfactual], group_of: GroupOf, groups: int
    ) -> Floats:
        """Return the (metric × group × counterfactual) totals."""
        return self._replay(counterfactuals, self.caps, self.budgets.accounts, group_of, groups)[0]

    def outcomes(
        self,
        counterfactuals: Sequence[Counterfactual],
        summarise: Callable[[ReplayBatch, Outcome], T],
    ) -> list[list[T]]:
        """Return, for each piece of the day, a summary of each counterfactual's outcome."""
        ledgers = [_ledger(self.caps, each, 1) for each in counterfactuals]
        return [
            [
                summarise(
                    piece, piece.outcome(counterfactual, self._spend(piece, counterfactual, ledger))
                )
                for counterfactual, ledger in zip(counterfactuals, ledgers, strict=True)
            ]
            for piece in map(self.market.replay_batch, self._in_time_order())
        ]

    def out_of_budget(self, counterfactual: Counterfactual, auction_id: str) -> Bools:
        """Return a (candidate × payer) mask of the accounts that are spent when an auction runs."""
        ledger = _ledger(self.caps, counterfactual, 1)
        for batch in self._in_time_order():
            ids = batch.rows["auction_id"].gather(batch.offsets[:-1])
            before = ids.index_of(auction_id)
            if before != 0:
                earlier = batch if before is None else batch.head(before)
                self._spend(self.market.replay_batch(earlier), counterfactual, ledger)
            if before is not None:
                account = self.budgets.accounts(batch.cut(before, before + 1))
                return np.asarray((ledger.spent[:, 0] >= ledger.budget)[account])
        raise ValueError(f"{self.day.name} has no auction {auction_id!r}")

    def totals_and_bound_spend(
        self,
        counterfactuals: Sequence[Counterfactual],
        reference: Counterfactual,
        group_of: GroupOf,
        groups: int,
    ) -> tuple[Floats, Floats]:
        """Return the totals, and the (group × counterfactual) revenue from budget-bound accounts.

        An account is bound if it reaches its budget under the `reference` counterfactual.
        """
        accounts, first = self.budgets.accounts, len(self.caps)
        _, spent = self._replay([reference], self.caps, accounts, group_of, groups)
        is_bound = spent[:, 0] >= (1 - NEAR) * self.caps

        def with_tally(batch: Batch) -> Ints:
            # Each group gets an account with no limit, to which the bound candidates pay as well.
            account, group = accounts(batch), np.repeat(group_of(batch), np.diff(batch.offsets))
            return np.column_stack([account, (first + group) * is_bound[account].any(axis=1)])

        caps = np.append(self.caps, np.full(groups, np.inf))
        totals, spent = self._replay(counterfactuals, caps, with_tally, group_of, groups)
        return totals, spent[first:]

    def _charges(self, budget: Floats) -> LoggedCharges:
        total, largest = np.zeros(len(budget)), np.zeros(len(budget))
        for batch in _each(self.day.shards):
            units = batch.charged(self.day.has_position)
            if "unit" in batch.rows:  # Conversions come too late to say what was spent by when.
                units = np.where(batch.ints("unit") == CONVERSION, np.nan, units)
            paid = units != 0
            charge = (units * batch.floats("price") * batch.floats("weight", 1.0))[paid]
            for account in self.budgets.accounts(batch)[paid].T:
                total += np.bincount(account, charge, len(budget))
                np.fmax.at(largest, account, charge)
        return LoggedCharges(budget, total, largest)

    def _expected_spend(self, accounts: int) -> Floats:
        """What each account spends under the logged rule, with no caps."""
        spend, logged = np.zeros(accounts), Counterfactual(self.market.logged.rule)
        for piece in map(self.market.replay_batch, _each(self.day.shards)):
            revenue = piece.outcome(logged).amounts["revenue"] * piece.weight
            for account in self.budgets.accounts(piece.batch).T:
                spend += np.bincount(account, revenue, accounts)
        return spend

    def _spend(
        self, piece: ReplayBatch, counterfactual: Counterfactual, ledger: Ledger
    ) -> Bools | None:
        """Add a piece to the ledger, and return which of its candidates take part."""
        if not is_capped(counterfactual):
            return None
        timeline = _timeline(piece, counterfactual, self.budgets.accounts(piece.batch))
        return within_budgets(
            timeline, _rules(piece, counterfactual), counterfactual.engine_bidders, ledger
        )

    def _replay(
        self,
        counterfactuals: Sequence[Counterfactual],
        caps: Floats,
        accounts_of: Callable[[Batch], Ints],
        group_of: GroupOf,
        groups: int,
    ) -> tuple[Floats, Floats]:
        """Return (metric × group × counterfactual) totals and (account × counterfactual) spend."""
        alike = defaultdict(list)
        for index, counterfactual in enumerate(counterfactuals):
            kinds = map(self.market.inputs_of, counterfactual.rule.each, count())
            alike[counterfactual.engine_bidders, counterfactual.rule.budget_factor, *kinds].append(
                index
            )
        ledgers = [
            (indices, _ledger(caps, counterfactuals[indices[0]], len(indices)))
            for indices in alike.values()
        ]
        sums = np.zeros((len(METRICS), groups, len(counterfactuals)))
        for batch in self._in_time_order():
            piece, account = self.market.replay_batch(batch), accounts_of(batch)
            for indices, ledger in ledgers:
                first = counterfactuals[indices[0]]
                sums[..., indices] += replay_within_budgets(
                    _timeline(piece, first, account),
                    [_rules(piece, counterfactuals[index]) for index in indices],
                    first.engine_bidders,
                    ledger,
                    group_of(batch),
                    groups,
                )
        spent = np.empty((len(caps), len(counterfactuals)))
        for indices, ledger in ledgers:
            spent[:, indices] = ledger.spent
        return sums, spent

    def _in_time_order(self) -> Iterator[Batch]:
        """Yield the day's auctions in time order, in batches.

        A day that is too large for memory is read again for each slab of time.
        """
        keys = ["auction_hash"] if self.day.name == UNDATED else ["timestamp", "auction_id"]
        shards, moment = self.day.timed_shards, pl.col(keys[0]).to_physical()
        slabs, edges = -(-len(shards) // _SLAB_SHARDS), []
        if slabs > 1:
            some = pl.concat(b.rows.select(moment.gather_every(100)) for b in _each(shards))
            shares = np.arange(1, slabs) / slabs
            edges = np.quantile(some.to_series(), shares, method="lower").tolist()
        for start, end in pairwise([-(2**62), *edges, 2**62]):
            is_inside = moment.is_between(start, end, "left")
            inside = (b.rows.filter(is_inside) if edges else b.rows for b in _each(shards))
            slab = Batch(pl.concat(inside))
            if len(slab.rows):
                yield from _sorted_pieces(slab, keys)


def _ledger(caps: Floats, counterfactual: Counterfactual, policies: int) -> Ledger:
    return Ledger.unspent(scaled_budgets(caps, counterfactual.rule), policies)


def _each(shards: Shards[Batch]) -> Iterator[Batch]:
    """Load shards one after another, as the days already run in parallel."""
    return map(shards.load, shards.sources)


def _sorted_pieces(batch: Batch, keys: list[str]) -> Iterator[Batch]:
    rows, starts = batch.rows.rechunk(), batch.offsets[:-1]
    order = rows.select(keys)[starts].select(pl.arg_sort_by(keys)).to_series().to_numpy()
    sizes = np.diff(batch.offsets)[order]
    ends = sizes.cumsum()
    source = in_ranges(starts[order], sizes)
    cuts = ends[np.searchsorted(ends, np.arange(_PIECE_ROWS, len(rows), _PIECE_ROWS))]
    for first, end in pairwise(np.unique([0, *cuts, len(rows)])):
        yield Batch(rows[source[first:end]])


def _timeline(piece: ReplayBatch, counterfactual: Counterfactual, account: Ints) -> Timeline:
    parts = [(part.auctions_for(counterfactual), part.users) for part in piece.parts]
    return Timeline(parts, np.argmax([part.chosen for part in piece.parts], axis=0), account)


def _rules(piece: ReplayBatch, counterfactual: Counterfactual) -> list[Policy]:
    return [part.policy(counterfactual.rule) for part in piece.parts]
