"""Find the bids that a market settles at, keyword by keyword."""

import hashlib
from collections.abc import Sequence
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
"""The best response of an ad with fewer auctions than this mostly follows their noise."""

_MOST_ROWS = 3_000_000
_USUAL_FEWEST, _FEWEST = 300, 30  # Auctions of a keyword.
_CHUNK_ROWS = 30_000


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
    """A weighted sample of each keyword's auctions, in chunks of whole keywords."""

    chunks: list[Batch]
    most_auctions: int
    keyword_index: Ints
    seen: Ints
    """How many of the sample's auctions each ad bids in."""
    reacts: Bools

    @classmethod
    def of(cls, evaluator: Evaluator) -> Self:
        log, settings = evaluator.log, evaluator.study.settings.study
        keyword_index, traffic = (
            log.table["keyword_index"].to_numpy(),
            log.markets["auctions"].to_numpy(),
        )
        sizes = sample_sizes(traffic, settings.adaptive_auctions, log.rows / log.auctions)
        share = (sizes / traffic)[keyword_index]

        def sample(batch: Batch) -> pl.DataFrame:
            drawn = np.repeat(batch.uniform, np.diff(batch.offsets)) < share[batch.ad]
            kept = Batch(batch.rows.filter(drawn))
            return kept.rows.with_columns(
                weight=kept.floats("weight", 1.0) / share[kept.ad],
                keyword_index=keyword_index[kept.ad],
            )

        rows = pl.concat(log.batches(evaluator.study).map(sample))
        rows = rows.sort("keyword_index", "auction_hash", maintain_order=True)
        keywords = rows["keyword_index"].to_numpy()
        cuts = np.unique(np.append(np.searchsorted(keywords, keywords[::_CHUNK_ROWS]), len(rows)))
        return cls(
            [Batch(rows[first:end]) for first, end in pairwise(cuts.tolist())],
            int(sizes.max()),
            keyword_index,
            np.bincount(rows.filter(pl.col("bid") > 0)["ad"], minlength=len(keyword_index)),
            _reacts(log, settings.never_react, settings.seed),
        )

    def settle(self, evaluator: Evaluator, rules: Sequence[PolicySpec]) -> list[Settled]:
        """Find each policy's settled bids. If it chooses whole pages, bidders bid their values."""
        market, reacts = evaluator.market, self.reacts
        scored = [rule for rule in rules if isinstance(market.policy(rule).rule, Ranker)]

        def settle_chunk(chunk: Batch) -> tuple[slice, list[Settlement]]:
            replay_batch, ads = (
                market.replay_batch(chunk),
                slice(chunk.ad.min(), chunk.ad.max() + 1),
            )
            return ads, [
                settle(
                    [
                        Segment(
                            replay_batch.auctions_for(Scenario(rule)),
                            replay_batch.users,
                            market.policy(rule),
                            chunk.ad - ads.start,
                        )
                    ],
                    reacts[ads],
                )
                for rule in scored
            ]

        ad_ranges, by_chunk = zip(*evaluator.study.mapper(settle_chunk, self.chunks), strict=True)
        settled = {
            rule: self._joined(rule, ad_ranges, parts)
            for rule, *parts in zip(scored, *by_chunk, strict=True)
        }
        truthful = BidMultipliers(*np.array([~reacts, reacts], np.float64))
        return [settled.get(rule) or Settled(Scenario(rule, ADAPTIVE, truthful)) for rule in rules]

    def _joined(
        self, rule: PolicySpec, ad_ranges: Sequence[slice], parts: Sequence[Settlement]
    ) -> Settled:
        keep = np.ones(len(self.keyword_index))
        share, profit, regret = np.zeros((3, len(self.keyword_index)))
        for ads, part in zip(ad_ranges, parts, strict=True):
            keep[ads], share[ads] = part.bids.keep, part.bids.share
            profit[ads], regret[ads] = part.profit * self.reacts[ads], part.regret
        excess = regret - SETTLED_REGRET * (profit + regret)
        return Settled(
            Scenario(rule, ADAPTIVE, BidMultipliers(self._filled(keep), self._filled(share))),
            np.sum([part.path for part in parts], axis=0),
            float(regret.sum() / max(profit.sum() + regret.sum(), 1e-300)),
            int((np.bincount(self.keyword_index, excess) > 0).sum()),
        )

    def _filled(self, by_ad: Floats) -> Floats:
        """Give each ad that the sample missed the mean multiplier of the others of its keyword."""
        weight = self.seen * self.reacts
        total, count = (
            np.bincount(self.keyword_index, w)[self.keyword_index] for w in (by_ad * weight, weight)
        )
        missed = self.reacts & (self.seen == 0) & (count > 0)
        return np.where(missed, total / np.maximum(count, 1), by_ad)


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
    """Say which ads respond. That follows from the advertiser's id, so it holds across nights."""
    if not never:
        return np.ones(len(log.table), np.bool_)
    ids = log.table["advertiser_id"].unique().sort()
    digests = b"".join(
        hashlib.blake2b(f"{seed} {id_}".encode(), digest_size=4).digest() for id_ in ids
    )
    uniforms: Floats = np.frombuffer(digests, "<u4") / 2**32
    return uniforms.take(log.table["advertiser"].to_numpy()) >= never
