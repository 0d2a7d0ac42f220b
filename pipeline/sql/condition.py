"""Evaluate a condition in the dialect of `input.where`, on cells that may have no type.

A text file's cells are all text, and a condition must keep the same rows of it as of a table. So
each use of a column lists the readings that suit it, such as a whole number and then any number.
A row takes the first reading that fits its cells, and DuckDB evaluates like rows together.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import polars as pl

from pipeline.sql.engine import SqlError, run
from pipeline.sql.readings import Reading, Use

Read = Callable[[pl.Series, Reading], pl.Series]
"""Gives cells in one reading, or raises `TypeError`. A cell that does not fit it becomes null, or
NaN if it is read as a number and is not empty.
"""

MOST_CHARS = 200_000
_Options = dict[str, list[pl.Series]]


@dataclass(frozen=True)
class Condition:
    sql: str
    uses: tuple[Use, ...]

    @property
    def columns(self) -> dict[str, bool]:
        """The columns that it names, and whether each is needed as text."""
        texts = {name for use in self.uses if use.readings == ("text",) for name in use.columns}
        return {name: name in texts for use in self.uses for name in use.columns}

    def holds(self, cells: pl.DataFrame, read: Read, zone: str) -> pl.Series:
        """True or false for each row, or null where a cell is empty or fits no reading."""
        options = [_options(use, cells, read) for use in self.uses]
        choices = pl.DataFrame(
            {str(number): _choice(fitting, len(cells)) for number, fitting in enumerate(options)}
        )
        passes = pl.repeat(None, len(cells), dtype=pl.Boolean, eager=True)
        for chosen, alike in choices.with_row_index().group_by(choices.columns):
            terms = {
                f"c{number}_{place}": term.gather(alike["index"])
                for number, reading in enumerate(chosen)
                for place, term in enumerate(options[number][str(reading)])
            }
            passes.scatter(alike["index"], self._evaluated(pl.DataFrame(terms), zone))
        return passes

    def _evaluated(self, terms: pl.DataFrame, zone: str) -> pl.Series:
        # Arrow has no integer as wide as DuckDB's, in which even long ids multiply exactly.
        columns = ", ".join(
            f"{name}::HUGEINT AS {name}" if dtype.is_decimal() else name
            for name, dtype in terms.schema.items()
        )
        query = f"SELECT {self.sql} FROM (SELECT {columns} FROM source)"
        return pl.Series(run(query, terms.to_arrow(), zone)[0])


@lru_cache(maxsize=16)
def condition_of(text: str) -> Condition:
    """Translate a condition, or raise an `SqlError` that says why it cannot be used."""
    from pipeline.sql.translation import translated  # sqlglot takes a while to import.

    if len(text) > MOST_CHARS:
        raise SqlError(f"it has over {MOST_CHARS:,} characters, which is the limit")
    sql, uses = translated(text)
    return Condition(sql, tuple(uses))


def _options(use: Use, cells: pl.DataFrame, read: Read) -> _Options:
    """The use's columns and literals, in each of its readings that their types allow."""
    options: _Options = {}
    for reading in use.readings:
        try:
            columns = [read(cells[name], reading) for name in use.columns]
        except TypeError:
            continue
        literals = (read(pl.Series([text]), reading) for text in use.literals)
        options[reading] = [*columns, *(each.new_from_index(0, len(cells)) for each in literals)]
    if not options:
        raise SqlError(f"{use.columns[0]!r} is not of the type that it is compared with")
    if "number" in options and not use.is_equality:
        options["number"] = [numbers.fill_nan(None) for numbers in options["number"]]
    return options


def _choice(options: Mapping[str, list[pl.Series]], rows: int) -> pl.Series:
    """For each row, the first reading in which all the terms have a value."""
    fitting = (
        pl.when(*(term.is_not_null() for term in terms)).then(pl.lit(reading))
        for reading, terms in options.items()
    )
    # A row that fits no reading takes the first if the use has one term, as every operator accepts
    # whole numbers. With several terms it takes the last.
    readings = list(options)
    otherwise = readings[0] if len(options[readings[0]]) == 1 else readings[-1]
    return pl.select(pl.coalesce(*fitting, pl.repeat(otherwise, rows))).to_series()
