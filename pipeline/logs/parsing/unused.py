"""Columns that are not used, though their names suggest that they change what the log means."""

import re
from collections.abc import Iterable, Mapping
from enum import StrEnum
from functools import lru_cache

import polars as pl

from pipeline.logs.parsing.text_cells import tidy
from pipeline.schema import COLUMNS
from pipeline.store.store import UnusedColumn

_MOST_CELLS = 12
_SAMPLE_ROWS = 50_000


class Role(StrEnum):
    CURRENCY = "currency"
    AUCTION_TYPE = "auction type"
    BID_TYPE = "bid type"
    IMPRESSIONS = "impressions"
    WINNER = "winner"
    STATUS = "status"
    AD_UNIT = "ad unit"
    CAPPED = "capped"
    SLOTS = "slots"
    SAMPLE_RATE = "sample_rate"
    SCORE = "score"
    DEAL = "deal"
    SOFT_FLOOR = "soft floor"


# Each is searched for in the name's words, which are joined by spaces. The first that fits counts.
_NAMES = {
    Role.CAPPED: r"\b(capped|throttled)$|(cap|budget) (hit|reached|exhausted|spent)|out of budget",
    Role.SLOTS: r"^((n|num|max|available|requested|total|ad) ?)*slots( (requested|available))?$"
    r"|^(slot|ad) count$|^((n|num|number of|max|requested) ?)+ads$|^ads requested$",
    Role.SAMPLE_RATE: r"sampl(e|ing) ?(rate|ratio|frac|prob|chance|pct|percent)|^sampling$",
    Role.SCORE: r"^((total|final|rank(ing)?|auction|ad) ?)*(score|ecpm)$|^ad ?rank$",
    Role.DEAL: r"^(is |has )?(deal|pmp)( ?(id|type|tier|priority))?$",
    Role.SOFT_FLOOR: r"soft ?(floor|reserve)",
    Role.CURRENCY: r"currency|\b(cur|curr|ccy)\b|bidfloorcur",
    Role.AUCTION_TYPE: r"auction ?(type|kind|mode|model|format|mechanism|pricing)|^at$|^mechanism$"
    r"|^pricing$|(first|second|1st|2nd) ?price|(pricing|price|clearing|payment) ?(rule|mechanism)"
    r"|clearing ?type",
    Role.BID_TYPE: r"(bid(ding)?|pricing|price|cost|bill(ing|able)|rate|charge|payment|buy(ing)?) ?"
    r"(type|model|unit|event|basis|method)",
    Role.IMPRESSIONS: r"\b(impressions|imps|impr|views)\b(?! (share|rate|id))"
    r"|^(impression|imp|view|request|auction) ?(count|cnt)$",
    Role.WINNER: r"\b(is|has|was|did)?(winner|won|win|wins|winning|shown|displayed|served|rendered"
    r"|exposed|impressed|selected|sold)( (flag|ind|indicator|yn|bool|bid|ad))?$"
    r"|^((is|has) ?)?impression( flag)?$",
    Role.STATUS: r"status|eligib|reason|reject|block(ed|list)|filtered|disqualif|qualified|fraud"
    r"|\b(bots?|spam|ivt)\b|excluded|dropped|\b(is)?(in)?valid\b|timed ?out"
    r"|^is ?(test|bot|deleted|active)$|^(test|timeout)$"
    r"|\b(outcome|result|nbr|state|disposition)$|^(event|log) ?(type|name)?$"
    r"|^error|out of stock|participat|^traffic( ?(type|class|kind))?$",
    Role.AD_UNIT: r"ad ?unit|ad ?(slot|space)( ?(id|name|code))?$|placement|page ?type"
    r"|^(imp|tag|slot|zone|div) ?(id|name|code)$|^(zone|surface|widget|unit|gpid)$",
}
SHUT_OUT_STATUS = (
    r"(?i)(^|[^a-z])(f?cap(s|ped|ping)?|pac(ed|ing))($|[^a-z])|freq(uency|cap)|budget|throttl"
)
"""A status that says that a cap, a budget or pacing kept a bid out of its auction."""
IS_SHUT_OUT = pl.col("is_shut_out")


@lru_cache(maxsize=4096)
def role_of(name: str) -> Role | None:
    leaf = " ".join(name.split(".")[-1 - name.endswith(".id") :])
    words = " ".join(re.findall(r"[a-z\d]+", re.sub(r"([a-z\d])([A-Z])", r"\1 \2", leaf).lower()))
    return next((role for role, pattern in _NAMES.items() if re.search(pattern, words)), None)


def may_tell_clicks(name: str) -> bool:
    """Whether a column of a click log may say which of its rows are clicks that count."""
    is_kind = re.search(r"(?i)(^|\.)(action|interaction|type|kind)(.?type)?$", name)
    return role_of(name) == Role.STATUS or bool(is_kind)


def shut_out(columns: Mapping[str, pl.Series], rows: int) -> pl.Series:
    """Mark the rows whose statuses or flags say that a cap, a budget or pacing kept them out."""
    patterns = {Role.STATUS: SHUT_OUT_STATUS, Role.CAPPED: r"(?i)^(1(\.0)?|t(rue)?|y(es)?)$"}
    marks = pl.repeat(False, rows, eager=True)
    for name, cells in columns.items():
        if (role := role_of(name)) in patterns:
            texts = tidy(cells, COLUMNS["keyword"]).cast(pl.String)
            marks |= texts.str.contains(patterns[role]).fill_null(False)
    return marks.alias("is_shut_out")


def surveyed(known: UnusedColumn | None, cells: pl.Series, auctions: pl.Series) -> UnusedColumn:
    """Add a batch of a column's cells, as text, to what is `known` of it."""
    if known is None:
        first = pl.DataFrame({"cell": cells, "auction": auctions}).head(_SAMPLE_ROWS).drop_nulls()
        known = UnusedColumn(varies_in_auctions=first.n_unique() > first["auction"].n_unique())
    counts = (
        cells.fill_null("")
        .alias("cell")
        .value_counts()
        .sort("count", "cell", descending=[True, False])
    )
    _count(known, counts.head(_MOST_CELLS).iter_rows())
    return known


def merged(known: UnusedColumn | None, later: UnusedColumn) -> UnusedColumn:
    """Add what a later piece of the file showed of a column."""
    if known is None:
        return later
    _count(known, later.cells.items())
    known.is_other_currency |= later.is_other_currency
    return known


def _count(known: UnusedColumn, counts: Iterable[tuple[str, int]]) -> None:
    for cell, count in counts:
        if (cell := cell[:60]) in known.cells or len(known.cells) < _MOST_CELLS:
            known.cells[cell] = known.cells.get(cell, 0) + count
