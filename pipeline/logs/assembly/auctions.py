"""Make whole auctions out of typed rows: one row for each ad, in tie order.

Rows are sorted once, after which most faults show between neighbours. The costly searches run
only where that finds one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import polars as pl

from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.assembly.conversions import pooled_among
from pipeline.logs.assembly.hashing import AD_KEY
from pipeline.logs.assembly.impressions import miscounted
from pipeline.logs.assembly.tally import Tally, day_of
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.strings import may_repeat, order_by
from pipeline.schema import (
    CLICK_COUNT,
    COLUMNS,
    CONVERSIONS,
    MAX_AUCTION_ROWS,
    MAX_CANDIDATES,
    MAX_SLOTS,
    their_name,
)

_CANDIDATE = ["auction", "ad_id"]
_LONG = timedelta(hours=1)
_RANK = pl.when(pl.col("position") > 0).then("position")
_FOLLOWS = pl.col("auction") == pl.col("auction").shift()
FIRST_ROW = pl.col("auction").ne_missing(pl.col("auction").shift())
SEVERAL_ROWS = "has several different rows."
_OWN_ID = (
    "If its auction_id covers several auctions, list the columns that tell them apart, as in "
    'auction_id = ["request_id", "ad_unit"] under [columns].'
)
_ONE_EACH = {
    "keyword": _OWN_ID,
    "weight": "Give each auction its own auction_id, and one weight.",
    "slots": "Give all the rows of an auction the number of ads that it could show.",
    "placement": f"{_OWN_ID} If the column does not name the kind of page, ignore it with "
    'placement = "".',
}


def in_order(rows: pl.DataFrame, zone: str) -> pl.DataFrame:
    """Sort rows by auction, and add each auction's number (`auction`), `start` and `day`."""
    # Ties go to the better logged position, then any higher logged score, then the smaller ad_id.
    ranks = rows.select(_RANK.fill_null(MAX_SLOTS + 1)).to_series()
    if "score" in rows:
        rows = rows.sort(
            "auction_hash", ranks, -pl.col("score"), "ad_id", nulls_last=True, maintain_order=True
        )
    else:
        rows = rows[order_by(rows["auction_hash"], ranks, rows["ad_id"])]
    new_hash, new_id = (
        pl.col(n).ne_missing(pl.col(n).shift()) for n in ("auction_hash", "auction_id")
    )
    if rows.select((new_id & ~new_hash).any()).item():
        rows = rows.sort("auction_hash", "auction_id", maintain_order=True)
    rows = rows.with_columns(auction=(new_hash | new_id | pl.col("auction_id").is_null()).cum_sum())
    start = pl.col("timestamp")
    if _varies(rows, "timestamp"):
        start = start.min().over("auction")
    return rows.with_columns(start=start).with_columns(day=day_of(zone, "start"))


@dataclass(frozen=True)
class Assembly:
    """Checks and repairs the auctions of one bucket, and counts the repairs in `tally`."""

    files: Sequence[LogFile]
    given: Input
    tally: Tally

    def assemble(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Split rows that `in_order` has sorted into good auctions and rejected rows."""

        def without_bad(rows: pl.DataFrame, marked: pl.DataFrame) -> pl.DataFrame:
            if not len(marked := marked.drop_nulls("reason")):
                return rows
            is_bad = pl.col("auction").is_in(marked["auction"].implode())
            reasons = marked.select("row_index", "reason").unique("row_index", keep="first")
            rejects.append(
                everything.filter(is_bad).drop("reason").join(reasons, on="row_index", how="left")
            )
            return rows.filter(~is_bad)

        everything = rows = rows.with_row_index("row_index")
        rejects = [rows.clear()]
        rows = without_bad(rows, rows)
        rows = _spread(_spread(rows, "placement"), "slots")
        for name in _ONE_EACH:
            rows = without_bad(rows, self._mixed(rows, name))
        if self.given.repeated_bids == "error":
            rows, repeats = self._without_copies(rows)
            rows = without_bad(rows, self._revised(repeats))
        else:
            rows = self._one_row_per_ad(*self._without_copies(rows))
        rows = without_bad(rows, self._shared_positions(rows))
        if "impressions" in rows:
            rows = without_bad(rows, miscounted(rows))
        self._require_few_candidates(rows)
        self._count(everything, rows)
        return rows.drop("row_index"), pl.concat(rejects, how="diagonal").drop("row_index")

    def _mixed(self, rows: pl.DataFrame, name: str) -> pl.DataFrame:
        """The rows that give their auction a second value of the column `name`, with a reason."""
        if not _varies(rows, name):
            return rows.clear()
        kinds = rows.sort("file", "row").unique(["auction", name], keep="first")
        return self._clashes(kinds, ["auction"], f"has more than one {name}. {_ONE_EACH[name]}")

    def _without_copies(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The rows without copies, and those of them whose ad is in its auction twice.

        A copy may differ in its conversions, which all rows of the ad then share.
        """
        keys = rows.select(AD_KEY).to_series()
        if not may_repeat(rows["auction_hash"].to_numpy(), keys.to_numpy().view(np.int64)):
            return rows, rows.clear()
        is_repeated = keys.is_duplicated()
        rows = pooled_among(rows, is_repeated, _CANDIDATE)
        repeats = rows.filter(is_repeated)
        conversions = [name for name in CONVERSIONS if name in rows]
        extras = [name for name in rows.columns if their_name(name)]
        # One copy may leave empty the click that another gives as false.
        repeats = repeats.with_columns(
            is_measured=pl.col("clicked").is_not_null(), clicked=pl.col("clicked").fill_null(False)
        )
        distinct = repeats.sort("is_measured", *conversions, *extras, "file", "row").unique(
            [
                n
                for n in (*COLUMNS, "impressions", *CLICK_COUNT)
                if n in rows and n not in conversions
            ],
            keep="last",
        )
        copies = repeats.join(distinct, on="row_index", how="anti")
        self.tally.count("duplicate_rows", copies)
        return _less(rows, copies), distinct.filter(pl.len().over(_CANDIDATE) > 1)

    def _revised(self, repeats: pl.DataFrame) -> pl.DataFrame:
        self.tally.repeats += len(repeats) - repeats.n_unique(_CANDIDATE)
        return self._clashes(repeats, _CANDIDATE, f"{SEVERAL_ROWS} {_OWN_ID}")

    def _one_row_per_ad(self, rows: pl.DataFrame, repeats: pl.DataFrame) -> pl.DataFrame:
        """Keep each ad's highest or last bid, with a click if any of its rows had one."""
        if not len(repeats):
            return rows
        if self.given.repeated_bids == "highest":
            # Every column takes part, so that among equal bids the choice does not rest on order.
            names = [name for name in COLUMNS if name in rows]
            repeats = repeats.sort(
                *(["bid"] if "bid" in rows else []),
                (-_RANK).alias("rank"),
                "clicked",
                *(name for name in names if name not in ("bid", "clicked")),
            )
        else:
            repeats = repeats.sort("timestamp", "file", "row")
        superseded = repeats.filter(~pl.struct(_CANDIDATE).is_last_distinct())
        self.tally.count("superseded_bids", superseded)
        clicked = repeats.filter(pl.col("clicked").any().over(_CANDIDATE))["row_index"]
        return _less(rows, superseded).with_columns(
            pl.col("clicked") | pl.col("row_index").is_in(clicked.implode())
        )

    def _shared_positions(self, rows: pl.DataFrame) -> pl.DataFrame:
        if not rows.select((_FOLLOWS & _RANK.eq(_RANK.shift())).any()).item():
            return rows.clear()
        return self._clashes(
            rows.filter(pl.col("position") > 0),
            ["auction", "position"],
            f"holds two ads. Give each shown ad its own position. {_OWN_ID}",
        )

    def _clashes(self, rows: pl.DataFrame, key: list[str], fault: str) -> pl.DataFrame:
        """Each row that shares its key with an earlier one, with a reason that names that one."""
        if not len(rows):
            return rows
        rows = rows.filter(pl.len().over(key) > 1).sort("file", "row")
        names = [file.name for file in self.files]
        first = pl.format(
            "{}, row {}",
            pl.col("file")
            .first()
            .over(key)
            .replace_strict(range(len(names)), names, return_dtype=pl.String),
            pl.col("row").first().over(key),
        )
        named = (pl.format(f"{name} '{{}}'", name) for name in ("auction_id", *key[1:]))
        reason = pl.format(
            "here and in {}, {} {}", first, pl.concat_str(named, separator=", "), pl.lit(fault)
        )
        return rows.with_columns(reason=reason).filter(~pl.struct(key).is_first_distinct())

    def _require_few_candidates(self, rows: pl.DataFrame) -> None:
        crowded = rows.filter(pl.col("auction") == pl.col("auction").shift(MAX_CANDIDATES))
        if len(crowded):
            raise _too_large(crowded, self.files, f"{MAX_CANDIDATES:,} candidates")

    def _count(self, read: pl.DataFrame, kept: pl.DataFrame) -> None:
        self.tally.rows += len(read)
        if "is_unranked" in kept:
            self.tally.count("unranked_winners", kept.filter(FIRST_ROW & pl.col("is_unranked")))
        self.tally.count("auctions_read", read.select(pl.col("day").filter(FIRST_ROW)))
        later = read.filter(pl.col("timestamp") > pl.col("start"))
        later = (
            later.join(kept.select("auction"), on="auction", how="semi") if len(later) else later
        )
        for what, holds in {
            "long_auctions": pl.col("timestamp") - pl.col("start") > _LONG,
            "split_auctions": day_of(self.given.time_zone) != pl.col("day"),
        }.items():
            self.tally.count(what, later.filter(holds).unique("auction"))


def require_small_auctions(rows: pl.DataFrame, files: Sequence[LogFile]) -> None:
    """Refuse an auction with too many rows. It needs no sorting, so a wrong id fails early."""
    auction_hash, count = rows["auction_hash"].value_counts(sort=True).row(0)
    if count > MAX_AUCTION_ROWS and len(
        crowd := rows.filter(auction_hash=auction_hash, is_click=False)
    ):
        raise _too_large(crowd, files, f"{MAX_AUCTION_ROWS:,} rows")


def _too_large(rows: pl.DataFrame, files: Sequence[LogFile], limit: str) -> InputError:
    return InputError(
        f"{files[rows['file'][0]].where(rows['row'][0])}: auction {rows['auction_id'][0]!r} has "
        f"over {limit}, which is the limit. Check that auction_id names one auction, or keep only "
        "the top candidates."
    )


def _spread(rows: pl.DataFrame, name: str) -> pl.DataFrame:
    """Fill a column's empty cells from the auction's other rows, as only shown ads may have it."""
    if not _varies(rows, name):
        return rows
    cell = pl.col(name)
    return rows.with_columns(cell.fill_null(cell.drop_nulls().first().over("auction")))


def _varies(rows: pl.DataFrame, name: str) -> bool:
    """Whether a column differs within any auction."""
    differs = pl.col(name).ne_missing(pl.col(name).shift())
    return name in rows and bool(rows.select((_FOLLOWS & differs).any()).item())


def _less(rows: pl.DataFrame, dropped: pl.DataFrame) -> pl.DataFrame:
    return rows.filter(~pl.col("row_index").is_in(dropped["row_index"].implode()))
