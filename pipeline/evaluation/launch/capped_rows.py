"""Say which way lifts err where a cap, a budget or pacing kept rows out of the logged auctions.

Such a limit pulls what it counts back towards the logged total. A policy that uses less of it frees
rows that the replay leaves out, and one that uses more would shut out rows that the replay keeps.
"""

from typing import NamedTuple

import polars as pl

from pipeline.fits.log.stored import LogSummary
from pipeline.formatting import listed, share
from pipeline.warnings.notice import Notice

_NOTICEABLE = 0.005
_MOST_NAMED = 4
_ERRORS = {
    "low": "likely too low, as fewer rows would be kept out",
    "high": "likely too high, as more rows would be kept out",
    "either": "uncertain in both directions, as other rows would be kept out",
}
_STORE_THEM = (
    " They were left out in reading. To store them for a later replay of caps, flag them as capped "
    "under [columns]."
)
_UNLOGGED = {
    "impressions": "an ad that was shown is missing from the next auction of its request",
    "conversions": "ads are often last seen at a conversion, as listings that fill are",
}


class Cap(NamedTuple):
    """A limit that the log shows, and the metrics whose totals use it up."""

    evidence: str
    metrics: tuple[str, ...]

    def bias(self) -> pl.Expr:
        """Say which way the cap biases each policy's lifts, as a key of `_ERRORS` or null.

        The expression is for a table of totals whose first row is the logged rule's.
        """
        lifts = [pl.col(metric) / pl.first(metric) - 1 for metric in self.metrics]
        falls, rises = (
            pl.min_horizontal(lifts) < -_NOTICEABLE,
            pl.max_horizontal(lifts) > _NOTICEABLE,
        )
        sides = {"either": falls & rises, "low": falls, "high": rises}
        return pl.coalesce(pl.when(holds).then(pl.lit(side)) for side, holds in sides.items())

    @property
    def lifts(self) -> str:
        return "lifts of conversions" if self.metrics == ("conversions",) else "lifts"


def caps_of(log: LogSummary, totals: pl.DataFrame) -> list[Cap]:
    counts, caps = log.source.counts, []
    if rows := counts.get("capped_rows", 0) + counts.get("dropped_capped_rows", 0):
        text = f"{rows:,}, or {share(rows / (rows + log.rows))}."
        caps.append(
            Cap(text + _STORE_THEM * ("dropped_capped_rows" in counts), ("impressions", "revenue"))
        )
    for metric in filter(totals.columns.__contains__, log.unlogged_caps):
        caps.append(Cap(f"there seem to be some, as {_UNLOGGED[metric]}.", (metric,)))
    return caps


def capped_warnings(log: LogSummary, launch: pl.DataFrame, names: pl.Series) -> list[Notice]:
    """Warn, for each cap, of the policies whose lifts it biases.

    `launch` has each policy's totals at the logged bids, and `names` has the policies' names.
    """
    warnings = []
    for cap in caps_of(log, launch):
        text = (
            f"Rows that a cap, a budget or pacing kept out: {cap.evidence} The replay keeps the "
            "same rows out under every policy."
        )
        bias = launch.select(cap.bias()).to_series()
        for side, words in _ERRORS.items():
            if alike := names.filter(bias == side).unique(maintain_order=True).to_list():
                others = [f"{len(alike) - _MOST_NAMED:,} more"] * (len(alike) > _MOST_NAMED)
                policies = listed([*map(repr, alike[:_MOST_NAMED]), *others])
                text += f" For {policies}, the {cap.lifts} are {words}."
        warnings.append(Notice("capped-rows", text))
    return warnings


def capped_notes(log: LogSummary, launch: pl.DataFrame) -> pl.DataFrame:
    """Give each policy `number` a `capped_note` that says which way caps bias its lifts."""
    notes = (
        pl.format(f"Its {cap.lifts} are {{}}.", cap.bias().replace(_ERRORS))
        for cap in caps_of(log, launch)
    )
    return launch.select("number", capped_note=pl.coalesce(*notes, pl.lit(None, pl.String)))
