"""The sums that the fits need from a shard, all of which add across shards.

A shard's rows have `ad`, `day`, `placement`, `in_selection`, `weight`, `clicked`, `rate`,
`converted`, `value`, and the `hour` since the epoch, which is 0 where no time is needed.
"""

import polars as pl

from estimators.conversions.delay import Arrivals
from estimators.conversions.model import SIGNALS, Predictions, moments
from estimators.conversions.regression import Moments
from estimators.grouping import sum_by
from replay.arrays import Ints

COUNT_KEYS = ("day", "placement", "in_selection")
MEAN_KEYS = ("ad", "in_selection")
HOUR_KEYS = ("hour", "in_selection")
CLICK_KEYS = ("part", "ad", "placement", "kind", "band")
PARTS = {
    "all": pl.lit(True),
    "selection": pl.col("in_selection"),
    "holdout": ~pl.col("in_selection"),
}
"""Which rows or sums each fit is made from."""

_BAND = 0.5  # The width of a band of log rates. Each cell keeps its own mean, so it can be wide.
_BANDED_SIGNALS = 32

_WEIGHT, _CLICKED, _RATE, _VALUE = map(pl.col, ("weight", "clicked", "rate", "value"))
_CONVERTED = pl.col("converted").fill_null(0.0)


def counts(rows: pl.DataFrame) -> pl.DataFrame:
    """Count the rows of each sort that decides how the log is treated."""
    converts, has_value = _CONVERTED > 0, _VALUE > 0
    sorts = {
        "rows": _WEIGHT.is_not_null(),
        "clicks": _CLICKED,
        "filled_clicks": _CLICKED & pl.col("converted").is_not_null(),
        "converting_clicks": _CLICKED & converts,
        "converting_rows": converts,
        "rates": _RATE > 0,
        "zero_rates": _RATE == 0,
        "converting_zero_rates": _CLICKED & converts & (_RATE == 0),
        "missing_values": _VALUE.is_null(),
        "values": has_value,
        "clicked_values": has_value & _CLICKED,
        "converting_values": has_value & converts,
    }
    terms = {name: is_so.fill_null(False).cast(pl.Int64) for name, is_so in sorts.items()}
    terms["observed"] = _WEIGHT * _CLICKED * _CONVERTED
    terms["predicted"] = _WEIGHT * _CLICKED * _RATE.fill_null(0.0)
    return sum_by(rows.select(*COUNT_KEYS, **terms), *COUNT_KEYS)


def means(rows: pl.DataFrame, column: str, times: pl.Expr) -> pl.DataFrame:
    """Sum a column by ad, with each row that fills it counted so many `times`."""
    rows = rows.filter(pl.col(column).is_not_null(), times > 0)
    return _moments(rows, MEAN_KEYS, pl.col(column) * times, times)


def by_age(hours: pl.DataFrame, last_hour: int) -> tuple[Ints, Moments]:
    """Turn the sums of `hours` into sums for each age, the youngest first."""
    sums = sum_by(hours.select(*Moments._fields, age=last_hour - pl.col("hour")), "age").sort("age")
    return sums["age"].to_numpy(), moments(sums)


def hours(rows: pl.DataFrame, predictions: Predictions) -> pl.DataFrame:
    """Sum clicks' conversions and their prediction, by hour."""
    rows, converts = _predicted(rows, predictions), (_CONVERTED > 0).cast(pl.Int64)
    return _moments(rows, HOUR_KEYS, _CONVERTED, _RATE, conversions=converts)


def clicks(
    rows: pl.DataFrame, predictions: Predictions, arrivals: dict[str, Arrivals], last_hour: int
) -> pl.DataFrame:
    """Sum clicks into cells, for each part under that part's own `arrivals`."""
    rows = _predicted(rows, predictions)
    signals, band = rows.select(SIGNALS).columns, (_RATE.log() / _BAND).floor().cast(pl.Int64)
    for name in signals[:_BANDED_SIGNALS]:  # Each splits a cell in two.
        band = 2 * band + (pl.col(name) > 0)
    rows = rows.with_columns(band=band)
    age = last_hour - rows["hour"].to_numpy()
    arrived, eventual = pl.col("arrived"), _WEIGHT * _RATE
    return pl.concat(
        _moments(
            rows.with_columns(arrived=pl.Series(part_arrivals.at(age)), part=pl.lit(part)).filter(
                PARTS[part]
            ),
            CLICK_KEYS,
            _CONVERTED * (arrived > 0),
            _RATE * arrived,
            eventual=eventual,
            log_rate=eventual * _RATE.log(),
            **{name: eventual * pl.col(name) for name in signals},
        )
        for part, part_arrivals in arrivals.items()
    )


def _predicted(rows: pl.DataFrame, predictions: Predictions) -> pl.DataFrame:
    """The clicks that may convert, with their `rate` filled in and its `kind`."""
    rows = rows.filter(_CLICKED)
    rate, kind = predictions.of(rows["rate"].to_numpy(), rows["ad"].to_numpy())
    return rows.with_columns(rate=pl.Series(rate), kind=pl.Series(kind)).filter(_RATE > 0)


def _moments(
    rows: pl.DataFrame, keys: tuple[str, ...], y: pl.Expr, x: pl.Expr, **more: pl.Expr
) -> pl.DataFrame:
    y, x = _WEIGHT * y, _WEIGHT * x
    return sum_by(rows.select(*keys, y=y, x=x, yy=y * y, xy=x * y, xx=x * x, **more), *keys)
