"""Draw a market's auctions, run them, and let its users click."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import polars as pl

from pipeline.simulation.design import MarketDesign
from replay import Auctions, Users, allocate, equilibrium_bids
from replay.arrays import Bools, Floats, Ints

_CHUNK_AUCTIONS = 100_000
_HIGHEST_CTR = 0.95
_DAY_MICROSECONDS = 86_400_000_000


@dataclass(frozen=True)
class Traffic:
    """Some auctions of one day, with the truth about each candidate."""

    day: date
    first_auction: int
    ad: Ints
    auctions: Auctions
    users: Users
    rng: np.random.Generator


def draw_traffic(market: MarketDesign, ads: pl.DataFrame) -> Iterator[Traffic]:
    """The market's auctions, in chunks small enough for memory."""
    sizes = np.bincount(ads["keyword_number"])
    day_starts = np.arange(market.days + 1) * market.auctions // market.days
    for day in range(market.days):
        live = ads.select((pl.col("first_day") <= day) & (pl.col("last_day") >= day)).to_series()
        for first in range(day_starts[day], day_starts[day + 1], _CHUNK_AUCTIONS):
            rng = np.random.default_rng([market.seed, 1, first])
            count = min(_CHUNK_AUCTIONS, day_starts[day + 1] - first)
            keyword = rng.choice(market.keywords, count, p=market.popularity())
            offsets, ad = _candidates(keyword, sizes, live.to_numpy(), market.participation, rng)

            miscalibration = ads["miscalibration"].to_numpy()[ad]
            noise = np.exp(rng.normal(0, market.variation, len(ad)))
            quality = ads["ctr"].to_numpy()[ad] * miscalibration * noise
            ctr = np.minimum(quality / miscalibration, _HIGHEST_CTR)
            after_skip, after_click = (ads[n].to_numpy()[ad] for n in ("after_skip", "after_click"))
            yield Traffic(
                market.last_day - timedelta(market.days - 1 - day),
                int(first),
                ad,
                Auctions.of(
                    ads["bid"].to_numpy()[ad],
                    quality,
                    sizes=np.diff(offsets),
                    value=ads["value"].to_numpy()[ad],
                ),
                market.users_of(ctr, (1 - ctr) * after_skip + ctr * after_click),
                rng,
            )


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
    """The auction log's rows, with `clicked`. Prices are rounded up to the cent."""
    auctions = traffic.auctions
    if market.bidders == "sne":
        auctions = replace(auctions, bid=equilibrium_bids(auctions, market.rule, traffic.users))
    page = allocate(auctions, market.rule, traffic.users)
    auction = np.repeat(np.arange(len(auctions)), np.diff(auctions.offsets))
    moments = np.sort(traffic.rng.integers(_DAY_MICROSECONDS, size=len(auctions)))
    rows = ads.select("keyword", "ad_id", "advertiser_id")[traffic.ad]
    number = pl.lit(pl.Series(auction + traffic.first_auction)).cast(pl.String).str.zfill(8)
    midnight = datetime.combine(traffic.day, time(), UTC)
    price: Floats = np.minimum(np.ceil(page.price * 100 - 1e-9) / 100, auctions.bid)
    return rows.select(
        auction_id="q" + number,
        timestamp=midnight + pl.duration(microseconds=pl.lit(pl.Series(moments[auction]))),
        keyword="keyword",
        ad_id="ad_id",
        advertiser_id="advertiser_id",
        bid=auctions.bid,
        quality=auctions.quality,
        position=page.position,
        price=pl.when(pl.Series(page.position > 0)).then(pl.Series(price)),
        clicked=_click(market, ads, traffic, auction, page.position),
    )


def _click(
    market: MarketDesign, ads: pl.DataFrame, traffic: Traffic, auction: Ints, position: Ints
) -> Bools:
    clicked = np.zeros(len(position), np.bool_)
    reading = np.ones(len(traffic.auctions), np.bool_)
    after_skip, after_click = ads["after_skip"].to_numpy(), ads["after_click"].to_numpy()
    for slot, effect in enumerate(market.position_effects(), 1):
        rows = np.flatnonzero(position == slot)
        clicks, stays = traffic.rng.random((2, len(rows)))
        clicked[rows] = reading[auction[rows]] & (clicks < effect * traffic.users.ctr[rows])
        ad = traffic.ad[rows]
        reading[auction[rows]] &= stays < np.where(clicked[rows], after_click[ad], after_skip[ad])
    return clicked
