"""The stored columns that policies and slices may name, and SQL expressions over them."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from estimators.shards import Shards
from pipeline.config.formulas import EXPRESSION_KEYS, OR_PARAMETER
from pipeline.errors import InputError, suggest
from pipeline.fits.log.stored import LogSummary
from pipeline.passes.batch import Batch
from pipeline.passes.stored_log import StoredLog
from pipeline.schema import extra, their_name
from pipeline.sql.engine import SqlError
from pipeline.sql.expression import evaluated, names_in
from pipeline.store.store import read_shard
from replay.arrays import Floats
from replay.units import per_click

Kind = Literal["as stored", "whole", "flag"]
"""How a stored column is read. Whole numbers and flags that were kept are read from their text."""

_WHOLE, _FLAG = r"^(0|-?[1-9]\d{0,17})$", r"^(?i:true|false)$"
_CODE = r"^(0\d+|\d{19,})$"  # As a number, such an id would lose its zeros or its last digits.
_NO_NUMBER = r"^(?i:[+-]?(nan|inf|infinity))$"


class TypedColumn(NamedTuple):
    name: str
    """What the expression calls it."""
    stored: str
    kind: Kind = "as stored"

    def of(self, batch: Batch) -> pl.Series:
        cells = batch.rows[self.stored]
        if self.kind == "whole":
            cells = cells.cast(pl.Int64)
        elif self.kind == "flag":
            cells = cells.str.to_lowercase() == "true"
        elif self.stored == "bid" and "unit" in batch.rows:
            rates = batch.floats("quality", 1.0), batch.floats("conversion_rate", 0.0)
            cells = cells * pl.Series(per_click(batch.ints("unit"), *rates))
        return cells.alias(self.name)


@dataclass(frozen=True)
class RowExpression:
    """SQL that gives a value for each row of a batch, which must hold the stored `columns`."""

    key: str
    text: str
    columns: tuple[TypedColumn, ...]
    zone: str

    def of(
        self, batch: Batch, parameters: Mapping[str, Floats] | None = None, *, lenient: bool = False
    ) -> pl.Series:
        """If it is `lenient`, a row with no value, as for the logarithm of 0, is null."""
        cells = [column.of(batch) for column in self.columns]
        cells += [pl.Series(name, values) for name, values in (parameters or {}).items()]
        with _explained(self.key, self.text):
            text = f"TRY({self.text}\n)" if lenient else self.text
            return evaluated(text, cells, len(batch.rows), self.zone)

    def error(self, why: str) -> InputError:
        return InputError(f"{self.key} = {self.text!r} cannot be used: {why}.")


@dataclass(frozen=True)
class LogColumns:
    """Finds columns by the log's names or by ours, and works out the types of kept ones."""

    stored: StoredLog
    log: LogSummary
    _types: dict[str, tuple[str, Kind]] = field(default_factory=dict)

    @cached_property
    def names(self) -> dict[str, str]:
        """Map each column name to its stored name, except `weight`, which sampling changes."""
        ours = {name: name for name in self.log.columns if name != "weight"}
        theirs = {self.log.source.reading.get(name, name): name for name in ours}
        return theirs | {name: extra(name) for name in self.log.kept} | ours

    def find(self, name: str) -> str:
        """The column's stored name. If there is none, the error says how to get it."""
        names = {known.lower(): stored for known, stored in self.names.items()} | self.names
        if (stored := names.get(name, names.get(name.lower()))) is None:
            raise InputError(self._why_missing(name))
        return stored

    def typed(self, name: str) -> TypedColumn:
        return TypedColumn(name, *self._typed(self.find(name)))

    def require_kept(self, name: str) -> None:
        if name not in self.log.kept:
            raise InputError(self._why_missing(name))

    def expression(self, key: str, text: str, parameters: Collection[str] = ()) -> RowExpression:
        """Check the expression that a config's `key` holds, and find its columns."""
        with _explained(key, text):
            named = names_in(text) - {name.lower() for name in parameters}
        of_log = {name.lower() for name in (*self.names, *self.log.source.ignored_columns)}
        if clash := next((name for name in parameters if name.lower() in of_log), None):
            raise InputError(f"The parameter {clash!r} has the name of a column. Rename it.")
        known = {name.lower(): name for name in self.names if name.lower() in named}
        columns = (TypedColumn(name, *self._typed(self.names[name])) for name in known.values())
        expression = RowExpression(key, text, tuple(columns), self.stored.settings.input.time_zone)
        try:
            one = self.log.sample.head(1)
            ones = dict.fromkeys(parameters, np.ones(len(one.rows)))
            expression.of(one, ones, lenient=key in EXPRESSION_KEYS)
        except InputError as error:
            # DuckDB decides what is a column, as a name may also be a lambda's parameter.
            if unknown := [
                name for name in named - known.keys() if f'"{name}"' in str(error).lower()
            ]:
                hint = f" {OR_PARAMETER}" * (key in EXPRESSION_KEYS)
                raise InputError(f"{key}: {self._why_missing(min(unknown))}{hint}") from error
            raise
        return expression

    def _typed(self, stored: str) -> tuple[str, Kind]:
        if (name := their_name(stored)) is None:
            return stored, "as stored"
        if name not in self._types:
            self._types[name] = self._type_of_kept(name)
        return self._types[name]

    def _type_of_kept(self, name: str) -> tuple[str, Kind]:
        """Choose the first type that fits every cell of a kept column, so none becomes null."""
        text, number, time = (extra(name, form) for form in ("extra", "number", "time"))
        if name in self.log.source.text_columns:
            return text, "as stored"
        cells = pl.col(text).cast(pl.String)
        suits: dict[tuple[str, Kind], pl.Expr] = {
            (text, "whole"): cells.str.contains(_WHOLE),
            (text, "flag"): cells.str.contains(_FLAG),
            (number, "as stored"): (pl.col(number).is_not_null() & ~cells.str.contains(_CODE))
            | cells.str.contains(_NO_NUMBER),
        }
        sample = self.log.sample_rows
        both = (
            sample.select(text, number).drop_nulls()
            if {text, number} <= {*sample.columns}
            else None
        )
        if both is not None and both[text].n_unique() > both[number].n_unique():
            del suits[number, "as stored"]  # As numbers, versions 1.1 and 1.10 would be one.
        if time in sample:
            suits[time, "as stored"] = pl.col(time).is_not_null()
        checks = [(test | cells.is_null()).all().alias(str(key)) for key, test in suits.items()]
        load = partial(read_shard, columns=list({stored: None for stored, _ in suits}))
        shards = Shards(self.stored.shards(), load, self.stored.mapper)
        holds = pl.concat(shards.map(lambda rows: rows.select(checks))).select(pl.all().all())
        return next((key for key in suits if holds[str(key)].item()), (text, "as stored"))

    def _why_missing(self, name: str) -> str:
        if kept := [known for known in self.log.kept if known.lower() == name.lower()]:
            return f"The stored log has no column {name!r}. {suggest(kept[0], kept)}"
        if days := [day.day for day in self.stored.days if extra(name) in day.source.extras]:
            return (
                f"The column {name!r} was not kept on every day. The first day that has it is "
                f"{days[0]}. Put back any archived files and read every day again, or study only "
                "the days that have it."
            )
        if name.lower() in map(str.lower, self.log.source.ignored_columns):
            return (
                f"The column {name!r} was not kept when the logs were read. List it under keep in "
                "[input], put back any archived files, and read every day again."
            )
        return (
            f"The stored log has no column {name!r}. {suggest(name, self.names)} To store a "
            "further column of the files, list it under keep in [input]."
        )


@contextmanager
def _explained(key: str, text: str) -> Iterator[None]:
    try:
        yield
    except SqlError as error:
        raise InputError(f"{key} = {text!r} cannot be used: {error}.") from error
