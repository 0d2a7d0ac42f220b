"""The settings of a simulated market, and the ads that it holds."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from estimators.distributions import Beta, Copula, Lognormal, sample
from replay import Policy, Users
from replay.arrays import Floats

DEMO_AUCTIONS = 60_000

_THINGS = ("flights hotels laptops shoes insurance sofas bikes cameras phones tents").split()  # noqa: SIM905
_KINDS = "cheap best used luxury family local small new red green".split()  # noqa: SIM905


@dataclass(frozen=True, kw_only=True)
class MarketDesign:
    """The settings of a simulated market.

    The default distributions are those that Lahaie and Pennock fitted to a Yahoo! keyword.
    """

    seed: int = 0
    auctions: int = 200_000
    days: int = 7
    last_day: date = date(2026, 1, 11)
    keywords: int = 40
    ads_per_keyword: tuple[int, int] = (2, 16)
    traffic_skew: float = 1.0
    """The keyword of rank n gets traffic in proportion to n to the minus this."""
    participation: float = 0.7
    """The chance that a live ad is a candidate in an auction of its keyword."""
    turnover: float = 0.25
    """The share of ads that start late or stop early."""
    rule: Policy = Policy(slots=4, reserve_price=0.10)  # noqa: RUF009
    users: Literal["position", "cascade"] = "position"
    bidders: Literal["best_response", "shaded", "sne"] = "best_response"
    """Standing bids that have settled, or that are a random share of value; or each auction's SNE.
    """
    position_decay: float = 0.7
    abandonment: tuple[float, float] = (0.05, 0.5)
    after_click: float = 0.0
    """A cascade user's chance of reading on after a click."""
    value: Lognormal = Lognormal(0.35, 0.71)  # noqa: RUF009
    relevance: Beta = Beta(2.71, 25.43)  # noqa: RUF009
    copula: Copula = Copula(0.4)  # noqa: RUF009
    miscalibration: float = 0.25
    """The standard deviation, over ads, of the log of quality over the true click chance."""
    variation: float = 0.2
    """The standard deviation of an ad's log quality over its auctions."""

    def popularity(self) -> Floats:
        """Each keyword's share of the traffic."""
        weights = np.arange(1, self.keywords + 1) ** -float(self.traffic_skew)
        return np.asarray(weights / weights.sum())

    def users_of(self, ctr: Floats, continuation: Floats) -> Users:
        return Users(
            ctr, continuation, self.position_effects() if self.users == "position" else None
        )

    def position_effects(self) -> np.ndarray:
        decay = self.position_decay if self.users == "position" else 1.0
        return decay ** np.arange(self.rule.slots)


def draw_ads(market: MarketDesign) -> pl.DataFrame:
    """A row for each ad, keyword by keyword, with all that is true of it.

    Bids are shaded at random.
    """
    rng = np.random.default_rng([market.seed, 0])
    sizes = rng.integers(*market.ads_per_keyword, size=market.keywords, endpoint=True)
    keyword = np.repeat(np.arange(market.keywords), sizes)
    count = len(keyword)
    value, ctr = sample(market.value, market.relevance, market.copula, count, rng)
    abandonment = np.minimum(rng.uniform(*market.abandonment, count), 1 - ctr)

    turns, starts_late = rng.random(count) < market.turnover, rng.random(count) < 0.5
    turning_day = rng.integers(market.days, size=count)
    # Every keyword keeps one ad throughout, so that no auction is without candidates.
    turns[np.cumsum(sizes) - sizes] = False
    advertisers = max(count // 4, sizes.max())
    owner = np.concatenate([rng.choice(advertisers, size, replace=False) for size in sizes])
    cascade = market.users == "cascade"
    return pl.DataFrame(
        {
            "keyword": [_keyword(number) for number in keyword.tolist()],
            "ad_id": [f"ad-{number:0{len(str(count))}}" for number in range(count)],
            "advertiser_id": [f"shop-{number}" for number in owner],
            "keyword_number": keyword,
            "first_day": np.where(turns & starts_late, turning_day, 0),
            "last_day": np.where(turns & ~starts_late, turning_day, market.days - 1),
            "value": value,
            "bid": np.maximum(value * rng.uniform(0.6, 1.0, count), 0.01).round(2),
            "ctr": ctr,
            "miscalibration": np.exp(rng.normal(0, market.miscalibration, count)),
            "abandonment": abandonment if cascade else None,
            "after_skip": 1 - abandonment / (1 - ctr) if cascade else np.ones(count),
            "after_click": np.full(count, market.after_click if cascade else 1.0),
        },
        schema_overrides={"abandonment": pl.Float64},
    )


def _keyword(number: int) -> str:
    lap, within = divmod(number, len(_THINGS) * len(_KINDS))
    turn, thing = divmod(within, len(_THINGS))
    name = f"{_KINDS[(turn + thing) % len(_KINDS)]} {_THINGS[thing]}"
    return f"{name} {lap + 1}" if lap else name
