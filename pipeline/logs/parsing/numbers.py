"""Numbers and flags as people write them."""

import polars as pl

from pipeline.logs.parsing.locale import AmbiguousError, FormatGuess
from pipeline.schema import Column

FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("won", "win", "winner"), 1.0),
    **dict.fromkeys(("lost", "loss", "loser"), 0.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux"), 0.0),
}
_CODES = "USD|EUR|GBP|JPY|CNY|INR|AUD|CAD|CHF|BRL|MXN|SEK|NOK|DKK|PLN|CZK|KRW|SGD|NZD|ZAR|TRY"
_CURRENCY = rf"(?:[A-Z]{{0,2}}[\p{{Sc}}--¢]|{_CODES}|kr\.?|zł|Kč)"
SIGNS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SCIENTIFIC = r"^[+-]?\d+(\.\d*)?[eE][+-]?\d+$"


def _signs_of(mark: str, other: str) -> str:
    decimals = rf"\d*[{mark}](\d\d?|\d{{4,}})|(0|\d{{4,}})?[{mark}]\d{{3}}"
    grouped = rf"\d{{1,3}}([{other}\s']\d{{3}})+[{mark}]\d+|\d{{1,3}}([{other}]\d{{3}}){{2,}}"
    return rf"^[^\d.,]*({decimals}|{grouped})[^\d.,]*$"


MARKS = {".": _signs_of(".", ","), ",": _signs_of(",", ".")}


class Numbers:
    """Reads the numbers of one file."""

    def __init__(self, mark: FormatGuess, separator: str | None) -> None:
        self.mark = mark
        self.suggests_point = separator in (None, ",")
        self.currencies: set[str] = set()

    def read(self, cells: pl.Series, column: Column) -> pl.Series:
        """Read cells as floats, with a null for each that is not a number."""
        if cells.dtype != pl.String:
            is_flag = cells.dtype == pl.Boolean and (column.kind == "flag" or column.is_count)
            if not (cells.dtype.is_numeric() or is_flag):
                raise TypeError
            return cells.cast(pl.Float64)
        numbers = cells.cast(pl.Float64 if self.mark.choice == "." else pl.Int64, strict=False)
        if numbers.null_count() == cells.null_count():
            return numbers.cast(pl.Float64)
        distinct = cells.drop_nulls().unique(maintain_order=True)
        if column.kind == "flag":
            numbers = distinct.replace("1,0", "1").cast(pl.Float64, strict=False)
        else:
            numbers = self._spelt_out(distinct, cells, column)
        if column.kind == "flag" or column.is_count:
            words = distinct.str.to_lowercase().replace_strict(FLAGS, default=None)
            numbers = words.fill_null(numbers)
        return cells.replace_strict(distinct, numbers, default=None, return_dtype=pl.Float64)

    def _spelt_out(self, distinct: pl.Series, cells: pl.Series, column: Column) -> pl.Series:
        text = distinct.str.normalize("NFKC").str.replace("−", "-", literal=True)
        if column.least < 0:  # A spreadsheet may write -2 as (2), and a ledger as 2-.
            text = text.str.replace(r"^\(([\d.,].*)\)$|^([\d.,].*)-$", "-${1}${2}")
        if column.money:
            signs = text.str.extract(rf"^-?({_CURRENCY})\s*[\d.,-]").fill_null(
                text.str.extract(rf"\d\s*({_CURRENCY})$")
            )
            self.currencies.update(signs.drop_nulls().unique().replace(SIGNS))
            text = text.str.replace(rf"^(-?){_CURRENCY}\s*|\s*{_CURRENCY}$", "${1}")
        may_be_share = column.kind == "number" and not (column.money or column.is_count)
        is_percent = text.str.ends_with("%") & (may_be_share or column.may_be_ratio)
        text = text.zip_with(~is_percent, text.str.strip_chars_end("% "))

        mark, cell = self._mark(text, distinct, cells), pl.first()
        group = "[,' \u2019]" if mark == "." else "[.' \u2019]"
        whole = rf"\d*|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
        digits = (
            pl.when(cell.str.contains(_SCIENTIFIC))
            .then(cell)
            .when(cell.str.contains(rf"^[+-]?({whole})([{mark}]\d*)?([eE][+-]?\d+)?$"))
            .then(cell.str.replace_all(group, "").str.replace(",", "."))
        )
        # Moving the point in the text is exact, where dividing by 100 is not.
        scaled = pl.when(is_percent).then(digits + "e-2").otherwise(digits)
        return text.to_frame().select(scaled.cast(pl.Float64, strict=False)).to_series()

    def _mark(self, text: pl.Series, distinct: pl.Series, cells: pl.Series) -> str:
        is_ambiguous = text.str.contains(_EITHER)
        if self.mark.choice or not is_ambiguous.any() or self.mark.settle():
            return self.mark.choice or ("," if text.str.contains(MARKS[","]).any() else ".")
        if self.suggests_point:
            is_ambiguous &= text.str.contains(",")
        if not is_ambiguous.any():
            return "."
        digits = text.filter(is_ambiguous)[0].replace(",", ".")
        raise AmbiguousError(
            cells.index_of(distinct.filter(is_ambiguous)[0]) or 0,
            f"{digits} or {digits.replace('.', '')}",
            'decimal_mark = "." or ","',
            "with no thousands separator, and not with exactly three decimals",
        )
