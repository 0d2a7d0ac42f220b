"""Statistical tests for signs of automated bidding in a log.

Each test takes rows with an `owner`, which is a campaign or an advertiser, and returns the owners
for which it is significant after a Bonferroni correction. `bids` have a row for each logged bid
above 0, in time order. Their `line` numbers the rows that a person would give one bid: an ad on a
keyword, in one placement and unit.
"""

import numpy as np
import polars as pl
from scipy import special

from estimators.grouping import sum_by
from replay.arrays import Floats, Ints

_FALSE_ALARM = 0.01
"""The chance that one test wrongly names any owner at all, however many owners there are."""
_FEWEST_CAPPED_DAYS = 3
_MUCH_OF_DAY = 0.1
_RARE_ABSENCE = 0.001
_CLEAR_MOVE = 0.05
_LEAST_RESPONSE = 0.3
_SAME_SHARE = 0.02
_SAME_SHARE_BY_CHANCE = 0.2
_SMALLEST_STEP = 0.005
_OFTEN = 0.25
_HOURS_IN_BLOCK = 3

_LOG_BID = pl.col("bid").log()


def spend_at_a_cap(days: pl.DataFrame) -> Ints:
    """Find the owners whose daily spend seems capped by a budget.

    Their highest daily spends, on half their days or more, lie closer together than chance allows.
    `days` has each owner's daily `spend`, the `variance` that chance gives it at that day's
    traffic, and the sum of the `squares` of its charges.
    """
    days = days.filter(pl.col("spend") > 0).sort("owner", "spend", "day", descending=True)
    top = days.select(
        "owner",
        days=pl.len().over("owner"),
        count=pl.col("spend").cum_count().over("owner"),
        # Sums of a few equal charges tie by chance, so no gap counts as less than one charge.
        width=(
            pl.col("spend").first()
            - pl.col("spend")
            + pl.col("squares").cum_sum() / pl.col("spend").cum_sum()
        ).over("owner"),
        variance=(pl.col("variance").log().cum_sum() / pl.col("spend").cum_count())
        .exp()
        .over("owner"),
    ).filter(
        pl.col("count") >= _FEWEST_CAPPED_DAYS,
        pl.col("count") >= pl.col("days") / 2,
        pl.col("variance").fill_nan(0) > 0,
    )
    n, k, width, variance = (
        top[name].cast(pl.Float64).to_numpy() for name in ("days", "count", "width", "variance")
    )
    # A bound on the chance that any k of n normal draws lie this close, whatever their means.
    near = np.minimum(width / np.sqrt(2 * np.pi * variance), 1)
    subsets = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    sizes = top.select(pl.len().over("owner")).to_series().to_numpy()
    chance = np.exp(np.minimum(subsets + np.log(k * sizes) + (k - 1) * np.log(near), 0))
    return _beyond_chance(top, chance)


def leave_early(days: pl.DataFrame) -> Ints:
    """The owners that are absent from the end of the day, on half their days or more.

    `days` has each owner's daily `auctions`, and the share of the traffic that it could have
    entered which came `after` its last.
    """
    after = pl.col("after")
    is_early = (after >= _MUCH_OF_DAY) & ((1 - after).pow(pl.col("auctions")) < _RARE_ABSENCE)
    tally = days.group_by("owner").agg(hits=is_early.sum(), trials=pl.len())
    # A single early exit may just be a campaign that has ended, so it does not count.
    return _mostly(tally.with_columns(hits=pl.col("hits") * (pl.col("hits") > 1)), _RARE_ABSENCE)


def follow_conversion_rate(bids: pl.DataFrame) -> Ints:
    """The owners whose bid on one line mostly moves when its `conversion_rate` does, and with it.

    Lines are never compared, as people too bid more on the keywords that convert.
    """
    moves = (
        bids.filter(pl.col("conversion_rate") > 0)
        .select(
            "owner",
            bid=_LOG_BID.diff().over("line"),
            rate=pl.col("conversion_rate").log().diff().over("line"),
            # Pairs that share no row are independent.
            ends_pair=pl.col("bid").cum_count().over("line") % 2 == 0,
        )
        .filter("ends_pair", pl.col("rate").abs() > _CLEAR_MOVE)
    )
    follows = pl.col("bid") / pl.col("rate") > _LEAST_RESPONSE
    return _mostly(moves.group_by("owner").agg(hits=follows.sum(), trials=pl.len()), 0.5)


def share_of_ceiling(bids: pl.DataFrame) -> Ints:
    """The owners whose bids are at one share, under 1, of different values of `max_bid`."""
    ceiling = pl.col("max_bid").log()
    share = _LOG_BID - ceiling
    # Each ceiling counts once, against the bid just before it, so a slow drift does not matter.
    pairs = (
        bids.filter(pl.col("max_bid") > 0)
        .with_columns(
            differs=ceiling.diff().abs().over("owner") > _CLEAR_MOVE,
            agrees=(share.diff().abs().over("owner") < _SAME_SHARE) & (share < -_SAME_SHARE),
        )
        .filter(pl.struct("owner", "max_bid").is_first_distinct(), "differs")
    )
    tally = pairs.group_by("owner").agg(hits=pl.col("agrees").sum(), trials=pl.len())
    return _mostly(tally, _SAME_SHARE_BY_CHANCE)


def drift_through_day(bids: pl.DataFrame) -> Ints:
    """Find the owners whose bids drift through the day, as pacing makes them.

    The bids must change in many hours, which rules out manual edits, and stay high or low for hours
    on end, which rules out noise between auctions. `bids` also has `auction`, `day` and `hour`.
    """
    line = ["line", "day"]
    size = pl.len().cast(pl.Float64)
    rows = bids.filter(pl.len().over(line) > 1).select(
        "owner",
        "auction",
        "day",
        block=pl.col("hour") // _HOURS_IN_BLOCK,
        is_new_hour=pl.col("hour").diff().over(line) > 0,
        has_moved=_LOG_BID.diff().abs().over(line) > _SMALLEST_STEP,
        # Ranks are bounded, and these have a mean of 0 and a variance of at most 1.
        level=((pl.col("bid").rank() - (size + 1) / 2) / ((size**2 - 1) / 12).sqrt()).over(line),
        count=pl.lit(1),
    )
    restless = (
        rows.filter("is_new_hour")
        .group_by("owner")
        .agg(pl.col("has_moved").mean())
        .filter(pl.col("has_moved") >= _OFTEN)
    )
    # An owner's bids in one auction may move together, so they count as one.
    keys = ["owner", "day", "block"]
    rows = rows.join(restless, "owner", "semi", maintain_order="left")
    auctions = sum_by(rows.select(*keys, "auction", "level", "count"), *keys, "auction")
    level, count, one = pl.col("level"), pl.col("count"), pl.lit(1)
    blocks = sum_by(auctions.select(*keys, level=level / count, count=one), *keys)
    owners = sum_by(blocks.select("owner", square=level**2 / count, blocks=one), "owner")
    chance = special.chdtrc(owners["blocks"].to_numpy(), owners["square"].to_numpy())
    return _beyond_chance(owners, chance)


def _mostly(tally: pl.DataFrame, by_chance: float) -> Ints:
    """The owners whose `hits` are at least half their `trials`, and too many for chance."""
    hits, trials = (tally[name].cast(pl.Int64).to_numpy() for name in ("hits", "trials"))
    chance = special.bdtrc(hits - 1, trials, by_chance)
    return _beyond_chance(tally, np.where(2 * hits >= trials, chance, 1.0))


def _beyond_chance(tests: pl.DataFrame, chance: Floats) -> Ints:
    owners = tests["owner"].cast(pl.Int64).to_numpy()
    return np.unique(owners[chance * len(np.unique(owners)) < _FALSE_ALARM])
