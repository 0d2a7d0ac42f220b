"""The range of a long-run lift: its 95% interval, widened for what the log cannot identify."""

from typing import NamedTuple

import numpy as np

from replay.arrays import Floats

SOURCES = ("traffic", "clicks", "values", "unsettled_bids", "unknown_strategies")


class Margins(NamedTuple):
    """How far one cause could move some lifts down, and how far up. Neither is negative."""

    down: Floats
    up: Floats

    @classmethod
    def of(cls, like: Floats, *shifts: Floats) -> "Margins":
        """The margins that cover 0 and all these shifts of the lifts. A NaN counts as no shift."""
        every = np.nan_to_num([np.zeros_like(like), *shifts])
        return cls(-every.min(0) + 0.0, every.max(0))

    def plus(self, other: "Margins") -> "Margins":
        return Margins(self.down + other.down, self.up + other.up)


class Range(NamedTuple):
    least: Floats
    most: Floats
    widths: dict[str, Floats]
    """What each of `SOURCES` adds. They sum to `most - least`."""


def lift_range(
    lift: Floats,
    margin: Floats,
    traffic_share: Floats,
    values: Margins,
    bids: Margins,
    worlds: tuple[Floats, Floats],
) -> Range:
    """Widen each lift by its margins, and then to cover its lifts under other bidding strategies.

    `margin` is half of the 95% interval, or NaN, and `traffic_share` is the part of its variance
    that is not the click and conversion models'. The margins for `values` and unsettled `bids` are
    added to it. `worlds` has the least and the most lift under other strategies, and each is
    widened by `margin` too.

    >>> one, nan = np.ones(1), np.full(1, np.nan)
    >>> found = lift_range(10 * one, one, one, Margins(2 * one, one), Margins(one, one), (one, nan))
    >>> found.least.tolist(), found.most.tolist(), found.widths["unknown_strategies"].tolist()
    ([0.0], [13.0], [6.0])
    """
    margin, traffic_share = np.nan_to_num(margin), np.nan_to_num(traffic_share)
    low, high = lift - margin - values.down - bids.down, lift + margin + values.up + bids.up
    least, most = np.fmin(low, worlds[0] - margin), np.fmax(high, worlds[1] + margin)
    least, most = (np.where(np.isnan(lift), np.nan, end) for end in (least, most))
    widths = (
        2 * margin * traffic_share,
        2 * margin * (1 - traffic_share),
        values.down + values.up,
        bids.down + bids.up,
        (low - least) + (most - high),
    )
    return Range(least, most, dict(zip(SOURCES, widths, strict=True)))
