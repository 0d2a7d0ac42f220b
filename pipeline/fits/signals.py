"""The further columns that rules rank by, as the models of clicks and conversions read them.

A fit that knows only today's score takes that score's errors for the truth, and so marks down any
rule that disagrees with it.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np
import polars as pl

from estimators.clicks.features import log_odds
from pipeline.errors import InputError
from pipeline.fits.log.columns import LogColumns, TypedColumn
from pipeline.formatting import rounded
from pipeline.passes.batch import Batch
from pipeline.passes.result import Array, Record
from replay.arrays import Floats

_ALWAYS_READ = ("bid", "quality")
_MOSTLY_POSITIVE = 0.95
_MOST_DEVIATIONS = 5.0
_UNIT = 2.0**-24  # Means are summed in whole multiples of this, so row order cannot change them.


class Signal(Record):
    """A column, and how it is put on the scale of a click's log odds."""

    column: TypedColumn
    least: float | None
    """If it is read as a logarithm, the least value that is told from 0."""
    scale: float
    """For a logarithm, the `scale` of `log_odds`. Otherwise, the standard deviation."""
    centre: float
    is_chance: bool
    """Whether it lies from 0 to 1."""

    @classmethod
    def of(cls, column: TypedColumn, cells: Floats, click_rate: float) -> Self:
        """Choose the scale from a sample of finite cells."""
        is_chance = bool(cells.min() >= 0 and cells.max() <= 1)
        if cells.min() < 0 or np.mean(cells > 0) < _MOSTLY_POSITIVE:
            spread, centre = rounded(cells.std()), rounded(cells.mean())
            return cls(column=column, least=None, scale=spread, centre=centre, is_chance=False)
        least = rounded(np.quantile(cells[cells > 0], 0.001) / 2)
        scale = rounded(click_rate / cells.mean()) * is_chance
        centre = rounded(log_odds(np.log(np.maximum(cells, least)), scale).mean())
        return cls(column=column, least=least, scale=scale, centre=centre, is_chance=is_chance)

    def read(self, batch: Batch) -> Floats:
        """Each row's value on that scale, or NaN if it has none."""
        cells = _numbers(self.column, batch)
        if self.least is None:
            return np.clip((cells - self.centre) / self.scale, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        return log_odds(np.log(np.maximum(cells, self.least)), self.scale) - self.centre


class Signals(Record):
    each: list[Signal] = []
    usual: Array | None = None
    """(ad × signal) Each ad's mean."""

    @classmethod
    def of(cls, columns: LogColumns) -> Self:
        """Describe the signals that the config names, with a pass over the log if there are any."""
        log, settings = columns.log, columns.stored.settings
        for name in settings.clicks.signals:
            if not _is_number(columns.typed(name), log.sample):
                raise InputError(
                    f"clicks.signals: {name!r} is not a column of numbers. List a label under "
                    "clicks.features."
                )
        on_top = log.sample.clicked(log.has("position"))[log.sample.ints("position") == 1]
        click_rate = float(on_top.mean()) if len(on_top) else 0.0
        usable = _usable(settings.signals(), columns).values()
        if not (each := [Signal.of(column, cells, click_rate) for column, cells in usable]):
            return cls()
        ads, found = len(log.table), cls(each=each)

        def sums(batch: Batch) -> Floats:
            values = [signal.read(batch) for signal in each]
            terms = [(np.nan_to_num(x / _UNIT).round(), ~np.isnan(x)) for x in values]
            return np.array([[np.bincount(batch.ad, term, ads) for term in pair] for pair in terms])

        batches = log.batches(columns.stored, also=found.stored)
        total, count = sum(batches.map(sums), np.zeros((len(each), 2, ads))).swapaxes(0, 1)
        return cls(each=each, usual=np.ascontiguousarray((total / count.clip(1) * _UNIT).T))

    @property
    def stored(self) -> list[str]:
        return [signal.column.stored for signal in self.each]

    def by_ad(self, ads: int) -> Floats:
        """(ad × signal) The means of so many ads. Any past the log's own have the usual value."""
        usual = np.empty((0, 0)) if self.usual is None else self.usual
        return np.pad(usual, ((0, ads - len(usual)), (0, 0))) if ads > len(usual) else usual

    def variation(self, batch: Batch) -> Floats:
        """(row × signal) How far each row is from its ad's mean. An empty cell is at that mean."""
        if not self.each:
            return np.empty((len(batch.rows), 0))
        values = np.column_stack([signal.read(batch) for signal in self.each])
        return np.nan_to_num(values - self.by_ad(batch.ad.max(initial=0) + 1)[batch.ad])

    def lacking(self, names: Iterable[str], columns: LogColumns) -> list[str]:
        """Those of these columns that could be signals, and are not."""
        usable = _usable(names, columns)
        return [column.name for key, (column, _) in usable.items() if key not in self.stored]


def _usable(names: Iterable[str], columns: LogColumns) -> dict[str, tuple[TypedColumn, Floats]]:
    """The named columns of numbers that vary, by their stored names, each with a sample."""
    sample, usable = columns.log.sample, dict[str, tuple[TypedColumn, Floats]]()
    for column in map(columns.typed, names):
        if column.stored not in _ALWAYS_READ and _is_number(column, sample):
            cells = (cells := _numbers(column, sample))[~np.isnan(cells)]
            if len(cells) and np.ptp(cells) > 0:
                usable.setdefault(column.stored, (column, cells))
    return usable


def _is_number(column: TypedColumn, sample: Batch) -> bool:
    dtype = column.of(sample.head(1)).dtype
    return dtype.is_numeric() or dtype == pl.Boolean


def _numbers(column: TypedColumn, batch: Batch) -> Floats:
    cells = column.of(batch).cast(pl.Float64).to_numpy()
    return np.where(np.isfinite(cells), cells, np.nan)
