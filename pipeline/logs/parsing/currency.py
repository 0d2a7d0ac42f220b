"""Money in several currencies: converted at the config's rates, or refused."""

import polars as pl

from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.numbers import SIGNS
from pipeline.schema import MONEY

COLUMNS = ("currency", "reserve_currency")
_FAR_APART = 100


def currencies_in(rows: pl.DataFrame) -> set[str]:
    """The currencies that the rows name, each as its sign where it has one, such as $ for USD."""
    named = (_codes(rows[name].drop_nulls().unique()) for name in COLUMNS if name in rows)
    return {SIGNS.get(code, code) for codes in named for code in codes}


def converted(rows: pl.DataFrame, file: LogFile, given: Input) -> pl.DataFrame:
    """Convert the rows' money to the study's currency. A row with money but no currency is bad."""
    codes, money = _codes(rows["currency"]), [name for name in MONEY if name in rows]
    rate = _rates(rows, "currency", file, given)
    rates = dict.fromkeys(money, rate)
    if "reserve_currency" in rows:
        # OpenRTB's default floor currency is USD.
        if file.columns["reserve_currency"].lower().endswith("bidfloorcur"):
            has_floor = pl.col("reserve_price").is_not_null() if "reserve_price" in rows else False
            usual = pl.when(has_floor).then(pl.lit("USD"))
            rows = rows.with_columns(pl.col("reserve_currency").fill_null(usual))
        rates["reserve_price"] = _rates(rows, "reserve_currency", file, given).fill_null(rate)
    elif file.columns.get("reserve_price", "").lower().endswith("bidfloor") and (rate != 1).any():
        file.table.note(
            "its floors were read in the currency of the bids, though OpenRTB's are in "
            "bidfloorcur, or else in USD. If so, name a reserve_currency, which input.reshape can "
            "add.",
            "floor-currency",
        )
    if "bid" in rows:
        _require_right_way_up(pl.DataFrame({"code": codes, "bid": rows["bid"], "rate": rate}))
    has_money = pl.any_horizontal(False, *(pl.col(name) > 0 for name in money))
    why = f"{file.label('currency')} is empty. Fill it on every row that has money."
    return rows.with_columns(
        *(pl.col(name) * rates[name].fill_null(1.0) for name in money),
        pl.col("reason").fill_null(pl.when(has_money & rate.is_null()).then(pl.lit(why))),
    )


def _rates(rows: pl.DataFrame, name: str, file: LogFile, given: Input) -> pl.Series:
    rates, codes = given.exchange_rates, _codes(rows[name])
    rates = {SIGNS.get(code, code): rate for code, rate in rates.items()} | rates
    rate = codes.replace_strict(rates, default=None, return_dtype=pl.Float64)
    if len(unknown := (rate.is_null() & codes.is_not_null()).arg_true()):
        raise InputError(
            f"{file.where(rows['row'][unknown[0]])}: {file.label(name)} is "
            f"{codes[unknown[0]][:60]!r}. Add its rate to exchange_rates under [input]."
        )
    return rate


def _codes(cells: pl.Series) -> pl.Series:
    return cells.str.to_uppercase()


def _require_right_way_up(rows: pl.DataFrame) -> None:
    """Refuse an inverted exchange rate, such as `JPY = 150`, which drives bids further apart."""
    usual = rows.drop_nulls().filter(pl.col("bid") > 0).group_by("code").median()
    usual = usual.with_columns(worth=pl.col("bid") * pl.col("rate")).sort("worth", "code")
    if len(usual) < 2:
        return
    low, high = usual.row(0, named=True), usual.row(-1, named=True)
    apart, rates = high["worth"] / low["worth"], high["rate"] / low["rate"]
    if apart > _FAR_APART and rates > 1 and high["bid"] / low["bid"] > rates**0.5:
        raise InputError(
            f"At these exchange_rates, bids in {high['code']} are {apart:,.0f} times those in "
            f"{low['code']}. Each rate is what one unit is worth in the study's currency, as in "
            "{ USD = 1, JPY = 0.0067 }. Check that none is upside down."
        )
