"""Find the bids that a market settles at.

Ads that bid alone meet only within a keyword, so keywords settle apart. Campaigns and advertisers'
budgets reach across keywords, so with them every round runs over the whole market.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice, pairwise
from typing import Literal, Self

import numpy as np
import polars as pl

from estimators.seeded import uniforms_of
from estimators.shards import on_threads, workers_of
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.settling.chunk import Chunk, SettlingRun
from pipeline.fits.fitted_market import Counterfactual
from pipeline.fits.log.stored import LogSummary
from pipeline.passes.batch import Batch
from replay.arrays import Bools, Floats, Ints
from replay.bidding.dynamics import Settlement
from replay.engine import BidMultipliers
from replay.outcomes import METRICS

SETTLED_REGRET = 0.02
"""A market whose regret is over this share of its profit has not settled."""
ENOUGH_AUCTIONS = 100
"""The best response of a bidder with fewer auctions than this mostly follows their noise."""

_MOST_ROWS = 3_000_000
_USUAL_FEWEST, _FEWEST = 300, 30  # Auctions of a keyword.
_CHUNK_ROWS = 60_000
_TASKS_A_WORKER = 4
_RECENT_RUNS = 12
_THINNED_ROWS, _FEWEST_THINNED = 750_000, 120  # In all, and auctions of a keyword.
_ROUGH_SHARE, _FEWEST_ROUGH_ROWS = 1 / 32, 20_000

Job = tuple[Evaluator, Sequence[SettlingRun]]
"""Runs to settle, with the evaluator that has their world and their bound on values."""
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

    def rebased(self, own: "Settled", other: "Settled") -> "Settled":
        """Scale the totals so that their lifts over the `other` baseline are those over `own`."""

        def scaled(totals: Floats, before: Floats, after: Floats) -> Floats:
            return np.asarray(totals * after / np.where(before > 0, before, np.inf))

        paths = [each.path for each in (self, own, other) if each.path is not None]
        path = scaled(*paths) if len(paths) == 3 else None
        return replace(self, totals=scaled(self.totals, own.totals, other.totals), path=path)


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
    kind: Literal["full", "thinned", "rough"] = "full"

    @classmethod
    def of(cls, evaluator: Evaluator) -> "SettlingSample":
        """Return the market's cached sample. It is redrawn, with the same rows, to add columns."""
        sample: SettlingSample | None = evaluator.memo.get("settling sample")
        if sample is None or not {*evaluator.market.stored} <= {*sample.chunks[0].rows.columns}:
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
        return cls(
            _chunks_of(rows),
            int(most),
            campaigns,
            is_whole,
            np.append(np.full(campaigns, len(traffic)), keyword_index)[: log.bidders],
            _times_seen(rows, log.bidders),
            _reacts(log, settings.never_react, settings.seed),
        )

    def thinned(self) -> "SettlingSample":
        """A large sample with fewer auctions of every keyword. A small one stays as it is."""
        if (share := _THINNED_ROWS / sum(len(chunk.rows) for chunk in self.chunks)) >= 1:
            return self
        # Each keyword's auctions are in a random order, so the first few are a fair sample.
        place = pl.col("auction_hash").rle_id().over("keyword_index")
        size = place.max().over("keyword_index") + 1
        kept = pl.min_horizontal(size, (size * share).ceil().clip(_FEWEST_THINNED))
        rows = pl.concat(
            chunk.rows.with_columns(weight=pl.col("weight") * size / kept).filter(place < kept)
            for chunk in self.chunks
        )
        seen = _times_seen(rows, len(self.seen))
        return replace(self, chunks=_chunks_of(rows), seen=seen, kind="thinned")

    def for_rough_ranges(self) -> "SettlingSample":
        """A small part of the sample, which is weighted to stand for all of it.

        Ads that bid alone need all their auctions, so whole keywords are drawn, by their traffic.
        A market that settles as a whole is thinned instead.
        """
        rows = pl.concat(chunk.rows for chunk in self.chunks)
        share = min(max(_ROUGH_SHARE, _FEWEST_ROUGH_ROWS / len(rows)), 1)
        if self.is_whole:
            rows = self.chunks[0].head(math.ceil(share * (len(self.chunks[0].offsets) - 1))).rows
            chance = np.full(len(rows), share)
        else:
            keyword = rows["keyword_index"].to_numpy()
            chances, is_drawn = _draw_keywords(keyword, rows["weight"].to_numpy(), share)
            rows, chance = rows.filter(is_drawn[keyword]), chances[keyword[is_drawn[keyword]]]
        weighted = rows.with_columns(weight=pl.col("weight") / chance)
        return replace(self, chunks=_chunks_of(weighted), kind="rough")

    def totals(self, evaluator: Evaluator, counterfactuals: Sequence[Counterfactual]) -> Floats:
        """Return the (metric × counterfactual) totals on the sample, with no rounds."""

        def of_chunk(chunk: Batch) -> Floats:
            return evaluator.market.replay_batch(chunk).grand_totals(counterfactuals)

        return np.asarray(sum(on_threads(of_chunk, self.chunks)))

    def settle(self, evaluator: Evaluator, runs: Sequence[SettlingRun]) -> list[Settled]:
        """Settle each run in the evaluator's world."""
        return self.settle_each([(evaluator, runs)])[0]

    def settle_each(self, jobs: Sequence[Job]) -> list[list[Settled]]:
        """Settle the runs of several evaluators side by side.

        The market keeps those of the logged rule. The evaluation keeps its last few, as the
        finalist's runs serve both its range and its tests.
        """
        memo, recent = jobs[0][0].memo, jobs[0][0].recent_runs
        runs = [(evaluator, run) for evaluator, own in jobs for run in own]
        keys = [self._key(evaluator, run) for evaluator, run in runs]
        settled = {key: memo.get(key) or recent.get(key) for key in keys}
        new = {key: pair for key, pair in zip(keys, runs, strict=True) if settled[key] is None}
        for (key, (evaluator, run)), found in zip(
            new.items(), self._settle(list(new.values())), strict=True
        ):
            settled[key] = found
            (memo if run.rule == evaluator.market.logged.rule else recent)[key] = found
        for key in list(recent)[:-_RECENT_RUNS]:
            del recent[key]
        in_order = filter(None, map(settled.get, keys))
        return [list(islice(in_order, len(own))) for _, own in jobs]

    def _key(self, evaluator: Evaluator, run: SettlingRun) -> Hashable:
        """All that decides a run. A policy resumes only from its own settled bids."""
        world = evaluator.market.world
        has_people = world is None or bool((self.reacts & ~world.is_software).any())
        plain = replace(run, resume=None, only_software=run.only_software and has_people)
        return self.kind, evaluator.assumptions, plain, run.resume is None

    def _settle(self, runs: Sequence[tuple[Evaluator, SettlingRun]]) -> list[Settled]:
        if not runs:
            return []
        mapper, reacts, campaigns = runs[0][0].mapper, self.reacts, self.campaigns
        whole = self.chunks[0] if self.is_whole else None
        markets, rules = [evaluator.market for evaluator, _ in runs], [run for _, run in runs]

        def settle_chunk(task: tuple[Batch | None, Sequence[int]]) -> dict[int, _Part]:
            batch, parts = task[0] or whole, dict[int, _Part]()
            assert batch is not None
            for _, same in groupby(task[1], lambda number: id(markets[number])):
                numbers = list(same)
                chunk = Chunk.of(markets[numbers[0]], batch, reacts, campaigns)
                found = chunk.settle([rules[number] for number in numbers])
                parts |= {n: (chunk.bidders, *own) for n, own in zip(numbers, found, strict=True)}
            return parts

        # With few chunks, the runs are split among tasks too, to keep every worker busy.
        count = min(len(runs), -(-_TASKS_A_WORKER * workers_of(mapper) // len(self.chunks)))
        shares = [some.tolist() for some in np.array_split(np.arange(len(runs)), count)]
        tasks = [(None if whole else chunk, some) for chunk in self.chunks for some in shares]
        found = list(mapper(settle_chunk, tasks))
        return [
            self._joined(run.rule, [by_run[number] for by_run in found if number in by_run])
            for number, run in enumerate(rules)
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


def _times_seen(rows: pl.DataFrame, bidders: int) -> Ints:
    return np.bincount(Batch(rows.filter(pl.col("bid") > 0)).bidder, minlength=bidders)


def _chunks_of(rows: pl.DataFrame) -> list[Batch]:
    """Cut rows that are in order of `keyword_index` between keywords."""
    keywords = rows["keyword_index"].to_numpy()
    cuts = np.unique(np.append(np.searchsorted(keywords, keywords[::_CHUNK_ROWS]), len(rows)))
    return [Batch(rows[first:end]) for first, end in pairwise(cuts.tolist())]


def _draw_keywords(keyword: Ints, weight: Floats, share: float) -> tuple[Floats, Bools]:
    """Draw keywords by their traffic, to hold about a `share` of these rows.

    Return each keyword's chance, and whether it is drawn. The draw is systematic, busiest first.
    """
    rows, traffic = np.bincount(keyword), np.bincount(keyword, weight).astype(np.float32)
    chance = np.minimum(traffic * (share * rows.sum() / (rows @ traffic)), 1, dtype=np.float64)
    chance = np.maximum(chance, share == 1)
    order, is_drawn = np.argsort(-traffic, kind="stable"), np.empty(len(rows), np.bool_)
    is_drawn[order] = np.diff(np.ceil(chance[order].cumsum()), prepend=0) > 0
    return chance, is_drawn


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
