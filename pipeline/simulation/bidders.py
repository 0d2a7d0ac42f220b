"""Standing bids that have settled against the market's own traffic."""

import numpy as np
import polars as pl

from estimators.shards import on_threads
from pipeline.simulation.design import MarketDesign
from pipeline.simulation.offers import bidder_numbers, worth
from pipeline.simulation.strategies import daily_budgets
from pipeline.simulation.traffic import auctions_of, draw_traffic
from replay.arrays import Floats, Ints
from replay.bidding.dynamics import SharedBudgets, Submarket, settle
from replay.engine import BidMultipliers
from replay.strategies.registry import STRATEGIES

_AUCTIONS_SEEN = 120_000
_PART_KEYWORDS = 10


def with_standing_bids(market: MarketDesign, ads: pl.DataFrame) -> pl.DataFrame:
    """The ads with the rounded bids that they settle at, if the market's bidders respond."""
    if market.bidders != "best_response":
        return ads
    if market.strategies:
        return _settled_by_strategy(market, ads)
    bidder = bidder_numbers(ads)

    def settled(rows: pl.DataFrame) -> tuple[Ints, Floats, Floats]:
        seen = np.unique(bidder[rows["ad"].to_numpy()])
        submarkets = [
            submarket._replace(bidder=seen.searchsorted(submarket.bidder))
            for submarket in _submarkets(market, ads, rows, bidder).values()
        ]
        everyone = np.ones(len(seen), np.bool_)
        # A bid per impression stands only if it is scaled, as its worth varies between auctions.
        scales = everyone if market.campaigns or market.has_units else None
        multipliers = settle(submarkets, everyone, is_campaign=scales, tolerance=0).bids
        return seen, multipliers.keep, multipliers.share

    keep, share = np.full((2, len(ads)), np.nan)
    for seen, part_keep, part_share in list(on_threads(settled, _independent_parts(market, ads))):
        keep[seen], share[seen] = part_keep, part_share
    before, most, scale = ads["bid"].to_numpy(), worth(ads), 10**market.decimals
    bid = (keep[bidder] * before + share[bidder] * most).round(market.decimals)
    bid = np.maximum(np.minimum(bid, np.floor(most * scale) / scale), 1 / scale)
    return ads.with_columns(bid=np.where(np.isnan(bid), before, bid))


def _settled_by_strategy(market: MarketDesign, ads: pl.DataFrame) -> pl.DataFrame:
    """The ads with their campaigns' daily `budget`, and the bids at which the strategies settle."""
    campaign = bidder_numbers(ads)
    by_placement, days = sampled_market(market, ads)
    submarkets = list(by_placement.values())
    budget = daily_budgets(ads, submarkets, days, np.random.default_rng([market.seed, 3]))
    multipliers = settled_bids(market, ads, submarkets, days * budget)
    bid = multipliers.amounts(campaign, ads["bid"].to_numpy(), worth(ads)).round(market.decimals)
    return ads.with_columns(
        bid=np.fmin(np.maximum(bid, 10.0**-market.decimals), ads["max_bid"].to_numpy()),
        budget=pl.Series(budget[campaign]).replace(np.inf, None),
    )


def sampled_market(market: MarketDesign, ads: pl.DataFrame) -> tuple[dict[str, Submarket], float]:
    """A sample of each placement's auctions, and how many days of traffic that is."""
    rows = pl.concat(_independent_parts(market, ads))
    submarkets = _submarkets(market, ads, rows, bidder_numbers(ads))
    held = sum(len(submarket.auctions) for submarket in submarkets.values())
    return submarkets, market.days * held / market.auctions


def settled_bids(
    market: MarketDesign, ads: pl.DataFrame, submarkets: list[Submarket], budgets: Floats | None
) -> BidMultipliers:
    """Settle all bidders together. `budgets` has each campaign's, for the sample."""
    bidder = bidder_numbers(ads)
    everyone = np.ones(bidder.max() + 1, np.bool_)
    followers = {
        STRATEGIES[name]: np.bincount(bidder, ads["strategy"] == name) > 0
        for name in market.strategies
    }
    return settle(
        submarkets,
        everyone,
        is_campaign=everyone if market.campaigns or market.has_units else None,
        strategies=followers,
        budgets=[] if budgets is None else [SharedBudgets(np.arange(len(budgets)), budgets)],
        tolerance=0,
    ).bids


def _submarkets(
    market: MarketDesign, ads: pl.DataFrame, rows: pl.DataFrame, bidder: Ints
) -> dict[str, Submarket]:
    """Make each placement's auctions from sampled `rows`. `bidder` has a number for each ad."""
    submarkets = {}
    for placement in market.placements():
        if (placement_rows := rows.filter(placement=placement.name)).is_empty():
            continue
        ad, quality, ctr, continuation = (
            placement_rows[name].to_numpy(writable=True)
            for name in ("ad", "quality", "ctr", "continuation")
        )
        sizes = placement_rows["auction"].rle().struct["len"].to_numpy()
        auctions = auctions_of(market, ads, ad, quality, sizes)
        users = placement.users_of(ctr, continuation)
        submarkets[placement.name] = Submarket(auctions, users, placement.rule, bidder[ad])
    return submarkets


def _independent_parts(market: MarketDesign, ads: pl.DataFrame) -> list[pl.DataFrame]:
    """Sample the market's auctions, and split their rows into parts that share no bidder."""
    keyword = ads["keyword_number"].to_numpy()
    if market.campaigns:
        # A campaign weighs its keywords by their traffic, so all are sampled alike.
        part = np.zeros_like(keyword)
        share = np.full(market.keywords, _AUCTIONS_SEEN / market.auctions)
    else:
        part = keyword // max(_PART_KEYWORDS, market.keywords // 200)
        share = max(_AUCTIONS_SEEN / market.keywords, 30) / (market.auctions * market.popularity())
    samples = []
    for traffic in draw_traffic(market, ads):
        auctions, users = traffic.auctions, traffic.users
        rows = pl.DataFrame(
            {
                "part": part[traffic.ad],
                "auction": auctions.spread(np.arange(len(auctions))) + traffic.first_auction,
                "ad": traffic.ad,
                "quality": auctions.quality,
                "ctr": users.ctr,
                "continuation": users.continuation,
            }
        )
        chosen = auctions.spread(traffic.rng.random(len(auctions))) < share[keyword[traffic.ad]]
        samples.append(rows.filter(chosen).with_columns(placement=pl.lit(traffic.placement.name)))
    return pl.concat(samples).partition_by("part")
