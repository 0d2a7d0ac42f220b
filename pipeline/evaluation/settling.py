"""Find the bids that a market settles at.

Ads that bid alone meet only within a keyword, so keywords settle apart. Campaigns reach across
keywords, so with them every round runs over the whole market.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.market import Scenario
from pipeline.fitted.log import LogSummary
from pipeline.study.batch import Batch
from replay import Ranker
from replay.arrays import Bools, Floats, Ints
from replay.bidding.dynamics import Segment, Settlement, settle
from replay.engine import BidMultipliers

SETTLED_REGRET = 0.02
"""A market whose regret is over this share of its profit has not settled."""
ENOUGH_AUCTIONS = 100
"""The best response of a bidder with fewer auctions than this mostly follows their noise."""

_MOST_ROWS = 3_000_000
_USUAL_FEWEST, _FEWEST = 300, 30  # Auctions of a keyword.
_CHUNK_ROWS = 30_000

_Settlements = tuple[Ints, dict[PolicySpec, Settlement]]
"""The bidders of a chunk, and how they settle under each policy."""


@dataclass(frozen=True)
class Settled:
    scenario: Scenario
    path: Floats | None = None
    regret: float | None = None
    """What advertisers could still gain by changing bids one at a time, as a share of profit."""
    cycling_keywords: int | None = None
    """The keywords whose ads still outbid each other, or drop back, when the rounds end."""


@dataclass(frozen=True)
class SettlingSample:
    """A weighted sample of the auctions, in chunks that share no bidder."""

    chunks: list[Batch]
    most_auctions: int
    """Of one keyword, or with campaigns, of the whole market."""
    campaigns: int
    peers: Ints
    """Each bidder's keyword. Campaigns all have one more number."""
    seen: Ints
    """How many of the sample's auctions each bidder bids in."""
    reacts: Bools

    @classmethod
    def of(cls, evaluator: Evaluator) -> Self:
        log, settings = evaluator.log, evaluator.study.settings.study
        keyword_index, traffic = (
            log.table["keyword_index"].to_numpy(),
            log.markets["auctions"].to_numpy(),
        )
        campaigns, rows_an_auction = len(log.campaigns), log.rows / log.auctions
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
                keyword_index=keyword_index[kept.ad] * (not campaigns),
            )

        rows = pl.concat(log.batches(evaluator.study).map(sample))
        rows = rows.sort("keyword_index", "auction_hash", maintain_order=True)
        keywords = rows["keyword_index"].to_numpy()
        cuts = np.unique(np.append(np.searchsorted(keywords, keywords[::_CHUNK_ROWS]), len(rows)))
        return cls(
            [Batch(rows[first:end]) for first, end in pairwise(cuts.tolist())],
            int(most),
            campaigns,
            np.append(np.full(campaigns, len(traffic)), keyword_index)[: log.bidders],
            np.bincount(Batch(rows.filter(pl.col("bid") > 0)).bidder, minlength=log.bidders),
            _reacts(log, settings.never_react, settings.seed),
        )

    def settle(self, evaluator: Evaluator, rules: Sequence[PolicySpec]) -> list[Settled]:
        """Find each policy's settled bids. If it chooses whole pages, bidders bid their values."""
        market, reacts, campaigns, chunks = (
            evaluator.market,
            self.reacts,
            self.campaigns,
            self.chunks,
        )
        scored = [rule for rule in rules if isinstance(market.policy(rule).rule, Ranker)]
        whole = chunks[0] if campaigns else None

        def settle_chunk(task: tuple[Batch | None, Sequence[PolicySpec]]) -> _Settlements:
            chunk = task[0] or whole
            assert chunk is not None
            parts, bidders = market.replay_batch(chunk).parts, np.unique(chunk.bidder)
            numbers = [np.searchsorted(bidders, part.batch.bidder) for part in parts]

            def segments(rule: PolicySpec) -> Iterator[Segment]:
                for part, bidder in zip(parts, numbers, strict=True):
                    yield Segment(
                        part.auctions_for(Scenario(rule)), part.users, part.policy(rule), bidder
                    )

            return bidders, {
                rule: settle([*segments(rule)], reacts[bidders], is_campaign=bidders < campaigns)
                for rule in task[1]
            }

        # The whole market is one chunk, so there it is the policies that run side by side.
        tasks = [(None, [rule]) for rule in scored] if whole else [(c, scored) for c in chunks]
        found = list(evaluator.study.mapper(settle_chunk, tasks))
        truthful = BidMultipliers(*np.array([~reacts, reacts], np.float64))
        return [
            self._joined(rule, [(bidders, its[rule]) for bidders, its in found if rule in its])
            if rule in scored
            else Settled(Scenario(rule, ADAPTIVE, truthful))
            for rule in rules
        ]

    def _joined(self, rule: PolicySpec, parts: Sequence[tuple[Ints, Settlement]]) -> Settled:
        keep = np.ones(len(self.peers))
        share, profit, regret = np.zeros((3, len(self.peers)))
        for bidders, part in parts:
            keep[bidders], share[bidders] = part.bids.keep, part.bids.share
            profit[bidders], regret[bidders] = part.profit * self.reacts[bidders], part.regret
        excess = regret - SETTLED_REGRET * (profit + regret)
        return Settled(
            Scenario(rule, ADAPTIVE, BidMultipliers(self._filled(keep), self._filled(share))),
            np.sum([part.path for _, part in parts], axis=0),
            float(regret.sum() / max(profit.sum() + regret.sum(), 1e-300)),
            None if self.campaigns else int((np.bincount(self.peers, excess) > 0).sum()),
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
    """Whether one kind of response fits all placements: rounds, or bidding one's value."""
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
    """Say which bidders respond. That follows from the advertiser's id, and holds every night."""
    if not never:
        return np.ones(log.bidders, np.bool_)
    ids = log.table["advertiser_id"].unique().sort()
    digests = b"".join(
        hashlib.blake2b(f"{seed} {id_}".encode(), digest_size=4).digest() for id_ in ids
    )
    uniforms: Floats = np.frombuffer(digests, "<u4") / 2**32
    by_ad = uniforms.take(log.table["advertiser"].to_numpy()) >= never
    # A campaign goes with the advertiser of its last ad.
    reacts = np.append(np.ones(len(log.campaigns), np.bool_), by_ad)[: log.bidders]
    reacts[log.bidder_of_ad] = by_ad
    return reacts
