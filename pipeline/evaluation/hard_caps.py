"""Replay one day in time order, with budgets as hard caps."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from estimators.shards import Shards
from pipeline.evaluation.budgets import Budgets
from pipeline.evaluation.market import FittedMarket, Outcome, ReplayBatch, Scenario
from pipeline.fitted.log import LogSummary
from pipeline.store.store import UNDATED
from pipeline.study.batch import Batch
from pipeline.study.step import Study
from replay import Policy
from replay.arrays import Bools, Floats, Ints
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets, within_budgets
from replay.outcomes import METRICS

_SLAB_SHARDS = 8
_PIECE_ROWS = 32_768
_ROUNDING = 1e-9  # A sum of charges this near a budget has reached it, whichever kernel adds them.

T = TypeVar("T")
GroupOf = Callable[[Batch], Ints]
"""Gives each auction of a batch its group."""


def is_capped(scenario: Scenario) -> bool:
    """Whether budgets are hard caps on it. Settled bids are paced to them already."""
    return scenario.bids is None and not scenario.response.in_rounds


class LoggedDay(NamedTuple):
    name: str
    shards: Shards[Batch]
    """With each auction's `timestamp` and `auction_id`."""

    @classmethod
    def of(cls, study: Study, log: LogSummary, day: str, also: Sequence[str] = ()) -> Self:
        return cls(day, log.batches(study, [day], [*also, "timestamp", "auction_id"]))


@dataclass(frozen=True)
class CappedDay:
    """A day's auctions, all of which spend its budgets, whichever half the market was fitted to."""

    market: FittedMarket
    budgets: Budgets
    day: LoggedDay

    @cached_property
    def caps(self) -> Floats:
        """The expected spend at which each account stops."""
        return self.budgets.on(self.day.name) * (1 - _ROUNDING)

    def totals(self, scenarios: Sequence[Scenario], group_of: GroupOf, groups: int) -> Floats:
        """Return the (metric × group × scenario) totals."""
        return self._replay(scenarios, self.caps, self.budgets.accounts, group_of, groups)[0]

    def outcomes(
        self, scenarios: Sequence[Scenario], summarise: Callable[[ReplayBatch, Outcome], T]
    ) -> list[list[T]]:
        """Return, for each piece of the day, a summary of each scenario's outcome."""
        ledgers = [Ledger.unspent(self.caps, 1) for _ in scenarios]
        return [
            [
                summarise(piece, piece.outcome(scenario, self._spend(piece, scenario, ledger)))
                for scenario, ledger in zip(scenarios, ledgers, strict=True)
            ]
            for piece in map(self.market.replay_batch, self._in_time_order())
        ]

    def _spend(self, piece: ReplayBatch, scenario: Scenario, ledger: Ledger) -> Bools | None:
        """Add a piece to the ledger, and return which of its candidates take part."""
        if not is_capped(scenario):
            return None
        timeline = _timeline(piece, scenario, self.budgets.accounts(piece.batch))
        return within_budgets(timeline, _rules(piece, scenario), scenario.engine_bidders, ledger)

    def _replay(
        self,
        scenarios: Sequence[Scenario],
        caps: Floats,
        accounts_of: Callable[[Batch], Ints],
        group_of: GroupOf,
        groups: int,
    ) -> tuple[Floats, Floats]:
        """The totals, and the (account × scenario) spend."""
        alike = defaultdict(list)
        for index, scenario in enumerate(scenarios):
            rankers = (self.market.policy(rule).rule for rule in scenario.rule.each)
            alike[scenario.engine_bidders, *(r.needs_continuation for r in rankers)].append(index)
        ledgers = [(indices, Ledger.unspent(caps, len(indices))) for indices in alike.values()]
        sums = np.zeros((len(METRICS), groups, len(scenarios)))
        for batch in self._in_time_order():
            piece, account = self.market.replay_batch(batch), accounts_of(batch)
            for indices, ledger in ledgers:
                first = scenarios[indices[0]]
                sums[..., indices] += replay_within_budgets(
                    _timeline(piece, first, account),
                    [_rules(piece, scenarios[index]) for index in indices],
                    first.engine_bidders,
                    ledger,
                    group_of(batch),
                    groups,
                )
        spent = np.empty((len(caps), len(scenarios)))
        for indices, ledger in ledgers:
            spent[:, indices] = ledger.spent
        return sums, spent

    def _in_time_order(self) -> Iterator[Batch]:
        """Yield the day in pieces. One too large for memory is read again for each slab of time."""
        keys = ["auction_hash"] if self.day.name == UNDATED else ["timestamp", "auction_id"]
        shards, moment = self.day.shards, pl.col(keys[0]).to_physical()
        slabs, edges = -(-len(shards) // _SLAB_SHARDS), []
        if slabs > 1:
            some = pl.concat(b.rows.select(moment.gather_every(100)) for b in self._batches())
            shares = np.arange(1, slabs) / slabs
            edges = np.quantile(some.to_series(), shares, method="lower").tolist()
        for start, end in pairwise([-(2**62), *edges, 2**62]):
            is_inside = moment.is_between(start, end, "left")
            slab = Batch(pl.concat(batch.rows.filter(is_inside) for batch in self._batches()))
            if len(slab.rows):
                yield from _sorted_pieces(slab, keys)

    def _batches(self) -> Iterator[Batch]:
        return map(self.day.shards.load, self.day.shards.sources)


def _sorted_pieces(batch: Batch, keys: list[str]) -> Iterator[Batch]:
    rows, starts = batch.rows.rechunk(), batch.offsets[:-1]
    order = rows.select(keys)[starts].select(pl.arg_sort_by(keys)).to_series().to_numpy()
    sizes = np.diff(batch.offsets)[order]
    ends = sizes.cumsum()
    source = np.arange(len(rows)) + np.repeat(starts[order] - (ends - sizes), sizes)
    cuts = ends[np.searchsorted(ends, np.arange(_PIECE_ROWS, len(rows), _PIECE_ROWS))]
    for first, end in pairwise(np.unique([0, *cuts, len(rows)])):
        yield Batch(rows[source[first:end]])


def _timeline(piece: ReplayBatch, scenario: Scenario, account: Ints) -> Timeline:
    parts = [(part.auctions_for(scenario), part.users) for part in piece.parts]
    present = [part.placement for part in piece.parts]
    return Timeline(parts, np.searchsorted(present, piece.batch.placements), account)


def _rules(piece: ReplayBatch, scenario: Scenario) -> list[Policy]:
    return [part.policy(scenario.rule) for part in piece.parts]
