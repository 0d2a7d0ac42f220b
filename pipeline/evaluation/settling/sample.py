"""Find the bids that a market settles at.

Ads that bid alone meet only within a keyword, so keywords settle apart. Campaigns and advertisers'
budgets reach across keywords, so with them every round runs over the whole market.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from estimators.seeded import uniforms_of
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.settling.chunk import Chunk, SettlingRun
from pipeline.fits.fitted_market import Counterfactual
from pipeline.fits.log.stored import LogSummary
from pipeline.passes.batch import Batch
from replay.arrays import Bools, Floats, Ints
from replay.bidding.dynamics import Settlement
from replay.cores import cores
from replay.engine import BidMultipliers
from replay.outcomes import METRICS

SETTLED_REGRET = 0.02
"""A market whose regret is over this share of its profit has not settled."""
ENOUGH_AUCTIONS = 100
"""The best response of a bidder with fewer auctions than this mostly follows their noise."""

_MOST_ROWS = 3_000_000
_USUAL_FEWEST, _FEWEST = 300, 30  # Auctions of a keyword.
_CHUNK_ROWS = 30_000
_FEWEST_TASKS = 4

_Part = tuple[Ints, Settlement | None, Floats]
"""The bidders of a chunk, how they settle in one run if it has rounds, and the totals there."""


@dataclass(frozen=True)
class Settled:
    """The bids that one run settles at, as a counterfactual, with its totals and diagnostics."""

    counterfactual: Counterfactual
    totals: Floats
    """The total of each of `METRICS` over the sample."""
    path: Floats | None = None
    regret: float | None = None
    """What advertisers could still gain by changing bids one at a time, as a share of profit."""
    cycling_keywords: int | None = None
    """How many keywords have ads that still outbid each other, or drop back, when rounds end."""
    held: Bools | None = None
    """(2 × campaign) flags: whether a budget paces the campaign, and whether it bids its most."""


@dataclass(frozen=True)
class SettlingSample:
    """A weighted sample of the auctions, in chunks that share no bidder."""

    chunks: list[Batch]
    most_auctions: int
    """The most auctions sampled of one keyword, or with campaigns, of the whole market."""
    campaigns: int
    is_whole: bool
    """Whether the whole market is one chunk."""
    peers: Ints
    """Each bidder's peer group: its keyword's number, or one further number for all campaigns."""
    seen: Ints
    """How many of the sample's auctions each bidder bids in."""
    reacts: Bools

    @classmethod
    def of(cls, evaluator: Evaluator) -> "SettlingSample":
        """Return the market's cached sample. It is redrawn, with the same rows, to add columns."""
        sample: SettlingSample | None = evaluator.memo.get("settling sample")
        if sample is None or not {*evaluator.columns} <= {*sample.chunks[0].rows.columns}:
            sample = evaluator.memo["settling sample"] = cls._drawn(evaluator)
        return sample

    @classmethod
    def _drawn(cls, evaluator: Evaluator) -> Self:
        log, settings = evaluator.log, evaluator.settings
        keyword_index, traffic = (
            log.table["keyword_index"].to_numpy(),
            log.markets["auctions"].to_numpy(),
        )
        campaigns, rows_an_auction = len(log.campaigns), log.rows / log.auctions
        is_whole = bool(campaigns or settings.budgets)
        if campaigns:
            wanted = settings.adaptive_auctions * np.sqrt(campaigns)
            most = min(wanted, _MOST_ROWS / rows_an_auction, log.auctions)
            share = np.full(len(keyword_index), most / log.auctions)
        else:
            sizes = sample_sizes(traffic, settings.adaptive_auctions, rows_an_auction)
            most, share = sizes.max(), (sizes / traffic)[keyword_index]

        def sample(batch: Batch) -> pl.DataFrame:
            drawn = np.repeat(batch.uniform, np.diff(batch.offsets)) < share[batch.ad]
            kept = Batch(batch.rows.filter(drawn))
            return kept.rows.with_columns(
                weight=kept.floats("weight", 1.0) / share[kept.ad],
                keyword_index=keyword_index[kept.ad] * (not is_whole),
            )

        rows = pl.concat(evaluator.batches().map(sample))
        rows = rows.sort("keyword_index", "auction_hash", maintain_order=True)
        keywords = rows["keyword_index"].to_numpy()
        cuts = np.unique(np.append(np.searchsorted(keywords, keywords[::_CHUNK_ROWS]), len(rows)))
        return cls(
            [Batch(rows[first:end]) for first, end in pairwise(cuts.tolist())],
            int(most),
            campaigns,
            is_whole,
            np.append(np.full(campaigns, len(traffic)), keyword_index)[: log.bidders],
            np.bincount(Batch(rows.filter(pl.col("bid") > 0)).bidder, minlength=log.bidders),
            _reacts(log, settings.never_react, settings.seed),
        )

    def settle(self, evaluator: Evaluator, runs: Sequence[SettlingRun]) -> list[Settled]:
        """Settle each run in the evaluator's world. Runs of the logged rule are cached."""
        logged, memo = evaluator.market.logged.rule, evaluator.memo
        # The logged rule resumes only from its own settled bids.
        keys = [
            (evaluator.assumptions, replace(run, resume=None), run.resume is None)
            if run.rule == logged
            else None
            for run in runs
        ]
        new = [number for number, key in enumerate(keys) if key not in memo]
        settled = dict(zip(new, self._settle(evaluator, [runs[n] for n in new]), strict=True))
        memo.update((keys[number], settled[number]) for number in new if keys[number])
        return [settled.get(number) or memo[key] for number, key in enumerate(keys)]

    def _settle(self, evaluator: Evaluator, runs: Sequence[SettlingRun]) -> list[Settled]:
        market, reacts, campaigns = evaluator.market, self.reacts, self.campaigns
        whole, numbered = self.chunks[0] if self.is_whole else None, list(enumerate(runs))

        def settle_chunk(
            task: tuple[Batch | None, Sequence[tuple[int, SettlingRun]]],
        ) -> dict[int, _Part]:
            batch = task[0] or whole
            assert batch is not None
            chunk = Chunk.of(market, batch, reacts, campaigns)
            return {number: (chunk.bidders, *chunk.settle(run)) for number, run in task[1]}

        # With few chunks, the runs are split among tasks too, to keep every core busy.
        count = min(len(runs), -(-max(cores(), _FEWEST_TASKS) // len(self.chunks)))
        tasks = [
            (None if whole else chunk, numbered[first::count])
            for chunk in self.chunks
            for first in range(count)
        ]
        found = list(evaluator.mapper(settle_chunk, tasks))
        return [
            self._joined(run.rule, [by_run[number] for by_run in found if number in by_run])
            for number, run in numbered
        ]

    def _joined(self, rule: PolicySpec, parts: Sequence[_Part]) -> Settled:
        totals = sum((chunk_totals for *_, chunk_totals in parts), np.zeros(len(METRICS)))
        rounds = [(bidders, settlement) for bidders, settlement, _ in parts if settlement]
        if not rounds:
            return Settled(
                Counterfactual(rule, ADAPTIVE, BidMultipliers.truthful(self.reacts)), totals
            )
        keep, held = np.ones(len(self.peers)), np.zeros((2, len(self.peers)), np.bool_)
        share, profit, regret = np.zeros((3, len(self.peers)))
        for bidders, part in rounds:
            keep[bidders], share[bidders] = part.bids.keep, part.bids.share
            profit[bidders] = part.profit * (self.reacts[bidders] | part.is_paced)
            regret[bidders], held[:, bidders] = part.regret, (part.is_paced, part.at_most)
        excess = regret - SETTLED_REGRET * (profit + regret)
        return Settled(
            Counterfactual(rule, ADAPTIVE, BidMultipliers(self._filled(keep), self._filled(share))),
            totals,
            np.sum([part.path for _, part in rounds], axis=0),
            float(regret.sum() / max(profit.sum() + regret.sum(), 1e-300)),
            None if self.campaigns else int((np.bincount(self.peers, excess) > 0).sum()),
            held[:, : self.campaigns],
        )

    def _filled(self, by_bidder: Floats) -> Floats:
        """Give each bidder that the sample missed the mean multiplier of its peers."""
        weight = self.seen * self.reacts
        total, count = (
            np.bincount(self.peers, w)[self.peers] for w in (by_bidder * weight, weight)
        )
        missed = self.reacts & (self.seen == 0) & (count > 0)
        return np.where(missed, total / np.maximum(count, 1), by_bidder)


def can_settle(rule: PolicySpec) -> bool:
    """Whether the rankers of all placements choose whole pages, or none does.

    Bidders respond to the two kinds differently, so a mix cannot be settled.
    """
    return len({each.traits.whole_page for each in rule.each}) == 1


def sample_sizes(traffic: Ints, most: int, rows_an_auction: float) -> Floats:
    """How many auctions to take of each keyword: `most` of the busiest, if memory allows.

    The others count for less in a total, and get fewer, by the square root of their traffic.
    """
    wanted = np.maximum(most * np.sqrt(traffic / traffic.max()), min(most, _USUAL_FEWEST))
    while True:
        sizes = np.minimum(np.maximum(wanted, _FEWEST), traffic)
        if sizes.sum() * rows_an_auction <= _MOST_ROWS or wanted.max() <= _FEWEST:
            return np.asarray(sizes)
        wanted *= 0.9


def _reacts(log: LogSummary, never: float, seed: int) -> Bools:
    """Mark the bidders that respond to a policy. A share `never` of advertisers do not.

    The draw depends on the advertiser's id and the seed, so it is the same in every run.
    """
    if not never:
        return np.ones(log.bidders, np.bool_)
    uniforms = uniforms_of(log.table["advertiser_id"].unique().sort(), seed)
    return np.asarray(uniforms.take(log.advertiser_of_bidder) >= never)
