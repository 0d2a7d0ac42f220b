"""What an analyst would write without this package. Each gives (metric × policy) totals."""

import duckdb
import numpy as np
import polars as pl

SLOTS = 4
EFFECTS = 0.7 ** np.arange(SLOTS)

_SQL = """
WITH scored AS (
    SELECT auction, row, bid, ctr, value, pow(quality, $exponent) AS weight,
        (bid - $anchor) * weight AS score
    FROM log WHERE bid > 0 AND bid >= $reserve
), ranked AS (
    SELECT *, row_number() OVER page AS slot, lead(score, 1, 0) OVER page AS next_score
    FROM scored WINDOW page AS (PARTITION BY auction ORDER BY score DESC, row)
), shown AS (
    SELECT value, ctr * $effects[slot] AS clicks,
        greatest($reserve, $anchor + next_score / weight) AS price
    FROM ranked WHERE slot <= $slots
)
SELECT sum(clicks * price), sum(clicks), count(*), sum(clicks * value) FROM shown
"""


def table(auctions, users):
    return pl.DataFrame(
        {
            "auction": auctions.spread(np.arange(len(auctions))),
            "row": np.arange(len(auctions.bid)),
            "bid": auctions.bid,
            "quality": auctions.quality,
            "value": auctions.value,
            "ctr": users.ctr,
        }
    )


def with_duckdb(auctions, users):
    """A window query for each policy, on a table that is already loaded."""
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    connection.register("rows", table(auctions, users).to_arrow())
    connection.execute("CREATE TABLE log AS FROM rows")

    def one(policy):
        keys = {
            "exponent": policy.exponent,
            "reserve": policy.reserve_price,
            "anchor": _anchor(policy),
        }
        return connection.execute(
            _SQL, keys | {"effects": EFFECTS.tolist(), "slots": SLOTS}
        ).fetchone()

    return _each(one)


def with_polars(auctions, users):
    rows = table(auctions, users).lazy()

    def one(policy):
        reserve, anchor, bid = policy.reserve_price, _anchor(policy), pl.col("bid")
        same = pl.col("auction") == pl.col("auction").shift(-1)
        index = pl.int_range(pl.len())
        first = (
            pl.when(pl.col("auction").ne_missing(pl.col("auction").shift()))
            .then(index)
            .forward_fill()
        )
        clicks = pl.col("ctr") * pl.lit(pl.Series(EFFECTS)).gather("slot")
        return (
            rows.filter(bid > 0, bid >= reserve)
            .with_columns(weight=pl.col("quality") ** policy.exponent)
            .with_columns(score=(bid - anchor) * pl.col("weight"))
            .sort("auction", "score", descending=[False, True], maintain_order=True)
            .with_columns(
                slot=index - first,
                next=pl.when(same).then(pl.col("score").shift(-1)).otherwise(0.0),
            )
            .filter(pl.col("slot") < SLOTS)
            .select(
                revenue=(clicks * (anchor + pl.col("next") / pl.col("weight")).clip(reserve)).sum(),
                clicks=clicks.sum(),
                impressions=pl.len(),
                welfare=(clicks * pl.col("value")).sum(),
            )
            .collect()
            .row(0)
        )

    return _each(one)


def with_numpy(auctions, users):
    """Auctions padded to one width, and sorted along it."""
    bid, log_quality, ctr, value = _padded(
        auctions, auctions.bid, np.log(auctions.quality), users.ctr, auctions.value
    )

    def one(policy):
        reserve, anchor = policy.reserve_price, _anchor(policy)
        weight = np.exp(policy.exponent * log_quality)
        score = np.where((bid > 0) & (bid >= reserve), (bid - anchor) * weight, -1.0)
        order = np.argsort(-score, axis=1, kind="stable")[:, : SLOTS + 1]
        top = np.take_along_axis(score, order, 1)
        its_weight, its_ctr, its_value = (
            np.take_along_axis(a, order[:, :-1], 1) for a in (weight, ctr, value)
        )
        clicks = (top[:, :-1] >= 0) * its_ctr * EFFECTS
        price = np.maximum(reserve, anchor + np.maximum(top[:, 1:], 0) / its_weight)
        return (
            np.vdot(clicks, price),
            clicks.sum(),
            (top[:, :-1] >= 0).sum(),
            np.vdot(clicks, its_value),
        )

    return _each(one)


def markov_with_numpy(auctions, users):
    """The dynamic programme for all auctions at once, and again without each winner."""
    padded = _padded(auctions, auctions.bid, users.ctr, users.continuation, auctions.value)

    def best(worth, on):
        table = np.zeros((worth.shape[1] + 1, SLOTS + 1, len(worth)))
        for ad in reversed(range(worth.shape[1])):
            table[ad, 1:] = np.maximum(
                worth[:, ad] + on[:, ad] * table[ad + 1, :-1], table[ad + 1, 1:]
            )
        return table

    def one(policy):
        order = np.argsort(-padded[0] * padded[1] / (1 - padded[2]), axis=1, kind="stable")
        bid, ctr, on, value = (np.take_along_axis(a, order, 1) for a in padded)
        worth, every = bid * ctr, np.arange(len(bid))
        table, left, reach = best(worth, on), np.full(len(bid), SLOTS), np.ones(len(bid))
        clicks, slot = np.zeros(bid.shape), np.full(bid.shape, -1)
        for ad in range(bid.shape[1]):
            taken = (
                (left > 0)
                & (worth[:, ad] > 0)
                & (
                    worth[:, ad] + on[:, ad] * table[ad + 1, left - 1, every]
                    >= table[ad + 1, left, every]
                )
            )
            clicks[:, ad], slot[:, ad] = (
                taken * reach * ctr[:, ad],
                np.where(taken, SLOTS - left, -1),
            )
            reach, left = np.where(taken, reach * on[:, ad], reach), left - taken
        surplus = sum(
            (table[0, -1] - best(worth * (slot != s), on)[0, -1]).sum() for s in range(SLOTS)
        )
        return (
            np.vdot(clicks, bid) - surplus,
            clicks.sum(),
            (slot >= 0).sum(),
            np.vdot(clicks, value),
        )

    return _each(one)


def _padded(auctions, *columns):
    filled = np.arange(auctions.sizes.max()) < auctions.sizes[:, None]
    arrays = np.zeros((len(columns), *filled.shape))
    arrays[:, filled] = columns
    return arrays


def _anchor(policy):
    return policy.reserve_price if policy.anchored else 0.0


def _each(one):
    return lambda policies: np.array([one(policy) for policy in policies], np.float64).T
