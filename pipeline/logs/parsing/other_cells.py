"""Read the columns that are none of ours: those of a condition, and those kept or watched."""

from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.parsing.condition import further
from pipeline.logs.parsing.locale import AmbiguousError, FormatGuess
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.numbers import Numbers
from pipeline.logs.parsing.reshaped import DROPPED
from pipeline.logs.parsing.text_cells import as_text, tidy
from pipeline.logs.parsing.times import Times
from pipeline.logs.parsing.unused import Role, role_of, shut_out, surveyed
from pipeline.schema import Column
from pipeline.sql.readings import Reading

ANY_NUMBER = Column("number", "any number or flag", least=-1e300, money=True, is_count=True)
_TEXT = Column("text", "any text")


@dataclass(frozen=True)
class OtherCells:
    """Reads a file's other columns, with the decimal mark and date order that our columns show."""

    file: LogFile
    given: Input
    mark: FormatGuess
    times: Times

    def passing(self, raw: pl.DataFrame) -> pl.DataFrame:
        """The rows that meet the file's condition, and any that are already bad."""
        counts, condition = self.file.counts, self.file.condition
        if raw["reason"].count():
            counts.update({count: int((raw["reason"] == count).sum()) for count in DROPPED})
            raw = raw.filter(~raw["reason"].is_in(DROPPED).fill_null(False))
        if condition is None:
            return raw
        try:
            passes = condition.holds(raw, self.read, self.given.time_zone)
        except AmbiguousError as error:
            raise InputError(
                f"{self.file.name}: input.{condition.key} cannot be used, as a cell may be "
                f"{error.readings}. Set {error.setting} under [input]."
            ) from None
        passes |= raw["reason"].is_not_null()
        things = "clicks" if self.file.kind.shares_renames else "rows"
        counts[f"filtered_{things}"] += len(raw) - int(passes.sum())
        counts[f"undecided_{things}"] += passes.null_count()
        if things == "rows":
            dropped = raw.filter(~passes.fill_null(False))
            counts["dropped_capped_rows"] += int(self.shut_out(dropped).sum())
        return raw.filter(passes)

    def shut_out(self, raw: pl.DataFrame) -> pl.Series:
        names = [*(self.file.condition.wanted if self.file.condition else ()), *self.file.watched]
        return shut_out({name: raw[further(name)] for name in names}, len(raw))

    def survey(self, raw: pl.DataFrame, batch: pl.DataFrame) -> None:
        """Add to what is known of the watched columns. `batch` has the same rows, typed."""
        unused, currencies = self.file.unused, [batch["currency"]] if "currency" in batch else []
        for their in sorted(self.file.watched, key=lambda name: "floor" in name.lower()):
            cells = self.read(raw[further(their)], "text")
            unused[their] = surveyed(unused.get(their), cells, batch["auction_id"])
            if role_of(their) == Role.CURRENCY:
                currencies.append(cells)
                differs = cells.str.to_uppercase() != currencies[0].str.to_uppercase()
                unused[their].is_other_currency |= bool(differs.any())

    def if_of_kind(self, cells: pl.Series, column: Column) -> pl.Series:
        """Parse cells as the column's kind, number or time, with nulls for those that are not."""
        numbers = times = pl.Series(dtype=column.dtype).clear(len(cells))
        with suppress(TypeError, AmbiguousError):
            numbers = self.read(cells, "number").fill_nan(None)
        if column.kind == "number":
            return numbers
        with suppress(TypeError, AmbiguousError):
            if numbers.count() < cells.count():
                times = self.times.read(tidy(cells, ANY_NUMBER, self.given.null_values))
        return times.set(numbers.is_not_null(), None)

    def read(self, cells: pl.Series, reading: Reading) -> pl.Series:
        """Parse cells as the type that a condition needs. Times are local to the config's zone."""
        cells = tidy(cells, _TEXT if reading == "text" else ANY_NUMBER, self.given.null_values)
        if reading == "text":
            return as_text(cells, is_id=False)
        if reading == "time":
            times = self.times.read(cells)
            return times.dt.convert_time_zone(self.given.time_zone).dt.replace_time_zone(None)
        if reading == "whole":
            if not (cells.dtype == pl.String or cells.dtype.is_integer()):
                raise TypeError
            return cells.cast(pl.Int128, strict=False).cast(pl.Decimal(38, 0), strict=False)
        numbers = Numbers(self.mark, self.file.table.separator).read(cells, ANY_NUMBER)
        is_odd = numbers.is_null() & cells.is_not_null()
        return numbers != 0 if reading == "flag" else numbers.set(is_odd, float("nan"))
