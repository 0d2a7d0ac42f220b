"""Empty cells, text and ids, in whatever type a writer gave them."""

from collections.abc import Collection, Sequence

import polars as pl

from pipeline.config.bid_units import bid_unit_named
from pipeline.schema import Column

NULL_WORDS = ["na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "(null)", "none", "nil"]
_EMPTY = ["", *NULL_WORDS, "\\n", "-", "--", "–", "—"]
_PADDING = " \t\n\r\0\xa0\u2007\u202f\u3000\ufeff"
_ROUNDED_ID = r"^\d([.,]\d+)?E\+\d\d$|^\d\.\d+e\+\d\d$"
_WHOLE = r"^-?(0|[1-9]\d*)"
_ZERO_FRACTION = r"\.0+$"


def tidy(cells: pl.Series, column: Column, null_values: Collection[str] = ()) -> pl.Series:
    """Make every way of saying "nothing" a null. An id spelt `NA` stays an id."""
    if column.kind != "text" and cells.dtype in (pl.Float32, pl.Float16):
        # Through text, or a bid of 0.7 would fall just under a reserve of 0.7.
        cells = cells.cast(pl.String).cast(pl.Float64)
    if cells.dtype == pl.Binary:
        cells = _from_bytes(cells)
    if cells.dtype == pl.Null:
        cells = cells.cast(pl.String)
    if cells.dtype != pl.String:
        if null_values and cells.dtype.is_numeric():
            spelt = cells.cast(pl.String).str.strip_suffix(".0")
            cells = cells.set(spelt.is_in(list(null_values)).fill_null(False), None)
        return cells.fill_nan(None) if cells.dtype.is_float() else cells
    cells, empty = cells.str.strip_chars(_PADDING), ["", "\\N", *null_values]
    if not is_free_text(column):
        words = cells.filter(cells.str.len_bytes() <= 6).drop_nulls().unique()
        empty += words.filter(words.str.to_lowercase().is_in(_EMPTY)).to_list()
    is_empty = cells.is_in(empty)
    return cells.set(is_empty.fill_null(False), None) if is_empty.any() else cells


def is_free_text(column: Column) -> bool:
    return column.kind == "text" and not column.is_bid_unit


def as_text(cells: pl.Series, *, is_id: bool) -> pl.Series:
    """Convert cells to text, or raise `TypeError`. An id that has lost digits becomes null."""
    if cells.dtype.is_float():
        # Past the mantissa, neighbouring ids have already run together.
        limit, cell = 2**53 if cells.dtype == pl.Float64 else 2**24, pl.first()
        exact = pl.when((cell == cell.floor()) & (cell.abs() < limit))
        whole = exact.then(cell.cast(pl.Int64, strict=False)).cast(pl.String)
        spelt = whole if is_id else whole.fill_null(cell.cast(pl.String))
        return cells.to_frame().select(spelt).to_series()
    if cells.dtype.is_integer() or (
        not is_id and cells.dtype in (pl.Boolean, pl.Date, pl.Datetime, pl.Time)
    ):
        return cells.cast(pl.String)
    if cells.dtype != pl.String:
        raise TypeError
    if cells.str.len_bytes().sum() != cells.str.len_chars().sum():
        # Normalise accents and spaces, or a keyword saved on a Mac or pasted from a page would be
        # two.
        cells = cells.str.normalize("NFC").str.replace_all("\xa0", " ", literal=True)
    if is_id and cells.str.contains("+", literal=True).any():
        return cells.set(cells.str.contains(_ROUNDED_ID).fill_null(False), None)
    return cells


def has_float_ids(cells: pl.Series) -> bool:
    """Whether some are spelt `104.0`, as pandas writes a column of whole numbers that has gaps."""
    return cells.dtype == pl.String and bool(cells.str.contains(_WHOLE + _ZERO_FRACTION).any())


def are_whole_numbers(cells: pl.Series) -> bool:
    """Whether every cell is a whole number. If not, `1.0` may be a name like `1.1` or `1.10`."""
    return cells.dtype != pl.String or bool(cells.str.contains(rf"{_WHOLE}(\.0+)?$").all())


def without_zero_fractions(cells: pl.Series) -> pl.Series:
    """Strip the `.0` from ids. An id too long for a float to hold exactly becomes null."""
    whole = cells.str.replace(_ZERO_FRACTION, "")
    is_rounded = cells.str.ends_with(".0") & (whole.cast(pl.Float64).abs() >= 2**53)
    return whole.set(is_rounded.fill_null(False), None)


def joined(parts: Sequence[pl.Series], *, needs_all: bool) -> pl.Series:
    """One id from several columns. Different parts never give the same id."""
    cells = pl.DataFrame({str(number): part for number, part in enumerate(parts)})
    escaped = pl.all().str.replace_many(["\\", "|"], ["\\\\", "\\|"])
    whole = pl.concat_str(escaped if needs_all else escaped.fill_null(""), separator="|")
    return cells.select(pl.when(pl.any_horizontal(pl.all().is_not_null())).then(whole)).to_series()


def as_bid_units(cells: pl.Series) -> pl.Series:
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
