"""The one description of a log, which drives reading, validation and storage."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl


@dataclass(frozen=True)
class Column:
    kind: Literal["text", "number", "whole", "flag", "time"]
    meaning: str
    gaps: bool = True
    """Whether some rows may be empty while others are filled."""
    least: float = 0.0
    most: float = 1e15
    rule: str | None = None
    money: bool = False
    is_count: bool = False
    """Whether yes and no are read too, as 1 and 0."""
    is_bid_unit: bool = False
    may_be_ratio: bool = False
    """Whether a column of money takes `400%` too."""
    must_be_named: bool = False
    """Whether it is read only if `[columns]` names it, as logs use its name for other things."""
    is_lenient: bool = False
    """Whether a cell that is not of its kind is simply empty, as in the typed form of an extra."""
    origin: str = ""
    """For an extra column, a sentence that says where the config names it."""

    @property
    def allowed(self) -> str:
        """What a cell may hold, in words."""
        return self.rule or ("text" if self.kind == "text" else "a number from 0 to 1e15")

    @property
    def dtype(self) -> pl.DataType:
        return _DTYPES[self.kind]


_DTYPES: dict[str, pl.DataType] = {
    "text": pl.String(),
    "number": pl.Float64(),
    "whole": pl.Int64(),
    "flag": pl.Boolean(),
    "time": pl.Datetime("us", "UTC"),
}

SIMULATED = "auction_replay.simulated"
"""The key in a Parquet file's metadata that marks simulated data."""

MAX_SLOTS = 1000
MAX_CANDIDATES = 10_000
MAX_AUCTION_ROWS = 100_000
MAX_FIELD_CHARS = 10_000
MAX_LINE_CHARS = 16_000_000
MAX_DEPTH = 16
BID_UNITS_IN_WORDS = "click (CPC), impression, thousand (CPM) or conversion (CPA)"
_FLAG = "1, 0, true, false, yes, no or empty"
_COUNT = "a whole number from 0 to 1e15"
_POSITIVE = "a number above 0 (from 1e-15 to 1e15)"

_FIRST_COLUMNS = {
    "auction_id": Column("text", "the auction", gaps=False),
    "timestamp": Column(
        "time", "when it ran", gaps=False, rule="a time such as 2026-01-31T09:30:00Z"
    ),
    "keyword": Column("text", "the market"),
    "ad_id": Column("text", "the candidate ad", gaps=False),
    "advertiser_id": Column("text", "the ad's owner"),
    "bid": Column("number", "the bid, in its bid_unit", gaps=False, money=True),
    "quality": Column("number", "the ranking weight", gaps=False, least=1e-15, rule=_POSITIVE),
    "position": Column(
        "whole",
        "1 is the top, 0 is not shown",
        most=MAX_SLOTS,
        rule=f"a whole number from 1 (the top) to {MAX_SLOTS}, or 0 or empty if not shown",
    ),
    "price": Column("number", "what is charged, in the bid's unit", money=True),
    "clicked": Column("flag", "whether it was clicked", rule=_FLAG),
    "reserve_price": Column("number", "the floor that applied", money=True),
    "weight": Column(
        "number", "the auction's sampling weight", gaps=False, least=1e-15, rule=_POSITIVE
    ),
    "value": Column("number", "a known value per click", money=True),
    "continuation": Column(
        "number", "a known chance of reading on", gaps=False, most=1, rule="a chance from 0 to 1"
    ),
}
LATER_COLUMNS = {
    "placement": Column("text", "the kind of page"),
    "campaign_id": Column("text", "what sets the bid"),
    "bid_unit": Column(
        "text", "what the bid and price are for", rule=BID_UNITS_IN_WORDS, is_bid_unit=True
    ),
    "score_bonus": Column(
        "number", "a term added to the score", least=-1e15, rule="a number from -1e15 to 1e15"
    ),
    "conversion_rate": Column("number", "predicted conversions per click"),
    "converted": Column(
        "number",
        "conversions that followed",
        rule="a count from 0 to 1e15, true, false, yes, no or empty",
        is_count=True,
    ),
    "conversion_value": Column("number", "the sales that one conversion brings", money=True),
    "max_bid": Column("number", "the most that software may bid, in the bid's unit", money=True),
    "slots": Column(
        "whole",
        "how many ads the request could show",
        most=MAX_SLOTS,
        rule=f"a whole number from 0 to {MAX_SLOTS}, or empty",
        must_be_named=True,
    ),
    "score": Column(
        "number",
        "the platform's own ranking score",
        least=-1e300,
        most=1e300,
        rule="a number",
        must_be_named=True,
    ),
}
"""Columns that are newer than the stored format. Any file, copy or shard may lack them."""

COLUMNS = _FIRST_COLUMNS | LATER_COLUMNS
QUALIFIERS = {
    "eligible": Column("flag", "false if the row was logged but did not compete", rule=_FLAG),
    "shown": Column("flag", "whether the ad won a slot", rule=_FLAG),
    "currency": Column("text", "the currency of the row's money"),
    "reserve_currency": Column("text", "that of reserve_price, if it has its own"),
    "impressions": Column(
        "whole", "how many times the auction ran", rule=_COUNT, must_be_named=True
    ),
    "sample_rate": Column(
        "number",
        "the chance that the auction was logged",
        least=1e-15,
        most=1,
        rule="a chance above 0 and at most 1",
        must_be_named=True,
    ),
    "capped": Column("flag", "a cap or a spent budget kept it out", rule=_FLAG, must_be_named=True),
    "throttled": Column("flag", "it sat out to save budget", rule=_FLAG, must_be_named=True),
}
"""Columns that say how to read the others. They are applied in reading, and no shard has them."""
SHUT_OUT = ("capped", "throttled")
"""The flags of rows that are stored apart from the shards, as they did not compete."""
CLICK_COUNT = {"click_count": Column("whole", "clicks on all its impressions", rule=_COUNT)}
"""What `clicked` holds in a log that counts impressions."""
_TYPED_FORMS: tuple[Literal["number", "time"], ...] = ("number", "time")
SEVERAL = " + "
"""What joins the names of several columns that make one."""
LABELS = ("placement", "campaign_id")
"""The later columns that are plain text, and so are the same as an extra column of their name."""
CONVERSIONS = ("converted", "conversion_value")
"""The columns that either log may have."""
MONEY = [name for name, column in COLUMNS.items() if column.money]


@dataclass(frozen=True)
class LogKind:
    """The columns that one kind of file must have, and those that are read if it has them."""

    name: str
    required: tuple[str, ...]
    columns: Mapping[str, Column]
    shares_renames: bool = False
    """Whether `[columns]` describes another log, and applies to this one only where it fits."""
    configured: bool = True
    """Whether `[columns]` and `[input]` apply to it, and so are remedies to offer."""
    incidental: tuple[str, ...] = ()
    """Columns that change no result, so a cell that cannot be read counts as empty."""
    spare: tuple[str, ...] = ()
    """Extra columns that are stored in case a question names them, and still count as unused."""

    def plus(self, extras: Mapping[str, Column]) -> "LogKind":
        return replace(self, columns={**self.columns, **extras})

    def keeping(self, names: Iterable[str]) -> "LogKind":
        """Store these columns of the log as spare ones."""
        forms = {stored: column for name in names for stored, column in kept_forms(name).items()}
        return replace(self.plus(forms), spare=tuple(forms))


def extra(name: str, form: Literal["extra", "number", "time"] = "extra") -> str:
    """The stored name of an extra column: one that the config names and the schema does not.

    A kept column is stored as text, and also in the `form` of a number and of a time. No one file
    can say which it is, and a day whose files are archived cannot be read again.
    """
    return f"{form}:{name}"


def kept_forms(name: str) -> dict[str, Column]:
    """The three stored columns of a kept one."""
    typed = {extra(name, form): Column(form, name, is_lenient=True) for form in _TYPED_FORMS}
    return {extra(name): Column("text", name), **typed}


def their_name(stored: str) -> str | None:
    """The log's own name for an extra column. None for a column of the schema."""
    form, colon, name = stored.partition(":")
    return name if colon and form in ("extra", "number", "time") else None


def stored_name(name: str) -> str:
    """What the store calls a column that `keep`, `slices` or `features` names."""
    return name if name in COLUMNS and not COLUMNS[name].must_be_named else extra(name)


def only(*names: str) -> dict[str, Column]:
    return {name: COLUMNS.get(name) or QUALIFIERS[name] for name in names}


def with_all(rows: pl.DataFrame, columns: Mapping[str, Column]) -> pl.DataFrame:
    """The rows, with nulls for the columns that they lack."""
    absent = (name for name in columns if name not in rows)
    return rows.with_columns(pl.lit(None, columns[name].dtype).alias(name) for name in absent)


AUCTION_LOG = LogKind("auction log", ("auction_id", "ad_id", "bid"), COLUMNS | QUALIFIERS)
PAGE_LOG = LogKind(
    "log",
    ("auction_id", "ad_id", "position"),
    only(*(name for name in _FIRST_COLUMNS if name not in ("price", "reserve_price", "value")))
    | only(*LABELS, *QUALIFIERS),
)
CLICK_LOG = LogKind(
    "click log",
    ("auction_id", "ad_id"),
    only("auction_id", "ad_id", "clicked", "timestamp", *CONVERSIONS, "currency"),
    shares_renames=True,
    incidental=("timestamp",),
)
