"""Say which way lifts err where a cap, a budget or pacing kept rows out of the logged auctions.

Such a limit pulls every total back towards the logged one. A policy that uses less of it frees rows
that the replay leaves out, and one that uses more would shut out rows that the replay keeps.
"""

import polars as pl

from pipeline.fitted.log import LogSummary
from pipeline.formatting import listed, share

_NOTICEABLE = 0.005
_MOST_NAMED = 4
_FREES = "too low, as it shows fewer ads or spends less, which would free some of those rows"
_BINDS = "too high, as it shows more ads or spends more, which would shut out further rows"
_REMEDY = (
    " They were left out in reading. To store them, so that a replay of caps can use them, flag "
    "them as capped under [columns]."
)


def capped_bias() -> pl.Expr:
    """For each row of a table of totals whose first is the logged rule's: "low", "high" or null."""
    lifts = [pl.col(metric) / pl.first(metric) - 1 for metric in ("impressions", "revenue")]
    return (
        pl.when(pl.min_horizontal(lifts) < -_NOTICEABLE)
        .then(pl.lit("low"))
        .when(pl.max_horizontal(lifts) > _NOTICEABLE)
        .then(pl.lit("high"))
    )


def capped_rows(log: LogSummary) -> int:
    return sum(log.source.counts.get(key, 0) for key in ("capped_rows", "dropped_capped_rows"))


def capped_warning(log: LogSummary, launch: pl.DataFrame, names: pl.Series) -> list[str]:
    """`launch` has each policy's totals at the logged bids, and `names` their names."""
    if not (count := capped_rows(log)):
        return []
    text = (
        f"Rows that a cap, a budget or pacing kept out: {count:,}, or "
        f"{share(count / (count + log.rows))}. The replay keeps them out under every policy, but "
        "under another rule some would come back."
    )
    bias = launch.select(capped_bias()).to_series()
    for side, words in {"low": _FREES, "high": _BINDS}.items():
        if alike := names.filter(bias == side).unique(maintain_order=True).to_list():
            others = [f"{len(alike) - _MOST_NAMED:,} more"] * (len(alike) > _MOST_NAMED)
            policies = listed([*map(repr, alike[:_MOST_NAMED]), *others])
            text += f" For {policies}, the lifts of clicks and revenue are likely {words}."
    return [text + _REMEDY * ("dropped_capped_rows" in log.source.counts)]


def capped_note(log: LogSummary) -> pl.Expr:
    """The same, as a note on each row of a table with the column `capped_bias`."""
    notes = {"low": _FREES, "high": _BINDS} if capped_rows(log) else {}
    notes = {side: f"Capped rows make its lifts {words}." for side, words in notes.items()}
    return pl.col("capped_bias").replace_strict(notes, default=None, return_dtype=pl.String)
