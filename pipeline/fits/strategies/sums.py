"""What each bidder gets at its logged bids, and what was stated of it, over the whole log."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from estimators.grouping import sum_by
from pipeline.fits.budgets import Budgets
from pipeline.fits.fitted_market import Counterfactual, FittedMarket, PlacementBatch
from pipeline.fits.log.stored import LogSummary
from pipeline.passes.ad_sums import add_up
from pipeline.passes.batch import Batch
from pipeline.passes.stored_log import StoredLog
from replay import Strategy
from replay.arrays import Floats, Ints
from replay.strategies.base import bids_per_click, counted

_AT_MAX = 0.99


@dataclass(frozen=True)
class LoggedSums:
    log: LogSummary
    by_ad: pl.DataFrame
    """Sums by `bidder` and `ad`. A strategy that the log lacks the columns for has no `count`."""
    active: pl.DataFrame
    """Each `bidder` with a `day` on which it bids, if the config names a table."""

    @classmethod
    def of(
        cls,
        stored: StoredLog,
        log: LogSummary,
        market: FittedMarket,
        strategies: Sequence[Strategy],
    ) -> Self:
        by_day = bool(stored.settings.study.campaigns or stored.settings.study.budgets)

        def sums(batch: Batch) -> tuple[pl.DataFrame, pl.DataFrame]:
            rows = pl.concat(_terms(part, strategies) for part in market.replay_batch(batch).parts)
            active = batch.rows.select("day", bidder=batch.bidder)
            return sum_by(rows, "bidder", "ad"), active.filter(
                by_day, batch.floats("bid") > 0
            ).unique()

        days: list[pl.DataFrame] = []

        def keep_days(found: tuple[pl.DataFrame, pl.DataFrame]) -> pl.DataFrame:
            days[:] = [pl.concat([*days, found[1]]).unique()]
            return found[0]

        by_ad = add_up(
            map(keep_days, log.batches(stored, also=market.stored).map(sums)), "bidder", "ad"
        )
        return cls(log, by_ad.sort("bidder", "ad"), days[0].sort(pl.all()))

    def by_bidder(self) -> pl.DataFrame:
        """The fields of `Logged` and the counts, with a row for each bidder."""
        bidder = self.by_ad["bidder"].to_numpy()
        summed = self.by_ad.select(pl.col("^(spend|clicks|at_bids|capped_bid|max_bid|count .*)$"))
        table = pl.DataFrame(
            {column.name: np.bincount(bidder, column, self.log.bidders) for column in summed}
        )
        has_max = pl.col("max_bid") > 0
        return table.select(
            pl.exclude("capped_bid", "max_bid"),
            has_max=has_max,
            at_max=has_max & (pl.col("capped_bid") >= _AT_MAX * pl.col("max_bid")),
        )

    def budgets(self, budgets: Budgets | None, account: Ints) -> tuple[Floats, Floats]:
        """Each bidder's and each advertiser's budgets, summed over the days on which it bids."""
        log, advertisers = self.log, int(account.max()) + 1
        own, shared = np.zeros(log.bidders), np.zeros(advertisers)
        if not budgets:
            return own + np.inf, shared + np.inf
        for (day,), rows in self.active.group_by("day", maintain_order=True):
            bidder, daily = np.unique(rows["bidder"]), np.full(log.bidders, np.inf)
            daily[: len(log.campaigns)] = budgets.of_campaigns(log.days[day])
            logged = log.partial_days.get(log.days[day], 1.0)
            own[bidder] += daily[bidder] * logged
            spends = np.unique(account[bidder])
            shared[spends] += budgets.of_advertisers(log.days[day])[spends] * logged
        is_active = np.isin(np.arange(log.bidders), self.active["bidder"])
        has_bids = np.bincount(account, is_active, advertisers) > 0
        return np.where(is_active, own, np.inf), np.where(has_bids, shared, np.inf)

    def stated(self, campaigns: pl.DataFrame | None) -> pl.DataFrame:
        """Each bidder's `strategy` in the table, and its mean `target` over its active days."""
        log = self.log
        bidders = pl.DataFrame({"bidder": np.arange(log.bidders)})
        if campaigns is None:
            unknown = bidders.with_columns(strategy=pl.lit(None, pl.String), target=np.nan)
            return unknown.drop("bidder")
        numbers = log.campaigns.select("campaign_id", bidder=pl.int_range(pl.len()))
        rows = campaigns.join(numbers, "campaign_id").with_columns(pl.col("day").cast(pl.String))
        days = self.active.select("bidder", day=pl.Series(log.days).gather(self.active["day"]))
        targets = (
            days.join(rows, ["bidder", "day"], "left", maintain_order="left")
            .join(rows.filter(pl.col("day").is_null()), "bidder", "left", maintain_order="left")
            .select("bidder", target=pl.coalesce("target", "target_right"), days=1.0)
            .drop_nulls()
        )
        means = sum_by(targets, "bidder").select("bidder", pl.col("target") / pl.col("days"))
        return (
            bidders.join(rows.select("bidder", "strategy").unique(), "bidder", "left")
            .join(means, "bidder", "left")
            .sort("bidder")
            .select("strategy", pl.col("target").fill_null(np.nan))
        )


def _terms(part: PlacementBatch, strategies: Sequence[Strategy]) -> pl.DataFrame:
    auctions, ctr = part.auctions, part.users.ctr
    amounts = part.outcome(Counterfactual(part.market.logged.rule)).amounts
    weight = auctions.spread(auctions.weight) * (auctions.bid > 0)
    clicks, per_click = amounts["clicks"] * weight, bids_per_click(auctions, ctr)
    most = np.full(len(ctr), np.inf) if auctions.max_bid is None else auctions.max_bid
    terms = {
        "bidder": part.batch.bidder,
        "ad": part.batch.ad,
        "weight": weight,
        "spend": amounts["revenue"] * weight,
        "clicks": clicks,
        "at_bids": per_click * clicks,
        "bids": per_click * weight,
        "capped_bid": np.where(most < np.inf, auctions.bid, 0.0) * weight,
        "max_bid": np.where(most < np.inf, most, 0.0) * weight,
    }
    for strategy in strategies:
        if (counts := counted(strategy, auctions, ctr)) is not None:
            terms[f"count {strategy.name}"] = counts * clicks
            terms[f"each {strategy.name}"] = counts * weight
    return pl.DataFrame(terms)
