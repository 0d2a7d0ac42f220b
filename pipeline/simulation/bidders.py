"""Standing bids that are best responses to the market's own traffic."""

import numpy as np
import polars as pl

from estimators.shards import on_threads
from pipeline.simulation.design import MarketDesign
from pipeline.simulation.traffic import draw_traffic
from replay import Auctions
from replay.arrays import Floats, Ints
from replay.bidding.dynamics import Segment, settle

_AUCTIONS_SEEN = 120_000
_PART_KEYWORDS = 10


def with_standing_bids(market: MarketDesign, ads: pl.DataFrame) -> pl.DataFrame:
    """The ads with the bids that they settle at, in cents, if the market's bidders respond."""
    if market.bidders != "best_response":
        return ads
    keyword = ads["keyword_number"].to_numpy()
    share = np.minimum(
        max(_AUCTIONS_SEEN / market.keywords, 30) / (market.auctions * market.popularity()), 1
    )
    parts = []
    for traffic in draw_traffic(market, ads):
        auctions, users = traffic.auctions, traffic.users
        rows = pl.DataFrame(
            {
                "part": keyword[traffic.ad] // max(_PART_KEYWORDS, market.keywords // 200),
                "auction": auctions.spread(np.arange(len(auctions))) + traffic.first_auction,
                "ad": traffic.ad,
                "quality": auctions.quality,
                "ctr": users.ctr,
                "continuation": users.continuation,
            }
        )
        parts.append(
            rows.filter(
                auctions.spread(traffic.rng.random(len(auctions))) < share[keyword[traffic.ad]]
            )
        )
    bid, value = ads["bid"].to_numpy(writable=True).copy(), ads["value"].to_numpy()

    def settled(rows: pl.DataFrame) -> tuple[Ints, Floats]:
        seen, ad = np.unique(rows["ad"].to_numpy(), return_inverse=True)
        auctions = Auctions.of(
            bid[seen][ad],
            rows["quality"],
            sizes=rows["auction"].rle().struct["len"],
            value=value[seen][ad],
        )
        users = market.users_of(
            *(rows[name].to_numpy(writable=True) for name in ("ctr", "continuation"))
        )
        everyone = np.ones(len(seen), np.bool_)
        multipliers = settle(
            [Segment(auctions, users, market.rule, ad)], everyone, tolerance=0
        ).bids
        return seen, multipliers.keep * bid[seen] + multipliers.share * value[seen]

    for seen, its_bids in list(on_threads(settled, pl.concat(parts).partition_by("part"))):
        bid[seen] = np.maximum(
            np.minimum(its_bids.round(2), np.floor(value[seen] * 100) / 100), 0.01
        )
    return ads.with_columns(bid=bid)
