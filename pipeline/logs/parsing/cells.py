"""Turn the cells of one file into typed values, with a reason for each that is bad."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from pipeline.config.bid_units import bid_unit_named
from pipeline.config.input import PER_WHOLE, Input, money_unit
from pipeline.errors import InputError
from pipeline.logs.parsing.locale import AmbiguousError, FormatGuess
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.numbers import MARKS, Numbers
from pipeline.logs.parsing.times import ORDERS, Times
from pipeline.logs.strings import is_plain
from pipeline.schema import LATER_COLUMNS, MAX_FIELD_CHARS, Column

_EMPTY = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "(null)", "none", "nil", "\\n"]
_DASHES = ["-", "--", "–", "—"]
_PADDING = " \t\n\r\0\xa0\u2007\u202f\u3000\ufeff"
_ROUNDED_ID = r"^\d([.,]\d+)?E\+\d\d$|^\d\.\d+e\+\d\d$"


class Parser:
    """Parses one file's cells, and remembers its decimal mark and its order of dates."""

    def __init__(self, file: LogFile, given: Input) -> None:
        self.file, self.given = file, given
        self.columns = {name: file.kind.columns[name] for name in file.columns}
        mark = FormatGuess(MARKS, partial(self._read_ahead, "number"), given.decimal_mark)
        order = FormatGuess(ORDERS, partial(self._read_ahead, "time"), given.date_order)
        self.numbers = Numbers(mark, file.table.separator)
        self.times = Times(order, given.time_zone)

    def parse(self, raw: pl.DataFrame) -> pl.DataFrame:
        """The typed columns, each `row`, and the `reason` why it is bad, if it is."""
        self.numbers.mark.observe(self._of_kind(raw, "number"))
        reasons = pl.repeat(None, len(raw), dtype=pl.String, eager=True)
        columns, is_blank = [], pl.repeat(True, len(raw), eager=True)
        for name, column in self.columns.items():
            cells = parsed = raw[name]
            is_text = _is_free_text(column) and cells.dtype == pl.String
            if not (is_text and is_plain(cells, MAX_FIELD_CHARS)):
                cells = tidy(cells, column)
                parsed = self.convert(name, cells, raw["row"])
            if parsed.null_count() > cells.null_count() and name not in self.file.kind.incidental:
                bad = (parsed.is_null() & cells.is_not_null()).arg_true()
                why = reasons.clear(len(raw)).scatter(bad, self._why(name, cells.gather(bad)))
                reasons = reasons.fill_null(why)
            if self.file.columns[name] in self.file.table.header:
                is_blank &= cells.is_null()
            columns.append(parsed.alias(name))
        batch = pl.DataFrame([*columns, raw["row"], reasons.alias("reason")])
        return batch.filter(~is_blank) if is_blank.any() else batch

    def _of_kind(self, raw: pl.DataFrame, kind: str) -> list[pl.Series]:
        return [raw[name] for name, column in self.columns.items() if column.kind == kind]

    def _read_ahead(self, kind: str) -> Iterator[list[pl.Series]]:
        return (self._of_kind(raw, kind) for raw in self.file.batches())

    def convert(self, name: str, cells: pl.Series, rows: pl.Series) -> pl.Series:
        """Typed values, with a null for each cell that is not allowed."""
        file, column = self.file, self.columns[name]
        if cells.null_count() == len(cells):
            return pl.Series(dtype=column.dtype).clear(len(cells))
        try:
            if cells.dtype == pl.String:
                self._require_short(name, cells, rows)
            if column.is_bid_unit:
                return _bid_units(_text(cells, is_id=False))
            if column.kind == "text":
                return _text(cells, is_id=name.endswith("_id"))
            if column.kind == "time":
                return self.times.read(cells)
            return self._in_range(name, self.numbers.read(cells, column))
        except (TypeError, AmbiguousError) as error:
            if name in file.kind.incidental:
                return pl.Series(dtype=column.dtype).clear(len(cells))
            if isinstance(error, TypeError):
                raise InputError(
                    f"{file.name}: {file.label(name)} has type {cells.dtype}. Export it as "
                    f"{column.allowed}.{self._way_to_ignore(name)}"
                ) from error
            remedy = (
                f"Set {error.setting} under [input]"
                if file.kind.configured
                else f"Write it {error.clear_form}"
            )
            raise InputError(
                f"{file.where(rows[error.index])}: {file.label(name)} is {cells[error.index]!r}, "
                f"which may be {error.readings}. {remedy}."
            ) from None

    def _require_short(self, name: str, cells: pl.Series, rows: pl.Series) -> None:
        if (cells.str.len_bytes() > MAX_FIELD_CHARS).any() and len(
            long := rows.filter(cells.str.len_chars() > MAX_FIELD_CHARS)
        ):
            raise InputError(
                f"{self.file.where(long[0])}: {self.file.label(name)} has over "
                f"{MAX_FIELD_CHARS:,} characters, which is the limit. Shorten it."
            )

    def _in_range(self, name: str, numbers: pl.Series) -> pl.Series:
        column, number = self.columns[name], pl.first()
        if (per_whole := PER_WHOLE[money_unit(self.given.units, name)]) > 1:
            # Polars multiplies by the reciprocal, and 70 cents would then not be 0.7.
            numbers = pl.Series(numbers.to_numpy() / per_whole, nan_to_null=True)
        if name == "position":
            # 0 is kept for now, as the sign of a log that counts from 0 without saying so.
            shifted = number + (self.given.first_position == 0)
            number = pl.when(number < 0).then(number).otherwise(shifted)
        allowed = number.is_between(-1 if name == "position" else column.least, column.most)
        if column.kind != "number":
            allowed &= number == number.floor()
        return (
            numbers.to_frame().select(pl.when(allowed).then(number).cast(column.dtype)).to_series()
        )

    def _why(self, name: str, cells: pl.Series) -> pl.Series:
        column, cell = self.columns[name], pl.first().cast(pl.String)
        rule = pl.lit(f". It must be {column.allowed}.")
        if _is_free_text(column):
            rule = pl.lit(", a number that may have lost digits. Export the column as text.")
        elif self.file.kind.configured and column.kind in ("number", "time"):
            setting, sign = {
                "number": ("decimal_mark", r"^\W*\d[\d\s]*[.,][\d.,]+\W*$"),
                "time": ("date_order and time_zone", r"^\d+[-/.]\d"),
            }[column.kind]
            hint = pl.when(cell.str.contains(sign) & ~cell.str.starts_with("-"))
            rule += hint.then(pl.lit(f" Check {setting} under [input].")).otherwise(pl.lit(""))
        rule += pl.lit(self._way_to_ignore(name))
        is_negative = cell.str.contains(r"^-\.?\d") & (column.least >= 0)
        negative = pl.when(is_negative).then(pl.lit(", which is negative"))
        shown = cell.str.head(60).str.replace_all(r"\p{Cc}", "\ufffd")
        start = pl.lit(f"{self.file.label(name)} is '")
        why = pl.concat_str(start, shown, pl.lit("'"), negative, rule, ignore_nulls=True)
        return cells.to_frame().select(why).to_series()

    def _way_to_ignore(self, name: str) -> str:
        """A log may have a column of its own under the name of a later one."""
        if name in LATER_COLUMNS and self.file.kind.configured:
            return f' To ignore the column, set {name} = "" under [columns].'
        return ""


def tidy(cells: pl.Series, column: Column) -> pl.Series:
    """Make every way of saying "nothing" a null. An id spelt `NA` stays an id."""
    if column.kind != "text" and cells.dtype in (pl.Float32, pl.Float16, pl.Decimal):
        # Through text, or a bid of 0.7 would fall just under a reserve of 0.7.
        cells = cells.cast(pl.String).cast(pl.Float64)
    if cells.dtype == pl.Binary:
        cells = _from_bytes(cells)
    if isinstance(cells.dtype, pl.Categorical | pl.Enum | pl.Null | pl.Decimal):
        cells = cells.cast(pl.String)
    if cells.dtype != pl.String:
        return cells.fill_nan(None) if cells.dtype.is_float() else cells
    cells = cells.str.strip_chars(_PADDING)
    is_empty = cells == ""
    if not _is_free_text(column):
        words = cells.filter(cells.str.len_bytes() <= 6).drop_nulls().unique()
        is_empty = cells.is_in(
            words.filter(words.str.to_lowercase().is_in(_EMPTY + _DASHES)).implode()
        )
    return cells.set(is_empty.fill_null(False), None) if is_empty.any() else cells


def _is_free_text(column: Column) -> bool:
    return column.kind == "text" and not column.is_bid_unit


def _bid_units(cells: pl.Series) -> pl.Series:
    distinct = cells.drop_nulls().unique()
    units = pl.Series(map(bid_unit_named, distinct), dtype=pl.String)
    return cells.replace_strict(distinct, units, default=None, return_dtype=pl.String)


def _from_bytes(cells: pl.Series) -> pl.Series:
    """Text that a writer did not mark as such. Ids that are raw bytes are spelt in hex."""
    distinct = cells.drop_nulls().unique()
    texts = []
    for raw in distinct:
        try:
            texts.append(raw.decode())
        except UnicodeDecodeError:
            texts.append(raw.hex())
    return cells.replace_strict(distinct, texts, default=None, return_dtype=pl.String)


def _text(cells: pl.Series, *, is_id: bool) -> pl.Series:
    if cells.dtype.is_float():
        # Past the mantissa, neighbouring ids have already run together.
        limit, cell = 2**53 if cells.dtype == pl.Float64 else 2**24, pl.first()
        exact = pl.when((cell == cell.floor()) & (cell.abs() < limit))
        whole = exact.then(cell.cast(pl.Int64, strict=False)).cast(pl.String)
        spelt = whole if is_id else whole.fill_null(cell.cast(pl.String))
        return cells.to_frame().select(spelt).to_series()
    if cells.dtype.is_integer() or (not is_id and cells.dtype in (pl.Boolean, pl.Date)):
        return cells.cast(pl.String)
    if cells.dtype != pl.String:
        raise TypeError
    if cells.str.len_bytes().sum() != cells.str.len_chars().sum():
        # Or one keyword, saved on a Mac or pasted from a page, would be two.
        cells = cells.str.normalize("NFC").str.replace_all("\xa0", " ", literal=True)
    if is_id and cells.str.contains("+", literal=True).any():
        return cells.set(cells.str.contains(_ROUNDED_ID).fill_null(False), None)
    return cells
