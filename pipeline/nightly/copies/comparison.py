"""The one rule by which a rewritten file withdraws rows, for auctions and clicks alike.

A later version withdraws the rows that it lacks only on a day that it covers whole. It covers a
day if it still has the earlier version's first and last auctions of that day. It also does if both
versions hold just that day, and the later one repeats a row and ends no later.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import polars as pl

from pipeline.logs.assembly.hashing import auction_hashes
from pipeline.logs.assembly.tally import DAY_NAME, day_of
from pipeline.nightly.copies.copy import Copy, CopyFolder
from pipeline.schema import only, with_all

COVERED, KEPT = "covered", "kept"

_NO_TIME = datetime(1970, 1, 1, tzinfo=UTC)
_ID, _TIME, _ADS = pl.col("auction_id"), pl.col("time"), pl.col("ads")
_IS_THERE = _TIME.eq_missing(pl.col("later_time"))
_SHARES_AD = (_ADS.list.set_intersection("later_ads").list.len() > 0).fill_null(False)
_LACKS_AD = (_ADS.list.set_difference("later_ads").list.len() > 0).fill_null(_ADS.list.len() > 0)


@dataclass(frozen=True)
class VersionComparison:
    auctions: pl.DataFrame
    """The earlier version's auctions, each with its `fate` and whether the later one `lacks` a row.

    A fate is `COVERED`, `KEPT`, or the day of rows that are kept but might have been meant to go.
    """
    repeats_row: bool
    is_shortened: bool
    """Whether it is covered only as a shorter version of one day, which may be half-written."""
    reused_id: str | None
    """The id that starts a day in both versions, at different times."""


@dataclass(frozen=True)
class Comparer:
    folder: CopyFolder
    copies: Sequence[Copy]
    zone: str
    _last: dict[tuple[object, ...], pl.DataFrame] = field(default_factory=dict)
    """A cache of the later version's auctions, as it is compared with several earlier ones."""

    def compare(self, old: Copy, new: Sequence[Copy]) -> VersionComparison:
        """Compare an earlier copy of a file with its later version, auction by auction.

        `new` is one copy, unless the old one's rows were recovered from several files.
        """
        # A recovered click has lost its own time, so both versions then use their auctions' times.
        is_timed = all("timestamp" in c.columns and not c.recovered_day for c in (old, *new))
        if (key := (is_timed, *(copy.key for copy in new))) not in self._last:
            self._last.clear()
            self._last[key] = self._auctions(new, is_timed)
        was, now = self._auctions([old], is_timed), self._last[key]
        later = now.select(_ID, later_time=_TIME, later_ads=_ADS)
        was = was.join(later, on="auction_id", how="left", maintain_order="left")
        was = was.with_columns(lacks=_LACKS_AD | (~_IS_THERE & _SHARES_AD))
        repeats_row = was.select((_IS_THERE & _SHARES_AD).any()).item()

        has_ends = (_IS_THERE.first() & _IS_THERE.last()).over("day") & pl.col("day").is_not_null()
        is_unusable = pl.col("day").is_null() & (_ADS.list.len() == 0)
        was = was.with_columns(is_covered=has_ends | is_unusable)
        is_shortened = repeats_row and not old.is_part and _is_one_day_ending_no_later(was, now)
        is_shortened &= not was.drop_nulls("day")["is_covered"].all()
        if is_shortened:
            was = was.with_columns(is_covered=pl.col("day").is_not_null() | is_unusable)

        had = self.recovered_days(old) - {old.recovered_day}
        is_doubted = pl.col("day").is_in(_doubted_days(was, now, had).implode())
        fate = pl.when("is_covered").then(pl.lit(COVERED)).when(is_doubted).then("day")
        auctions = was.select(_ID, "lacks", fate=fate.otherwise(pl.lit(KEPT)))
        # A recovered row has its auction's start, which may not be the time that its file gave it.
        reused_id = None if old.is_clicks or old.recovered_day else _reused_id(was, now)
        return VersionComparison(auctions, repeats_row, is_shortened, reused_id)

    def recovered_days(self, old: Copy) -> set[str]:
        """The days of its version of the file, if that was recovered into a copy for each day."""
        same = (copy for copy in self.copies if copy.rows and copy.files == old.files)
        return {copy.recovered_day or "" for copy in same} if old.recovered_day else set()

    def _auctions(self, copies: Sequence[Copy], is_timed: bool) -> pl.DataFrame:
        """Tabulate each auction's `time`, `day` and the hashes of its valid `ads`, in time order.

        `day` is null for an auction that cannot be placed on a day.
        """
        is_sound = pl.col("reason").is_null()
        if copies[0].is_clicks:
            is_sound &= pl.col("clicked").fill_null(True)
        batches = (
            with_all(rows, only("timestamp", "clicked"))
            .group_by(_ID.fill_null(""))
            .agg(time=pl.min("timestamp"), ads=pl.col("ad_id").hash().filter(is_sound))
            for copy in copies
            for rows in self.folder.rows(copy)
        )
        found = pl.concat(batches).group_by(_ID).agg(_TIME.min(), _ADS.explode().drop_nulls())
        if copies[0].is_clicks:
            # A click counts on its auction's day, however late it came.
            found = self._with_starts(found, {day for copy in copies for day in copy.days})
            own = _TIME if is_timed else pl.coalesce("start", "time")
            found = found.with_columns(time=own, start=pl.coalesce("start", "time"))
            is_placed = pl.col("start").is_not_null() | pl.col("is_known").fill_null(False)
        else:
            found = found.with_columns(start=_TIME)
            is_placed = _TIME.is_not_null() | _TIME.is_null().all()
        found = found.with_columns(day=day_of(self.zone, "start"), own=day_of(self.zone, "time"))
        found = found.select(
            _ID, _TIME.fill_null(_NO_TIME), _ADS, "own", day=pl.when(is_placed).then(DAY_NAME)
        )
        # Ids that are numbers then break ties in their own order.
        return found.sort(_TIME, _ID.str.len_bytes(), _ID)

    def _with_starts(self, clicks: pl.DataFrame, days: set[str]) -> pl.DataFrame:
        clicks = clicks.with_columns(auction_hashes(clicks["auction_id"]))
        none = clicks.select("auction_hash", timestamp=_TIME).clear()
        known = (
            index.join(clicks, on="auction_hash", how="semi")
            for copy in self.copies
            if not copy.is_clicks and days.intersection(copy.days)
            for index in self.folder.index(copy)
        )
        starts = pl.concat([none, *known]).group_by("auction_hash").agg(start=pl.min("timestamp"))
        return clicks.join(starts.with_columns(is_known=True), on="auction_hash", how="left")


def _is_one_day_ending_no_later(was: pl.DataFrame, now: pl.DataFrame) -> bool:
    """Whether both versions hold the same single day, and the later one ends no later.

    For clicks, the day may be that of their auctions or that of their own times.
    """
    was, now = (side.drop_nulls("day").select("day", "own", _TIME) for side in (was, now))
    both = pl.concat([was, now])
    is_one_day = 1 in (both["day"].n_unique(), both["own"].n_unique())
    return is_one_day and bool(len(was) and len(now)) and now["time"][-1] <= was["time"][-1]


def _doubted_days(was: pl.DataFrame, now: pl.DataFrame, had: set[str]) -> pl.Series:
    """The days with kept rows that the later version lacks, unless it has merely moved on.

    It has moved on if it brings later rows, and has nothing in the place of those that it lacks:
    no old row from the day before them, and no row at the time that their day began. Rows of the
    other days that the earlier version `had` are not later ones.
    """
    lacking = was.filter("lacks", ~pl.col("is_covered")).drop_nulls("day")
    fresh = now.join(was.filter(_IS_THERE), on="auction_id", how="anti")
    fresh = fresh.filter(~pl.col("day").is_in(pl.Series(sorted(had), dtype=pl.String).implode()))
    if len(lacking) and len(fresh) and fresh["time"][-1] > lacking["time"][-1]:
        begins_day = _TIME.is_in(now["time"].implode()) & pl.col("day").is_first_distinct()
        still_there = was.filter(_SHARES_AD | begins_day).select(_TIME, is_near=True)
        lacking = lacking.join_asof(still_there, on="time", tolerance="1d").filter("is_near")
    return lacking["day"].unique()


def _reused_id(was: pl.DataFrame, now: pl.DataFrame) -> str | None:
    is_first = pl.col("day").is_first_distinct() & pl.col("day").is_not_null()
    firsts = was.filter(is_first, ~pl.col("is_covered"), ~_IS_THERE, _SHARES_AD)
    return next(iter(firsts.join(now.filter(is_first), on=_ID, how="semi")["auction_id"]), None)
