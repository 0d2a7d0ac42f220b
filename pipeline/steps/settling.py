"""Find the bids that a market settles at, keyword by keyword."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from pipeline.rules import Rule
from pipeline.steps.batch import Batch
from pipeline.steps.bench import Bench
from pipeline.steps.catalogue import Catalogue
from pipeline.steps.world import Scenario, World
from replay import Ranker
from replay.adaptive import Settlement, settle
from replay.arrays import Bools, Floats
from replay.response import StandingBids, responds

_MOST_ROWS = 1_000_000
_FEWEST_AUCTIONS = 30
_CHUNK_ROWS = 30_000
_CYCLE_TURNS = 3
_CYCLE_REGRET = 0.02


@dataclass(frozen=True)
class Settled:
    scenario: Scenario
    path: Floats | None = None
    regret: float | None = None
    """What advertisers could still gain by changing bids one at a time, as a share of profit."""
    cycling_keywords: int | None = None


@dataclass(frozen=True)
class Markets:
    """A weighted sample of each keyword's auctions, in chunks of whole keywords."""

    chunks: list[Batch]
    most_auctions: int
    reacts: Bools

    @classmethod
    def of(cls, bench: Bench) -> Self:
        log, settings = bench.log, bench.study.settings.study
        market, traffic = log.table["market"].to_numpy(), log.markets["auctions"].to_numpy()
        most = settings.adaptive_auctions
        while (
            most > _FEWEST_AUCTIONS
            and np.minimum(traffic, most).sum() * log.rows / log.auctions > _MOST_ROWS
        ):
            most = most * 3 // 4
        share = np.minimum(most / traffic, 1)[market]

        def sample(batch: Batch) -> pl.DataFrame:
            weighted = batch.rows.with_columns(
                weight=batch.floats("weight", 1.0) / share[batch.ad], market=market[batch.ad]
            )
            return weighted.filter(np.repeat(batch.draw, np.diff(batch.offsets)) < share[batch.ad])

        rows = pl.concat(log.batches(bench.study).map(sample)).sort(
            "market", "lot", maintain_order=True
        )
        markets = rows["market"].to_numpy()
        cuts = np.unique(np.append(np.searchsorted(markets, markets[::_CHUNK_ROWS]), len(rows)))
        chunks = [Batch(rows[first:end]) for first, end in pairwise(cuts.tolist())]
        return cls(chunks, most, _reacts(log, settings.never_react, settings.seed))

    def settle(self, bench: Bench, rules: Sequence[Rule]) -> list[Settled]:
        """A rule whose scores are not straight lines in the bid gets its equilibrium instead."""
        world, reacts = bench.world, self.reacts
        moving = [rule for rule in rules if _responds(world, rule, self.chunks[0])]

        def settle_chunk(chunk: Batch) -> tuple[slice, list[Settlement]]:
            scene, ads = world.scene(chunk), slice(chunk.ad.min(), chunk.ad.max() + 1)
            return ads, [
                settle(
                    scene.auctions_for(Scenario(rule)),
                    scene.users,
                    world.policy(rule),
                    chunk.ad - ads.start,
                    reacts[ads],
                )
                for rule in moving
            ]

        places, by_chunk = zip(*bench.study.mapper(settle_chunk, self.chunks), strict=True)
        found = {
            rule: _joined(rule, places, parts, bench.log)
            for rule, *parts in zip(moving, *by_chunk, strict=True)
        }
        return [found.get(rule) or Settled(Scenario(rule, "equilibrium")) for rule in rules]


def _responds(world: World, rule: Rule, batch: Batch) -> bool:
    policy, scene = world.policy(rule), world.scene(batch.head(200))
    return isinstance(policy.rule, Ranker) and responds(
        policy.scoring(scene.auctions_for(Scenario(rule)), scene.users)
    )


def _reacts(log: Catalogue, never: float, seed: int) -> Bools:
    """An advertiser's lot follows from its id, so that it keeps its temper from night to night."""
    if not never:
        return np.ones(len(log.table), np.bool_)
    ids = log.table["advertiser_id"].unique().sort()
    digests = b"".join(
        hashlib.blake2b(f"{seed} {id_}".encode(), digest_size=4).digest() for id_ in ids
    )
    return (np.frombuffer(digests, "<u4") / 2**32 >= never).take(log.table["advertiser"].to_numpy())


def _joined(
    rule: Rule, places: Sequence[slice], parts: Sequence[Settlement], log: Catalogue
) -> Settled:
    by_ad = np.zeros((5, len(log.table)))
    by_ad[0] = 1.0
    for ads, part in zip(places, parts, strict=True):
        by_ad[:, ads] = (
            part.bids.keep,
            part.bids.share,
            part.profit,
            part.regret,
            part.turns >= _CYCLE_TURNS,
        )
    profit, regret, turning = (
        np.bincount(log.table["market"].to_numpy(), sums) for sums in by_ad[2:]
    )
    return Settled(
        Scenario(rule, "adaptive", StandingBids(by_ad[0].copy(), by_ad[1].copy())),
        np.sum([part.path for part in parts], axis=0),
        float(regret.sum() / max(profit.sum() + regret.sum(), 1e-300)),
        int(((turning > 0) & (regret > _CYCLE_REGRET * (profit + regret))).sum()),
    )
