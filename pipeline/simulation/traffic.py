"""Draw a market's auctions, run them, and let its users click."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import polars as pl

from pipeline.simulation.design import MarketDesign
from pipeline.simulation.placements import Placement
from replay import Auctions, Users, allocate, equilibrium_bids
from replay.arrays import Bools, Floats, Ints

_CHUNK_AUCTIONS = 100_000
_HIGHEST_CTR = 0.95
_DAY_MICROSECONDS = 86_400_000_000
_LOGGED_IF_DRAWN = (
    *("campaign_id", "bid_unit", "max_bid"),
    *("score_bonus", "conversion_rate", "conversion_value"),
)


@dataclass(frozen=True)
class Traffic:
    """Some auctions of one day and placement, with the truth about each candidate."""

    day: date
    placement: Placement
    first_auction: int
    ad: Ints
    auctions: Auctions
    users: Users
    rng: np.random.Generator


def draw_traffic(market: MarketDesign, ads: pl.DataFrame) -> Iterator[Traffic]:
    """The market's auctions, in chunks small enough for memory."""
    sizes = np.bincount(ads["keyword_number"])
    for day in range(market.days):
        live = ads.select((pl.col("first_day") <= day) & (pl.col("last_day") >= day)).to_series()
        for placement, first, count in _chunks(market, day):
            rng = np.random.default_rng([market.seed, 1, first])
            keyword = rng.choice(market.keywords, count, p=market.popularity())
            offsets, ad = _candidates(keyword, sizes, live.to_numpy(), market.participation, rng)

            miscalibration = ads["miscalibration"].to_numpy()[ad]
            noise = np.exp(rng.normal(0, market.variation, len(ad)))
            quality = ads["ctr"].to_numpy()[ad] * miscalibration * noise
            ctr = np.minimum(quality / miscalibration, _HIGHEST_CTR)
            after_skip, after_click = (ads[n].to_numpy()[ad] for n in ("after_skip", "after_click"))
            yield Traffic(
                market.last_day - timedelta(market.days - 1 - day),
                placement,
                first,
                ad,
                auctions_of(market, ads, ad, quality, np.diff(offsets)),
                placement.users_of(ctr, (1 - ctr) * after_skip + ctr * after_click),
                rng,
            )


def auctions_of(
    market: MarketDesign, ads: pl.DataFrame, ad: Ints, quality: Floats, sizes: Ints
) -> Auctions:
    """Make auctions of the given `sizes`, whose candidates are the rows `ad` of `ads`."""

    def column(name: str) -> Floats | None:
        return ads[name].to_numpy()[ad] if name in ads else None

    auctions = Auctions.of(
        ads["bid"].to_numpy()[ad],
        quality,
        sizes=sizes,
        value=column("value"),
        reserve_unit=market.reserve_unit,
        bonus=column("score_bonus"),
        conversion_rate=column("conversion_rate"),
        conversions=column("true_conversion_rate"),
        conversion_value=column("conversion_value"),
    )
    if market.strategies:
        auctions = replace(auctions, max_bid=ads["max_bid"].fill_null(np.inf).to_numpy()[ad])
    if not market.has_units:
        return auctions
    return replace(auctions, unit=ads["bid_unit"].to_physical().to_numpy()[ad].astype(np.int64))


def _chunks(market: MarketDesign, day: int) -> Iterator[tuple[Placement, int, int]]:
    """Split a day's auctions, and give each part's placement, first auction and size."""
    start, end = (number * market.auctions // market.days for number in (day, day + 1))
    placements = market.placements()
    shares = np.cumsum([0, *(placement.share for placement in placements)])
    cuts = (start + np.rint(shares * (end - start)).astype(np.int64)).tolist()
    for placement, low, high in zip(placements, cuts[:-1], cuts[1:], strict=True):
        for first in range(low, high, _CHUNK_AUCTIONS):
            yield placement, first, min(_CHUNK_AUCTIONS, high - first)


def _candidates(
    keyword: Ints, sizes: Ints, live: Bools, participation: float, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Draw the ads that enter each auction, and return the auctions' offsets and each row's ad.

    An auction that nobody enters gets its keyword's first ad.
    """
    size = sizes[keyword]
    starts = np.cumsum(size) - size
    ad = np.arange(size.sum()) + np.repeat((np.cumsum(sizes) - sizes)[keyword] - starts, size)
    enters = live[ad] & (rng.random(len(ad)) < participation)
    enters[starts] |= ~np.logical_or.reduceat(enters, starts)
    entrants = np.add.reduceat(enters.astype(np.int64), starts)
    return np.append(0, np.cumsum(entrants)), ad[enters]


def run_auctions(market: MarketDesign, ads: pl.DataFrame, traffic: Traffic) -> pl.DataFrame:
    """The auction log's rows, with `clicked` and any `converted`. Prices are rounded up."""
    auctions, rule = traffic.auctions, traffic.placement.rule
    if market.bidders == "sne":
        auctions = replace(auctions, bid=equilibrium_bids(auctions, rule, traffic.users))
    page = allocate(auctions, rule, traffic.users)
    auction = np.repeat(np.arange(len(auctions)), np.diff(auctions.offsets))
    moments = np.sort(traffic.rng.integers(_DAY_MICROSECONDS, size=len(auctions)))
    rows = ads.select("keyword", "ad_id", "advertiser_id")[traffic.ad]
    number = pl.lit(pl.Series(auction + traffic.first_auction)).cast(pl.String).str.zfill(8)
    midnight = datetime.combine(traffic.day, time(), UTC)
    scale = 10**market.decimals
    # A price that is a whole number of ticks must not be rounded up for its float noise.
    ticks = np.ceil(page.price * scale - np.maximum(1e-9, 1e-14 * page.price * scale))
    price: Floats = np.minimum(ticks / scale, auctions.bid)
    clicked = _click(ads, traffic, auction, page.position)
    rows = rows.select(
        auction_id="q" + number,
        timestamp=midnight + pl.duration(microseconds=pl.lit(pl.Series(moments[auction]))),
        keyword="keyword",
        ad_id="ad_id",
        advertiser_id="advertiser_id",
        bid=auctions.bid,
        quality=auctions.quality,
        position=page.position,
        price=pl.when(pl.Series(page.position > 0)).then(pl.Series(price)),
        clicked=clicked,
    )
    rows = rows.with_columns(
        ads[name].gather(traffic.ad) for name in _LOGGED_IF_DRAWN if name in ads
    ).cast({pl.Enum: pl.String})
    if market.has_app:
        rows = rows.with_columns(placement=pl.lit(traffic.placement.name))
    if market.has_conversions:
        converted = clicked & _converts(market, ads, traffic, moments[auction])
        rows = rows.with_columns(converted=converted.astype(np.int64))
    return rows


def _converts(market: MarketDesign, ads: pl.DataFrame, traffic: Traffic, moments: Ints) -> Bools:
    """Whether a click on each candidate would bring a conversion before the log ends."""
    days_left = (market.last_day - traffic.day).days + 1 - moments / _DAY_MICROSECONDS
    arrives = traffic.rng.exponential(market.conversion_delay, len(moments)) < days_left
    rate = ads["true_conversion_rate"].to_numpy()[traffic.ad]
    return np.asarray(arrives & (traffic.rng.random(len(moments)) < rate))


def _click(ads: pl.DataFrame, traffic: Traffic, auction: Ints, position: Ints) -> Bools:
    clicked = np.zeros(len(position), np.bool_)
    reading = np.ones(len(traffic.auctions), np.bool_)
    placement = traffic.placement
    effects = placement.position_effects()
    if placement.decay is None and placement.attention < 1:
        # A cascade user decides once whether to look, where a position user does for each slot.
        reading, effects = traffic.rng.random(len(reading)) < effects[0], np.ones_like(effects)
    after_skip, after_click = ads["after_skip"].to_numpy(), ads["after_click"].to_numpy()
    for slot, effect in enumerate(effects, 1):
        rows = np.flatnonzero(position == slot)
        clicks, stays = traffic.rng.random((2, len(rows)))
        clicked[rows] = reading[auction[rows]] & (clicks < effect * traffic.users.ctr[rows])
        ad = traffic.ad[rows]
        reading[auction[rows]] &= stays < np.where(clicked[rows], after_click[ad], after_skip[ad])
    return clicked
