"""Hints in a log that software sets its bids. None is proof, and neither is the lack of one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from estimators import autobidding
from estimators.grouping import add_by, group_numbers, sum_by
from estimators.shards import merge_shards
from pipeline import formatting
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.strategies.stored import Hint
from pipeline.passes.batch import Batch
from pipeline.passes.stored_log import StoredLog
from replay.arrays import Floats, Ints
from replay.jit import kernel

_LEAST_SHARE = 0.01
_SIGNS = {
    "daily_cap": "spend nearly the same amount on their highest days, more steadily than chance "
    "allows, as under a daily budget",
    "early_exit": "often leave the auctions before the day ends, as when a budget runs out or a "
    "schedule ends",
    "follows_conversion_rate": "move an ad's bid on a keyword with its conversion_rate, as "
    "software that bids to a target does",
    "intraday_drift": "have bids that drift through the day, as under pacing",
    "share_of_max_bid": "bid a steady share of their max_bid, as under pacing",
}
_OWNER_DAY = ("owner", "day")
_PAGE_DAY = ("day", "placement")


def autobidding_hints(stored: StoredLog, log: LogSummary) -> list[Hint]:
    """The hints that at least 1% of the market shows, the largest first."""
    if not any(map(log.has, ("timestamp", "conversion_rate", "max_bid"))):
        return []
    view = _View(
        len(log.campaigns),
        stored.settings.input.time_zone,
        log.has("position"),
        log.has_charges,
    )
    parts = log.batches(stored, also=["timestamp"]).map(view.sums)
    sums = merge_shards(parts, _OwnerSums.merged, lambda part: len(part.owners))
    sizes = sum_by(sums.owners.select("owner", "spend", "impressions", "bids"), "owner")
    measure = next(name for name in ("spend", "impressions", "bids") if sizes[name].sum() > 0)
    who = "Campaigns" if log.has("campaign_id") else "Advertisers"
    hints = []
    for code, owners in _signs(log, view.bids(log.sample), sums):
        size = sizes[measure].to_numpy()
        share = float(size[np.isin(sizes["owner"].to_numpy(), owners)].sum() / size.sum())
        if share >= _LEAST_SHARE:
            text = f"{who} with {formatting.share(share)} of logged {measure} {_SIGNS[code]}."
            hints.append(Hint(code=code, share=share, text=text))
    return sorted(hints, key=lambda hint: (-round(hint.share, 9), hint.code))


class _OwnerSums(NamedTuple):
    owners: pl.DataFrame
    """Sums by owner, day and placement."""
    last_hours: pl.DataFrame
    """Each owner's last `hour` on each day."""
    traffic: pl.DataFrame
    """The `auctions` of each day, placement and hour."""

    @staticmethod
    def merged(parts: list["_OwnerSums"]) -> "_OwnerSums":
        owners, last_hours, traffic = (pl.concat(each) for each in zip(*parts, strict=True))
        return _OwnerSums(
            sum_by(owners, *_OWNER_DAY, "placement"),
            last_hours.group_by(_OWNER_DAY).max(),
            sum_by(traffic, *_PAGE_DAY, "hour"),
        )


@dataclass(frozen=True)
class _View:
    """Reads batches by owner: the campaign, or the advertiser for rows that name none."""

    campaigns: int
    zone: str
    has_position: bool
    has_spend: bool

    def sums(self, batch: Batch) -> _OwnerSums:
        weight = batch.floats("weight", 1.0)
        charge = batch.floats("price") * batch.charged(self.has_position) * self.has_spend
        firsts, owner = batch.offsets[:-1], self._owner(batch)
        auctions = (
            batch.rows.select("day", "timestamp")[firsts]
            .select("day", placement=batch.placements, hour=self._time.dt.hour().fill_null(0))
            .cast(pl.Int64)
        )
        spend, sizes = weight * np.nan_to_num(charge), np.diff(batch.offsets)
        day, placement, hour = (np.repeat(column, sizes) for column in auctions.to_numpy().T)
        rows = pl.DataFrame({"owner": owner, "day": day, "placement": placement})
        group, distinct = group_numbers(rows)
        squares, entries, last_hour = _by_auction(batch.offsets, group, spend, hour, len(distinct))
        amounts = {
            "spend": spend,
            "impressions": weight * (batch.ints("position") > 0) * self.has_position,
            "bids": weight,
        }
        owners = rows[distinct].with_columns(
            **{name: add_by(group, amount, len(distinct)) for name, amount in amounts.items()},
            squares=squares,
            auctions=entries,
        )
        last_hours = owners.select(*_OWNER_DAY, hour=last_hour).group_by(_OWNER_DAY).max()
        traffic = auctions.with_columns(auctions=pl.lit(1, pl.Int64))
        return _OwnerSums(owners, last_hours, sum_by(traffic, *_PAGE_DAY, "hour"))

    def bids(self, sample: Batch) -> pl.DataFrame:
        """The sample's bids, as `estimators.autobidding` takes them."""
        rows = sample.rows.select(
            pl.col("^(ad|unit|keyword|timestamp|bid|max_bid|conversion_rate)$"),
            day=self._time.dt.date(),
            auction="auction_hash",
            owner=self._owner(sample),
            placement=np.repeat(sample.placements, np.diff(sample.offsets)),
            hour=self._time.dt.hour().cast(pl.Int64),
        )
        line = pl.struct(pl.col("^(owner|ad|placement|unit)$")).rank("dense")
        rows = rows.filter(pl.col("bid") > 0).with_columns(line=line)
        return rows.sort("timestamp", "auction", "ad")

    @property
    def _time(self) -> pl.Expr:
        return pl.col("timestamp").dt.convert_time_zone(self.zone)

    def _owner(self, batch: Batch) -> Ints:
        by_advertiser = self.campaigns + batch.ints("advertiser")
        return np.where(batch.bidder < self.campaigns, batch.bidder, by_advertiser)


@kernel
def _by_auction(
    offsets: Ints, group: Ints, spend: Floats, hour: Ints, groups: int
) -> tuple[Floats, Ints, Ints]:
    """Return each group's sum of squared spend per auction, count of auctions and last hour.

    A group's ads in one auction are not independent, so their spend is added before squaring.
    """
    squares, entries = np.zeros(groups), np.zeros(groups, np.int64)
    last_hour, last_auction, spent = (
        np.zeros(groups, np.int64),
        np.full(groups, -1),
        np.zeros(groups),
    )
    for auction in range(len(offsets) - 1):
        for row in range(offsets[auction], offsets[auction + 1]):
            own = group[row]
            if last_auction[own] != auction:
                squares[own] += spent[own] ** 2
                entries[own] += 1
                last_auction[own], spent[own] = auction, 0.0
            spent[own] += spend[row]
            last_hour[own] = max(last_hour[own], hour[row])
    return squares + spent**2, entries, last_hour


def _signs(log: LogSummary, bids: pl.DataFrame, sums: _OwnerSums) -> Iterator[tuple[str, Ints]]:
    if log.has("timestamp"):
        days = _days(sums)
        yield "daily_cap", autobidding.spend_at_a_cap(days)
        yield "early_exit", autobidding.leave_early(_with_traffic_after(days, bids, sums))
        yield "intraday_drift", autobidding.drift_through_day(bids)
    if log.has("conversion_rate"):
        yield "follows_conversion_rate", autobidding.follow_conversion_rate(bids)
    if log.has("max_bid"):
        yield "share_of_max_bid", autobidding.share_of_ceiling(bids)


def _days(sums: _OwnerSums) -> pl.DataFrame:
    """Sum spend by owner and day, with its variance given each placement's traffic."""
    traffic = sums.traffic.group_by(_PAGE_DAY).agg(traffic=pl.sum("auctions"))
    variance = pl.col("squares") - pl.col("spend") ** 2 / pl.col("traffic")
    rows = sums.owners.join(traffic, _PAGE_DAY, maintain_order="left").select(
        *_OWNER_DAY, "spend", "squares", "auctions", variance=variance.clip(0)
    )
    return sum_by(rows, *_OWNER_DAY)


def _with_traffic_after(days: pl.DataFrame, bids: pl.DataFrame, sums: _OwnerSums) -> pl.DataFrame:
    """Add `after`, the share of traffic that came after each owner's last hour of the day.

    It is the lesser of that share of the day's traffic and of the traffic on the owner's keywords,
    as the log may stop early and a keyword may be searched only in the morning.
    """
    auctions = bids.unique("auction", keep="first", maintain_order=True)
    hours = auctions.group_by("keyword", "hour").len().sort("keyword", "hour")
    hours = hours.with_columns(part=pl.col("len") / pl.sum("len").over("keyword")).drop("len")
    own = bids.group_by("owner", "keyword").len().sort("owner", "keyword")
    own = own.join(hours, "keyword", maintain_order="left_right").select(
        "owner", "hour", auctions=pl.col("len") * pl.col("part")
    )
    days = days.join(sums.last_hours, _OWNER_DAY)
    for key, traffic in (("owner", own), ("day", sums.traffic)):
        by_hour = sum_by(traffic.select(key, "hour", "auctions"), key, "hour").sort("hour")
        after = 1 - pl.col("auctions").cum_sum() / pl.sum("auctions")
        shares = by_hour.select(key, "hour", after.over(key).alias(f"after_{key}"))
        days = days.sort("hour").join_asof(shares, on="hour", by=key, check_sortedness=False)
    return days.with_columns(
        after=pl.min_horizontal(pl.col("after_owner").fill_null(0), "after_day")
    )
