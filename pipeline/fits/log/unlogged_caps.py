"""Detect caps on impressions or conversions, from ads that leave the log once they have won.

Each check follows a sample of whole requests or whole ads, which a sample of auctions would break.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import polars as pl

from pipeline.logs.assembly.hashing import auction_hashes
from pipeline.logs.strings import compact

Counted = Literal["impressions", "conversions"]
"""What a cap counts."""

_FEWEST_ROWS = 50
_FAR_LESS = 0.1
_OFTEN = 0.3
_BEYOND_CHANCE = 5  # Standard deviations.
_REQUEST = pl.col("auction_id").str.split_exact("|", 1).struct[0]


@dataclass(frozen=True)
class Histories:
    """Every row of some requests, which may have several auctions, and of some ads."""

    requests: pl.DataFrame
    ads: pl.DataFrame

    @classmethod
    def of(cls, shard: pl.DataFrame, one_in: int, *, has_requests: bool) -> Self:
        """Sample one in `one_in` of a shard's requests and ads, with all their rows.

        `has_requests` says that each auction id begins with a request id and a "|".
        """
        requests = ads = shard.clear()
        if has_requests:
            ids = shard["auction_id"].rle().struct.unnest()
            is_drawn = (
                auction_hashes(ids.select(auction_id="value").select(_REQUEST).to_series()) % one_in
                == 0
            )
            requests = shard.filter(np.repeat(is_drawn, ids["len"]))
        if shard["converted"].count():
            ads = shard.filter(auction_hashes(shard["ad_id"]) % one_in == 0)
        return cls(
            compact(requests.select("auction_id", "timestamp", "ad_id", "position")),
            compact(ads.select("ad_id", "timestamp", "converted")),
        )


def unlogged_caps(shards: list[Histories]) -> list[Counted]:
    found: dict[Counted, bool] = {
        "impressions": _shown_once(pl.concat(each.requests for each in shards)),
        "conversions": _close_on_converting(pl.concat(each.ads for each in shards)),
    }
    return [counted for counted, holds in found.items() if holds]


def _shown_once(rows: pl.DataFrame) -> bool:
    """Whether losing ads return in a request's next auction, while shown ads hardly ever do."""
    auctions = rows.unique("auction_id").sort("timestamp", "auction_id")
    auctions = auctions.select("auction_id", next=pl.col("auction_id").shift(-1).over(_REQUEST))
    again = rows.select("ad_id", next="auction_id", is_back=True)
    rows = rows.join(auctions.drop_nulls(), "auction_id").join(again, ["next", "ad_id"], "left")
    shown, lost = (rows.filter((pl.col("position") > 0) == won)["is_back"] for won in (True, False))
    if min(len(shown), len(lost)) < _FEWEST_ROWS:
        return False
    usual = lost.count() / len(lost)
    return usual > _OFTEN and shown.count() / len(shown) < _FAR_LESS * usual


def _close_on_converting(rows: pl.DataFrame) -> bool:
    """Whether far more ads are last seen at a conversion than chance would have it."""
    is_last = pl.col("timestamp") == pl.max("timestamp")
    converted = pl.col("converted").fill_null(0) > 0
    by_ad = rows.drop_nulls("timestamp").group_by("ad_id")
    ads = by_ad.agg(seen=(is_last & converted).sum(), due=converted.mean() * is_last.sum())
    seen, due = float(ads["seen"].sum()), float(ads["due"].sum())
    return bool(seen > 2 * due + _BEYOND_CHANCE * (due + 1) ** 0.5)
