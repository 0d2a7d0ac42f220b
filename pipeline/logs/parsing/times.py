"""Times as systems and people write them."""

import re

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.parsing.locale import AmbiguousError, FormatGuess

_CLOCK = "%Y-%m-%d %H:%M:%S%.f"
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-][\d:]+)?$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_OVER_12 = r"(1[3-9]|2\d|3[01])"
_PARTS = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?<a>\d{1,4}|[a-z]{3,9})(?<mark>[-/. ]) ?(?<b>\d\d?|[a-z]{3,9})[-/., ] ?(?<c>\d{1,4})"
    r"(?:(?:T|,? +)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?<half>[ap]m)? ?(?<utc>z|utc|gmt)?(?<offset>[+-]\d\d(?::?\d\d)?)?(?: utc)?)?$"
)
# .NET's JSON dates, whose milliseconds are in UTC whatever zone follows them.
_DOTNET = r"^\\?/Date\((\d+)(?:[+-]\d{4})?\)\\?/$"
# With no seconds, 2026-01-31-05:00 may be a date and its zone.
_JOINED = r"^(\S{8,11})[-_:](\d\d:\d\d:\d\d)"
# Seconds since 1970, from 1990 to 2100. No two units then overlap.
_EARLIEST, _LATEST = 631_152_000, 4_102_444_800

ORDERS = {
    "dmy": rf"^\s*({_OVER_12}[-/]\d\d?[-/]|\d\d?\. ?\d\d?\. ?)\d{{4}}",
    "mdy": rf"^\s*\d\d?[-/.]{_OVER_12}[-/.]\d{{4}}",
}


class Times:
    """Reads the times of one file."""

    def __init__(
        self, order: FormatGuess, zone: str, layout: str | None = None, *, is_strict: bool = True
    ) -> None:
        """With `is_strict` and a `layout`, a cell must fit that layout or be ISO 8601."""
        self.order, self.zone, self.layout, self.is_strict = order, zone, layout, is_strict
        self.used_zone = False
        """Whether any time named no zone of its own."""

    def read(self, cells: pl.Series) -> pl.Series:
        """Times in UTC, with a null for each cell that is not one."""
        if isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone:
            times = cells.dt.convert_time_zone("UTC").dt.cast_time_unit("us")
        elif isinstance(cells.dtype, pl.Datetime | pl.Date):
            times = self._local(cells.cast(pl.Datetime("us")))
        elif cells.dtype == pl.String or (self.layout and cells.dtype.is_numeric()):
            cells = cells.cast(pl.String).str.strip_suffix(".0" * cells.dtype.is_float())
            distinct = cells.drop_nulls().unique(maintain_order=True)
            times = (
                self._laid_out(distinct, self.layout)
                if self.layout
                else self._text(distinct, cells)
            )
            times = cells.replace_strict(distinct, times, default=None, return_dtype=times.dtype)
        elif cells.dtype.is_numeric():
            times = self._number(cells)
        else:
            raise TypeError
        plausible = times.dt.epoch("d").is_between(-25_567, 84_371)  # 1900 to 2200.
        return times if plausible.all() else times.set(~plausible.fill_null(False), None)

    def _local(self, clock: pl.Series) -> pl.Series:
        self.used_zone |= clock.null_count() < len(clock)
        zoned = clock.dt.replace_time_zone(self.zone, ambiguous="earliest", non_existent="null")
        return zoned.dt.convert_time_zone("UTC")

    def _clock(self, text: pl.Series) -> pl.Series:
        times = _parsed(text, f"{_CLOCK}%#z").dt.replace_time_zone("UTC")
        return times.fill_null(self._local(_parsed(text, _CLOCK))) if times.has_nulls() else times

    def _laid_out(self, text: pl.Series, layout: str) -> pl.Series:
        times, whole = pl.Series(dtype=pl.Datetime("us", "UTC")).clear(len(text)), text
        if re.search("%-?[HIk]", layout) and "%M" not in layout:  # polars needs the minutes too.
            whole, layout = text + " 00", f"{layout} %M"
        for each in _in_polars_terms(layout):
            try:
                parsed = _parsed(whole, each)
            except pl.exceptions.PolarsError as error:
                raise InputError(
                    f"input.time_format cannot be used: {str(error).splitlines()[0]}"
                ) from error
            is_zoned = re.search(r"%[:#]?[zs]", each)
            times = times.fill_null(
                parsed.dt.replace_time_zone("UTC") if is_zoned else self._local(parsed)
            )
        others = text.set(times.is_not_null() | (~text.str.contains(_ISO) & self.is_strict), None)
        return times.fill_null(self._text(others, others)) if others.count() else times

    def _text(self, text: pl.Series, cells: pl.Series) -> pl.Series:
        if text.str.contains(_ISO).all():
            return self._clock(text.str.replace("T", " ", literal=True))
        text = text.str.replace(_DOTNET, "$1")
        numbers = self._number(text.cast(pl.Int64, strict=False)).fill_null(
            self._number(text.str.replace(",", ".").cast(pl.Float64, strict=False))
        )
        return numbers.fill_null(self._clock(self._as_iso(text, cells)))

    def _number(self, numbers: pl.Series) -> pl.Series:
        """Read numbers as Unix times, in the unit that their size shows, or as in 20260131."""
        cell, micros = pl.first(), []
        for per_second in (1, 10**3, 10**6, 10**9):
            if numbers.dtype.is_float():
                count = (cell * (1e6 / per_second)).round().cast(pl.Int64, strict=False)
            else:
                whole = cell.cast(pl.Int64, strict=False)
                count = whole * (10**6 // per_second) if per_second <= 10**6 else whole // 1000
            seconds = cell.cast(pl.Float64) / per_second
            micros.append(pl.when(seconds.is_between(_EARLIEST, _LATEST)).then(count))
        times = numbers.to_frame().select(pl.coalesce(micros)).to_series()
        times = times.cast(pl.Datetime("us", "UTC"))
        # As seconds, 2026013109 would be in 2034.
        is_hour = numbers.cast(pl.Float64).is_between(2.0e9, 2.04e9).fill_null(False)
        if not times.has_nulls() and not is_hour.any():
            return times
        digits = numbers.cast(pl.Int64, strict=False).cast(pl.String)
        sizes = [8, 10, 12, 14, *[17] * numbers.dtype.is_integer()]
        digits = digits.set(~digits.str.len_bytes().is_in(sizes).fill_null(False), None)
        written = self._local(_parsed(digits.str.pad_end(17, "0"), "%Y%m%d%H%M%S%3f"))
        if written.filter(is_hour).has_nulls():
            return times.fill_null(written)
        return written.zip_with(is_hour, times.fill_null(written))

    def _as_iso(self, text: pl.Series, cells: pl.Series) -> pl.Series:
        spaced = text.str.normalize("NFKC").str.replace(_JOINED, "$1 $2")
        parts = spaced.str.extract_groups(_PARTS).struct.unnest()
        a, b, c = (pl.col(name).cast(pl.Int32, strict=False) for name in "abc")
        named_a, named_b = (
            pl.col(name)
            .str.to_lowercase()
            .str.head(3)
            .replace_strict(_MONTHS, range(1, 13), default=None)
            for name in "ab"
        )
        year_first, year_last = (pl.col(name).str.contains(r"^\d{4}$") for name in "ac")
        is_open = a.is_not_null() & b.is_not_null() & ~year_first
        order = self._order(
            parts.select(is_open & (a != b) | is_open & ~year_last), parts, text, cells
        )
        is_ymd = year_first | (is_open & ~year_last & pl.lit(order == "ymd"))
        is_mdy = named_a.is_not_null() | (is_open & pl.lit(order == "mdy"))
        year = pl.when(is_ymd).then(a).when(~is_open | pl.lit(order != "ymd")).then(c)
        hour, half = pl.col("hour").cast(pl.Int32).fill_null(0), pl.col("half").str.to_lowercase()
        return parts.select(
            pl.format(
                "{}-{}-{} {}:{}:{}{}",
                pl.when(year < 100).then(year + 2000).otherwise(year),
                pl.when(is_mdy).then(pl.coalesce(named_a, a)).otherwise(pl.coalesce(named_b, b)),
                pl.when(is_ymd).then(c).when(is_mdy).then(b).otherwise(a),
                pl.when(half.is_null())
                .then(hour)
                .when(hour <= 12)
                .then(hour % 12 + 12 * (half == "pm")),
                pl.col("minute").fill_null("00"),
                pl.col("second").fill_null("00").str.replace(",", "."),
                pl.coalesce(
                    "offset", pl.when(pl.col("utc").is_not_null()).then(pl.lit("Z")), pl.lit("")
                ),
            )
        ).to_series()

    def _order(
        self, is_open: pl.DataFrame, parts: pl.DataFrame, text: pl.Series, cells: pl.Series
    ) -> str | None:
        is_ambiguous = is_open.to_series().fill_null(False)
        if self.order.choice or not is_ambiguous.any():
            return self.order.choice
        self.order.observe([cells])
        if not self.order.settle():
            has_year = len(parts.filter(is_ambiguous)["c"][0]) == 4
            raise AmbiguousError(
                cells.index_of(text.filter(is_ambiguous)[0]) or 0,
                "day first or month first" if has_year else "day, month or year first",
                'date_order = "dmy" or "mdy"' if has_year else 'date_order = "dmy", "mdy" or "ymd"',
                "as in 2026-01-31",
            )
        return self.order.choice


def _in_polars_terms(layout: str) -> list[str]:
    """Translate a Python time format to the polars formats that together accept the same text.

    In Python `%f` is a fraction of any length, and `%z` takes Z and 05:30.
    """
    layout = layout.replace(".%f", "%.f").replace("%z", "%#z")
    return list(dict.fromkeys(layout.replace("%f", f"%{digits}f") for digits in (3, 6, 9)))


def _parsed(text: pl.Series, layout: str) -> pl.Series:
    return text.str.to_datetime(layout, time_unit="us", strict=False, cache=False)
