"""Guess which of a log's columns is which: by name, and failing that by its values.

The tests on values are heuristics, run on a sample of the log's first rows. A guess that rests on
them alone is marked CHECK in the config, for the user to confirm.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from pipeline.commands.init.sample import Sample
from pipeline.logs.formats.header import plain
from pipeline.logs.parsing.names import resemblance
from pipeline.schema import COLUMNS, CONVERSIONS, MONEY, QUALIFIERS

_BY_NAME = "by its name"
_CELL, _AUCTION = pl.col("cell"), "auction_id"
_SHOWN = pl.col("position").fill_null(0) > 0
# Tests on a candidate column, `cell`. Thresholds of 0.99 mean "always, but for a few bad rows".
_FULL = _CELL.is_not_null().mean() > 0.99
# The column differs between the ads of most auctions, as a bid or an ad's id does.
_VARIES = (_CELL.n_unique().over(_AUCTION) > 1).mean() > 0.5
# The column has one value in each auction, as a keyword does.
_CONSTANT = (_CELL.n_unique().over(_AUCTION) == 1).mean() > 0.99
_DISTINCT = pl.struct(_AUCTION, "cell").is_unique()
_FRACTIONAL = _CELL.cast(pl.String).str.contains(r"^\d*[.,]\d+$").any()
# The share of rows that repeat the row before.
_IN_RUNS = (_CELL.shift() == _CELL).mean()
# An auction id seldom comes back once its run of rows ends, while a floor or a placement does. So
# an id must have fewer than 3 runs for each distinct value.
_SELDOM_BACK = _CELL.n_unique() > (1 - _IN_RUNS) * pl.len() / 3
# An auction id must also have more than one distinct value for each 1,000 rows.
_MANY = _CELL.n_unique() > 1 + pl.len() // 1000
# A column with at most this many values may be a rating, such as 0 to 10, and is no bid.
_SCALE = 11
# For each auction's top ad, whether the column is above that auction's mean.
_TOP_IS_HIGH = (_CELL.mean().over(_AUCTION) < _CELL).filter(
    (pl.col("position") == 1) & (_CELL.n_unique().over(_AUCTION) > 1)
)
# A column that ranks the ads, as a bid or a quality does, is high for the top ad in over 55% of n
# auctions. The margin of 1.5 / √n is three standard errors of a share near a half.
_RANKS = _TOP_IS_HIGH.mean() > 0.55 + 1.5 / _TOP_IS_HIGH.len().sqrt()
# Names that say that a column is something else, whatever its values are.
_OTHER = re.compile(
    r"(?i)rating|star|review|stock|count|(?<![a-z])age|width|height|size|score|price|user|geo|city|region|device"
)

# For each of our columns: the columns that must be guessed first, the test that a candidate must
# pass, and a score by which the best of several candidates is chosen.
_BY_VALUES: dict[str, tuple[tuple[str, ...], pl.Expr, pl.Expr]] = {
    "timestamp": (
        (),
        _FULL & (_CELL.max() - _CELL.min() < pl.duration(days=400)),
        _CELL.n_unique(),
    ),
    "auction_id": (
        (),
        _FULL & ~_FRACTIONAL & (_IN_RUNS > 0.3) & _SELDOM_BACK & _MANY,
        _CELL.n_unique(),
    ),
    # Positions are distinct within an auction, start at 1, and most auctions have a top ad.
    "position": (
        (_AUCTION,),
        (_DISTINCT.filter(_CELL > 0).mean() > 0.99)
        & (_CELL.filter(_CELL > 0).min() == 1)
        & (_CELL.max() > 1)
        & ((_CELL == 1).any().over(_AUCTION).mean() > 0.8),
        (_CELL.fill_null(0) < 1).sum(),
    ),
    "ad_id": (
        (_AUCTION,),
        _FULL & _VARIES & ~_FRACTIONAL & (_DISTINCT.mean() > 0.9) & (_CELL.n_unique() < pl.len()),
        _CELL.n_unique() + pl.len() * _CELL.str.contains(r"\D").all(),
    ),
    "bid": (
        (_AUCTION, "position"),
        _FULL & _VARIES & (_CELL.n_unique() > _SCALE) & _RANKS,
        (_CELL > 0).mean() + (_CELL.max() > 1),
    ),
    "quality": (
        (_AUCTION, "bid", "position"),
        _FULL & _VARIES & (_CELL.max() < 1) & _RANKS,
        _CELL.n_unique(),
    ),
    # A price is above 0 on shown ads alone, is at most the bid, and is not a tiny share of it.
    "price": (
        ("bid", "position"),
        (((_CELL.fill_null(0) > 0) == _SHOWN).mean() > 0.9)
        & ((pl.col("bid") >= _CELL).mean() > 0.99)
        & ((_CELL / pl.col("bid")).filter(_CELL > 0).median() > 0.05)
        & (_CELL.n_unique() > 3),
        _CELL.n_unique(),
    ),
    # Clicks fall only on shown ads, and on under half of them.
    "clicked": (
        (_AUCTION, "position"),
        _CELL.any()
        & ~(_CELL & ~_SHOWN).any()
        & (_CELL.filter(_SHOWN).mean() < 0.5)
        & ~_SHOWN.all(),
        _CELL.sum(),
    ),
    "keyword": (
        (_AUCTION,),
        _CONSTANT
        & (_CELL.n_unique() > 3)
        & (_CELL.n_unique() < pl.col(_AUCTION).n_unique() / 2)
        & _CELL.str.contains(r"\pL").all(),
        _CELL.n_unique(),
    ),
}


@dataclass(frozen=True)
class Guess:
    """The log's column that is taken for one of ours, with the reason and its parsed cells."""

    theirs: str
    basis: str
    cells: pl.Series
    examples: list[str]


def guess_columns(sample: Sample) -> dict[str, Guess]:
    """Guess the log's column for each of ours: by name, by known formats, and then by values."""
    # Many logs call their bid `max_bid`, so the bid has first choice.
    names = {name for name, column in (COLUMNS | QUALIFIERS).items() if not column.must_be_named}
    guesses = _by_name(sample, names - {"max_bid"}, _BY_NAME)

    def unused() -> list[str]:
        taken = {guess.theirs for guess in guesses.values()}
        return [name for name in sample.cells.columns if name not in taken]

    guesses |= _by_convention(sample, guesses)
    if "bid" in guesses:
        guesses |= _bid_and_ceiling(sample, guesses["bid"], unused())
    for ours, (needs, holds, merit) in _BY_VALUES.items():
        if ours == "position" and _placement_varies(guesses):  # The auctions are known by now.
            del guesses["placement"]
        if ours == "position" and _is_no_rank(guesses):
            del guesses["position"]
        if ours in guesses or not guesses.keys() >= {*needs}:
            continue
        known, fits = {name: guesses[name].cells for name in needs}, []
        # A log may name nothing finer than the campaign, which is then the ad too.
        campaign = guesses.get("campaign_id") if ours == "ad_id" else None
        for theirs in [*unused(), *([campaign.theirs] if campaign else [])]:
            cells = sample.read(theirs, ours)
            is_other = _OTHER.search(theirs) or (ours.endswith("_id") and is_amount(theirs))
            if cells is not None and (ours in ("quality", "price") or not is_other):
                does_fit, score = (
                    pl.DataFrame({**known, "cell": cells}).select(holds=holds, merit=merit).row(0)
                )
                if does_fit:
                    basis = "by its values alone, so CHECK"
                    fits.append((score, Guess(theirs, basis, cells, sample.examples(theirs))))
        if fits:
            guesses[ours] = max(fits, key=lambda fit: fit[0])[1]
            if ours == "bid":
                guesses |= _bid_and_ceiling(sample, guesses["bid"], unused())
        elif ours == _AUCTION:
            guesses |= _row_as_auction(sample, unused())
    if "price" in guesses and not _may_be_paid(guesses):
        del guesses["price"]
    return guesses


def is_amount(name: str) -> bool:
    """Whether a column's name says that it holds money."""
    return any(resemblance(ours, name) is not None for ours in MONEY)


def _row_as_auction(sample: Sample, unused: list[str]) -> dict[str, Guess]:
    """Guess the first column as `auction_id`, if the log has no header and it never repeats."""
    first = sample.cells.columns[0]
    cells = None if sample.file.table.has_header else sample.read(first, _AUCTION)
    if cells is None or first not in unused or not cells.is_unique().all():
        return {}
    if cells.str.contains(r"^\d*[.,]\d+$").any():
        return {}
    basis = "CHECK: it differs on every row, so each row is taken for an auction"
    return {_AUCTION: Guess(first, basis, cells, sample.examples(first))}


def _is_no_rank(guesses: dict[str, Guess]) -> bool:
    """Whether the column guessed as `position` is not the ad's rank.

    Some logs have a `pos` or a `slot` that says where on the page the whole auction was.
    """
    if (position := guesses.get("position")) is None or plain(position.theirs) == "position":
        return False
    if _AUCTION not in guesses:
        return not (position.cells == 1).any()
    rows = pl.DataFrame({_AUCTION: guesses[_AUCTION].cells, "cell": position.cells})
    rivals = rows.filter(pl.len().over(_AUCTION) > 1)
    return bool(len(rivals) and rivals.select(_CONSTANT).item())


def _by_convention(sample: Sample, guesses: dict[str, Guess]) -> dict[str, Guess]:
    """Guess `auction_id` in OpenRTB and iPinYou logs, whose names for it are ambiguous."""
    names = {plain(name): name for name in sample.cells.columns}
    is_open_rtb = "bid" in guesses and plain(guesses["bid"].theirs).endswith("bid.price")
    ids = []
    if is_open_rtb:
        ids = [guesses["bid"].theirs.lower().rpartition("seatbid.")[0] + "id"]
    elif _AUCTION not in guesses and {"biddingprice", "bidprice"} & names.keys():
        ids = ["bidid"]  # iPinYou's name for the auction id.
    theirs = next((names[name] for name in ids if name in names), None)
    if theirs is None or (cells := sample.read(theirs, _AUCTION)) is None:
        return {}
    return {_AUCTION: Guess(theirs, _BY_NAME, cells, sample.examples(theirs))}


def _may_be_paid(guesses: dict[str, Guess]) -> bool:
    """Whether the column guessed as `price` may be what the ad paid, and not a product's price.

    A product's price is on every row, winners and losers alike, and is mostly above the bid.
    """
    price = guesses["price"]
    if resemblance("price", price.theirs) != 0:
        return True
    if "bid" not in guesses:
        return False
    ratio = (price.cells / guesses["bid"].cells).filter(price.cells > 0)
    return not (len(ratio) > 0.99 * len(price.cells) and (ratio > 1).sum() > len(ratio) / 2)


def guess_conversions(clicks: Sample) -> dict[str, Guess]:
    return _by_name(clicks, CONVERSIONS, "by its name in the click log")


def _bid_and_ceiling(sample: Sample, bid: Guess, unused: list[str]) -> dict[str, Guess]:
    """Find `max_bid`. It may be the column that was taken for the bid, if there is another bid."""
    if resemblance("max_bid", bid.theirs) is not None:
        bids = [n for n in unused if "bid" in n.lower() and resemblance("max_bid", n) is None]
        if other := _by_name(sample, ["bid"], _BY_NAME, bids):
            return other | {"max_bid": bid}
    return _by_name(sample, ["max_bid"], _BY_NAME, unused)


def _by_name(
    sample: Sample, names: Iterable[str], basis: str, among: list[str] | None = None
) -> dict[str, Guess]:
    """Match our column `names` to the sample's by resemblance, best first, using each only once."""
    guesses: dict[str, Guess] = {}
    named = [
        (_belies_its_name(ours, cells), rank, ours, theirs, cells)
        for ours in names
        for theirs in (sample.cells.columns if among is None else among)
        if (rank := resemblance(ours, theirs, vaguely=True)) is not None
        and (cells := sample.read(theirs, ours)) is not None
    ]
    for *_, ours, theirs, cells in sorted(named, key=lambda each: each[:-1]):
        if ours not in guesses and all(guess.theirs != theirs for guess in guesses.values()):
            guesses[ours] = Guess(theirs, basis, cells, sample.examples(theirs))
    return guesses


def _belies_its_name(ours: str, cells: pl.Series) -> bool:
    """Whether the cells contradict the name, so that another column of a like name is preferred.

    An `ad_id` should recur, and a `quality` should be at most 1.
    """
    if ours == "ad_id":
        return len(cells) > _SCALE and cells.is_unique().all()
    return ours == "quality" and bool((cells > 1).any())


def _placement_varies(guesses: dict[str, Guess]) -> bool:
    """Whether the guessed `placement` varies within auctions, and so is an ad's own spot."""
    if not guesses.keys() >= {_AUCTION, "placement"}:
        return False
    rows = pl.DataFrame({_AUCTION: guesses[_AUCTION].cells, "cell": guesses["placement"].cells})
    return not rows.drop_nulls("cell").select(_CONSTANT).item()
