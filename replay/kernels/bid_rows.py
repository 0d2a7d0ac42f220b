"""What the kernels of a bid landscape share: their arrays, and the bid that beats a score."""

from typing import NamedTuple

from replay.arrays import Floats, Ints
from replay.jit import lean_inline
from replay.scoring import Curves, least_bid_of_row

BID_METRICS = ("revenue", "clicks", "welfare")
"""The metrics that a landscape totals at the current bids, in order."""
REVENUE, CLICKS, WELFARE = map(BID_METRICS.index, ("revenue", "clicks", "welfare"))
PROFIT = len(BID_METRICS)
"""The column of `outcomes` after those metrics, which holds value less cost."""
VALUE, COST, STEPS, CAPPED_COST, TERMS = range(5)
TIE = 1e-11


class BidRows(NamedTuple):
    """The (candidate) arrays that the landscape kernels read.

    Bids and prices are per click. Amounts that are summed include the auction's weight.
    """

    bidder: Ints
    base: Floats
    clicks: Floats
    """The ad's clicks if every user saw it."""
    worth: Floats
    """What those clicks are worth to its bidder."""
    billed: Floats
    billed_anyway: Floats
    """The ad pays its price times `billed` × the share of users who see it, plus this."""
    continuation: Floats
    credit: Floats
    value: Floats
    weight: Floats
    bonus: Floats
    anchor: Floats
    reserve: Floats
    surcharge: Floats
    least_bid: Floats
    """The ad's lowest bid: `level × base` is raised to this."""
    most_bid: Floats
    """The ad's highest bid: `level × base` is capped at this."""


class Rule(NamedTuple):
    effects: Floats
    crowding: Floats
    """The factor on all clicks of a page of 1 ad, 2 ads and so on. It is empty if there is none."""
    reserve_score: float
    truthful: bool
    first_price: bool


class Line(NamedTuple):
    """How one row's score follows from its bid."""

    row: int
    weight: float
    bonus: float
    anchor: float


@lean_inline
def line_of(rows: BidRows, row: int) -> Line:
    return Line(row, rows.weight[row], rows.bonus[row], rows.anchor[row])


@lean_inline
def threshold_bid(score: float, wins_ties: bool, line: Line, curves: Curves | None) -> float:
    """The least bid that puts a row ahead of `score`."""
    nudge = 1 + TIE - 2 * TIE * wins_ties
    bid = least_bid_of_row(
        score * nudge, line.weight, line.bonus, line.anchor, curves, line.row, 1.0
    )
    return bid * nudge
