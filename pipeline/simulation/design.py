"""The settings of a simulated market, and the ads that it holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from estimators.distributions import Beta, Copula, Lognormal, sample
from pipeline.errors import InputError
from pipeline.simulation import offers, strategies
from pipeline.simulation.placements import Placement, with_app
from replay import Policy
from replay.arrays import Floats
from replay.units import Unit

_SHADING = (0.6, 1.0)
_BONUS_WEIGHT = 0.5
_USUAL_CLICKS: dict[Unit, float] = {
    "click": 1.0,
    "impression": 0.1,
    "thousand": 100.0,
    "conversion": 1 / offers.USUAL_CONVERSION_RATE,
}
"""The typical clicks in one of each bid unit, used to convert a reserve per click to that unit."""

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
    """The keyword of rank n gets traffic in proportion to n ** -traffic_skew."""
    participation: float = 0.7
    """The chance that a live ad is a candidate in an auction of its keyword."""
    turnover: float = 0.25
    """The share of ads that start late or stop early."""
    rule: Policy = Policy(slots=4, reserve_price=0.10)  # noqa: RUF009
    users: Literal["position", "cascade"] = "position"
    bidders: Literal["best_response", "shaded", "sne"] = "best_response"
    """How bids are set: settled best responses, a random share of value, or each auction's SNE."""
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
    has_app: bool = False
    """Whether there is a second placement, with a rule of its own."""
    campaigns: int | None = None
    """How many campaigns share the keywords. With None, each ad has one keyword and bids alone."""
    bid_units: tuple[Unit, ...] = ("click",)
    """The bid units, assigned to bidders in turn. The first is also the unit of the reserves."""
    bonus: bool = False
    conversions: bool = False
    conversion_delay: float = 1.0
    """The mean wait for a conversion, in days."""
    strategies: Mapping[str, float] = field(default_factory=dict)
    """The share of campaigns that follow each strategy. With none, all are manual."""

    def __post_init__(self) -> None:
        if self.bidders == "sne" and (self.campaigns or self.has_units or self.bonus):
            raise InputError(
                "--bidders sne is for ads that bid alone and per click, with no bonus. With "
                "--campaigns, --bid-units or --bonus, choose --bidders best_response or shaded."
            )
        if self.campaigns and self.campaigns < len(self.bid_units):
            raise InputError(
                f"A campaign bids in one unit, so {len(self.bid_units)} --bid-units need "
                f"--campaigns {len(self.bid_units)} or more."
            )
        if self.strategies:
            strategies.check_shares(self.strategies)
            if not self.campaigns:
                raise InputError("A strategy belongs to a campaign. Add --campaigns, such as 60.")
            if self.bidders != "best_response":
                raise InputError(
                    "With --strategies, each campaign's strategy sets its bids. Leave out "
                    f"--bidders {self.bidders}."
                )

    @property
    def has_units(self) -> bool:
        return set(self.bid_units) != {"click"}

    @property
    def reserve_unit(self) -> Unit:
        return self.bid_units[0]

    @property
    def has_conversions(self) -> bool:
        has_targets = any(self.strategies.get(name) for name in strategies.TARGETS)
        return self.conversions or has_targets or "conversion" in self.bid_units

    @property
    def decimals(self) -> int:
        """The decimal places of bids and prices. A cent is too coarse for one impression."""
        return 4 if "impression" in self.bid_units else 2

    def placements(self) -> list[Placement]:
        """The kinds of page, each with the rule that it really runs."""
        rule = replace(self.rule, bonus_weight=_BONUS_WEIGHT) if self.bonus else self.rule
        if rule.reserve_price:
            reserve = rule.reserve_price * _USUAL_CLICKS[self.reserve_unit]
            rule = replace(rule, reserve_price=round(reserve, 12))
        decay = self.position_decay if self.users == "position" else None
        web = Placement("web", 1.0, rule, attention=1.0, decay=decay)
        return with_app(web) if self.has_app else [web]

    def popularity(self) -> Floats:
        """Each keyword's share of the traffic."""
        weights = np.arange(1, self.keywords + 1) ** -float(self.traffic_skew)
        return np.asarray(weights / weights.sum())

    def position_effects(self) -> Floats:
        """The position effects of the first placement."""
        return self.placements()[0].position_effects()


DEMO = MarketDesign(
    auctions=30_000,
    keywords=1000,
    has_app=True,
    campaigns=60,
    strategies={
        "manual": 0.3,
        "target_cpa": 0.2,
        "target_roas": 0.1,
        "budget": 0.35,
        "fixed": 0.05,
    },
)
"""The market of `auction-replay demo`, and of `ui` with no config."""


def draw_ads(market: MarketDesign) -> pl.DataFrame:
    """A row for each ad, keyword by keyword, with all that is true of it.

    Bids are shaded at random, or are those from which software starts.
    """
    ads = _lone_ads(market, np.random.default_rng([market.seed, 0]))
    # Each feature has its own random numbers, so that turning one on leaves the others alone.
    for_campaigns, for_conversions, for_bonus, for_bids, for_strategies = np.random.default_rng(
        [market.seed, 2]
    ).spawn(5)
    if market.campaigns:
        size = max(offers.ADS_PER_CAMPAIGN * market.campaigns, market.ads_per_keyword[1])
        pool = _lone_ads(replace(market, keywords=1, ads_per_keyword=(size, size)), for_campaigns)
        ads = offers.in_campaigns(ads, pool, market.campaigns, for_campaigns)
    if market.has_conversions:
        ads = offers.with_conversions(ads, for_conversions)
    if market.strategies:
        ads = strategies.with_strategies(ads, market.strategies, for_strategies)
    if market.bonus:
        ads = offers.with_bonus(ads, for_bonus)
    if market.has_units:
        ads = offers.with_units(ads, market.bid_units)
    if market.campaigns or market.has_units:
        shading = for_bids.uniform(*_SHADING, len(ads))[offers.bidder_numbers(ads)]
        bid = np.maximum(shading * offers.worth(ads), 10.0**-market.decimals)
        ads = ads.with_columns(bid=bid.round(market.decimals))
    if market.strategies:
        ads = strategies.with_opening_bids(ads, market.decimals, for_strategies)
    return ads


def _lone_ads(market: MarketDesign, rng: np.random.Generator) -> pl.DataFrame:
    """Draw ads that each have one keyword, and bid per click."""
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
            "keyword": pl.Series(map(_keyword, range(market.keywords))).gather(keyword),
            "ad_id": [f"ad-{number:0{len(str(count))}}" for number in range(count)],
            "advertiser_id": [f"shop-{number}" for number in owner],
            "keyword_number": keyword,
            "first_day": np.where(turns & starts_late, turning_day, 0),
            "last_day": np.where(turns & ~starts_late, turning_day, market.days - 1),
            "value": value,
            "bid": np.maximum(value * rng.uniform(*_SHADING, count), 0.01).round(2),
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
