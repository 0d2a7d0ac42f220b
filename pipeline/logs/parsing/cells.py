"""Turn the cells of one file into typed values, with a reason for each that is bad."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from pipeline.config.input import PER_WHOLE, Input, money_unit
from pipeline.errors import InputError
from pipeline.logs.formats.table import mostly_blank
from pipeline.logs.parsing import text_cells
from pipeline.logs.parsing.locale import AmbiguousError, FormatGuess
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.numbers import MARKS, Numbers
from pipeline.logs.parsing.other_cells import ANY_NUMBER, OtherCells
from pipeline.logs.parsing.text_cells import as_text, is_free_text, tidy
from pipeline.logs.parsing.times import ORDERS, Times
from pipeline.logs.strings import is_plain
from pipeline.schema import LATER_COLUMNS, MAX_FIELD_CHARS, QUALIFIERS, their_name
from pipeline.sql.engine import quoted

# The most by which blank rows may outnumber those with data. A spreadsheet may add a million.
_MOST_BLANK_ROWS = 2_000_000
_SUMMARY_REPORT = (
    " Average positions mark one advertiser's summary report, which cannot be replayed. The log "
    "needs a row for each competing bid of each auction."
)
_RESCALE = (
    " If it is in another unit, rescale it under [input], as in reshape = "
    "'SELECT * REPLACE ({0}::DOUBLE / 1e18 AS {0}) FROM log'."
)


class Parser:
    """Parses one file's cells, and remembers its decimal mark and its order of dates."""

    def __init__(self, file: LogFile, given: Input) -> None:
        self.file, self.given = file, given
        self.columns = {name: file.kind.columns[name] for name in file.columns}
        mark = FormatGuess(MARKS, partial(self._read_ahead, "number"), given.decimal_mark)
        order = FormatGuess(ORDERS, partial(self._read_ahead, "time"), given.date_order)
        self.numbers = Numbers(mark, file.table.separator)
        self.times = Times(
            order, given.time_zone, given.time_format, is_strict=not file.kind.incidental
        )
        any_times = Times(order, given.time_zone, given.time_format, is_strict=False)
        self.others = OtherCells(file, given, mark, any_times)
        self._blank_rows = 0
        self._is_numbered: dict[str, bool] = {}

    def parse(self, raw: pl.DataFrame) -> pl.DataFrame:
        """The typed columns, each `row`, and the `reason` why it is bad, if it is."""
        raw = self.others.passing(raw)
        self.numbers.mark.observe(self._of_kind(raw, "number"))
        reasons = raw["reason"]
        columns, is_blank = dict[str, pl.Series](), reasons.is_null()
        for name in sorted(self.columns, key=lambda name: name != "shown"):
            if self.columns[name].is_lenient:
                columns[name] = self.others.if_of_kind(raw[name], self.columns[name])
                continue
            cells, parsed = self.typed(raw, name)
            if name == "position" and (shown := columns.get("shown")) is not None and shown.count():
                # A loser's rank may be anything.
                cells = cells.set(parsed.is_null() & ~shown.fill_null(False), None)
            if parsed.null_count() > cells.null_count() and name not in self.file.kind.incidental:
                bad = (parsed.is_null() & cells.is_not_null()).arg_true()
                why = reasons.clear(len(raw)).scatter(bad, self._why(name, cells.gather(bad)))
                reasons = reasons.fill_null(why)
            if self.file.columns[name] not in self.file.table.file.partitions:
                is_blank &= cells.is_null()
            if self.given.unobserved.get(name) == "zero":
                parsed = parsed.replace(0.0, None)
            columns[name] = parsed
        batch = pl.DataFrame(
            {name: columns[name] for name in self.columns} | {"row": raw["row"], "reason": reasons}
        )
        if "eligible" in batch:
            batch = batch.with_columns(self.others.shut_out(raw))
        if is_blank.any():
            self._blank_rows += int(is_blank.sum()) - int((~is_blank).sum())
            if self._blank_rows > _MOST_BLANK_ROWS:
                raise mostly_blank(self.file.table.file)
            raw, batch = raw.filter(~is_blank), batch.filter(~is_blank)
        self.others.survey(raw, batch)
        return batch

    def typed(self, raw: pl.DataFrame, name: str) -> tuple[pl.Series, pl.Series]:
        """One of our columns as tidy cells, and as values with a null for each that is bad."""
        column, parts = self.columns[name], self.file.parts(name)
        if name in parts:
            return self._typed(raw, name, name)
        if column.kind == "time":
            cells = self._joined_times(raw, name)
            return cells, self.convert(name, cells, raw["row"])
        both = zip(*(self._typed(raw, name, part) for part in parts), strict=True)
        tidied, parsed = ([part.cast(pl.String) for part in each] for each in both)
        join = partial(text_cells.joined, needs_all=not column.gaps)
        is_spoilt = pl.select(
            pl.any_horizontal(
                t.is_not_null() & p.is_null() for t, p in zip(tidied, parsed, strict=True)
            )
        ).to_series()
        return join(tidied), join(parsed).set(is_spoilt, None)

    def _typed(self, raw: pl.DataFrame, name: str, part: str) -> tuple[pl.Series, pl.Series]:
        cells, column, nulls = raw[part], self.columns[name], self.given.null_values
        is_text = is_free_text(column) and cells.dtype == pl.String
        if is_text and not nulls and is_plain(cells, MAX_FIELD_CHARS):
            return cells, cells
        cells = tidy(cells, column, nulls)
        parsed = self.convert(name, cells, raw["row"])
        may_be_id = name != "keyword" or self.file.parts(name)[part].lower().endswith("id")
        if is_text and may_be_id and not their_name(name) and self._has_float_ids(part, parsed):
            self.file.table.note(f"ids such as 104.0 in {self.file.label(name)} were read as 104.")
            parsed = text_cells.without_zero_fractions(parsed)
        return cells, parsed

    def _has_float_ids(self, part: str, cells: pl.Series) -> bool:
        """Whether the cells have ids written as floats, such as `104.0`, to be read as 104.

        The whole file decides, so that an id is spelt one way in all of its batches.
        """
        if self._is_numbered.get(part) is False or not text_cells.has_float_ids(cells):
            return False
        if part not in self._is_numbered:
            every = (
                tidy(raw[part], ANY_NUMBER, self.given.null_values)
                for raw in self.file.whole.batches()
            )
            self._is_numbered[part] = all(map(text_cells.are_whole_numbers, every))
        return self._is_numbered[part] and text_cells.are_whole_numbers(cells)

    def _joined_times(self, raw: pl.DataFrame, name: str) -> pl.Series:
        parts = (
            tidy(raw[part], self.columns[name]).cast(pl.String, strict=False)
            for part in self.file.parts(name)
        )
        return pl.select(pl.concat_str(list(parts), separator=" ")).to_series()

    def _of_kind(self, raw: pl.DataFrame, kind: str) -> list[pl.Series]:
        names = (name for name, column in self.columns.items() if column.kind == kind)
        names = (name for name in names if not self.columns[name].is_lenient)
        return [raw[part] for name in names for part in self.file.parts(name)]

    def _read_ahead(self, kind: str) -> Iterator[list[pl.Series]]:
        return (self._of_kind(raw, kind) for raw in self.file.whole.batches())

    def convert(self, name: str, cells: pl.Series, rows: pl.Series) -> pl.Series:
        """Typed values, with a null for each cell that is not allowed."""
        file, column = self.file, self.columns[name]
        if cells.null_count() == len(cells):
            return pl.Series(dtype=column.dtype).clear(len(cells))
        try:
            if cells.dtype == pl.String:
                self._require_short(name, cells, rows)
            if column.is_bid_unit:
                return text_cells.as_bid_units(as_text(cells, is_id=False))
            if column.kind == "text":
                if name not in file.parts(name) and cells.dtype in (
                    pl.Date,
                    pl.Datetime,
                ):  # A time may be part of an id.
                    return cells.cast(pl.String)
                return as_text(cells, is_id=name.endswith("_id"))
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
        if name == "clicked" and (counted := int((numbers > 1).sum())):
            self.file.counts["counted_clicks"] += counted
        if column.kind != "number":
            allowed &= number == number.floor()
        return (
            numbers.to_frame().select(pl.when(allowed).then(number).cast(column.dtype)).to_series()
        )

    def _why(self, name: str, cells: pl.Series) -> pl.Series:
        column, cell = self.columns[name], pl.first().cast(pl.String)
        rule = pl.lit(f". It must be {column.allowed}.")
        if is_free_text(column):
            rule = pl.lit(", a number that may have lost digits. Export the column as text.")
        elif self.file.kind.configured and column.kind in ("number", "time"):
            setting, sign = {
                "number": ("decimal_mark", r"^\W*\d[\d\s]*[.,][\d.,]+\W*$"),
                "time": ("date_order, time_format and time_zone", r"\d"),
            }[column.kind]
            hint = pl.when(cell.str.contains(sign) & ~cell.str.starts_with("-"))
            rule += hint.then(pl.lit(f" Check {setting} under [input].")).otherwise(pl.lit(""))
        if self.file.kind.configured:
            number = cell.cast(pl.Float64, strict=False)
            is_vast, is_mean = number.abs() > column.most, (number > 1) & (number != number.floor())
            rule += (
                pl.when(is_mean & (name == "position"))
                .then(pl.lit(_SUMMARY_REPORT))
                .when(is_vast & (column.kind == "number"))
                .then(pl.lit(_RESCALE.format(quoted(self.file.columns[name], '"'))))
                .otherwise(pl.lit(""))
            )
        rule += pl.lit(self._way_to_ignore(name))
        is_negative = cell.str.contains(r"^-\.?\d") & (column.least >= 0)
        negative = pl.when(is_negative).then(pl.lit(", which is negative"))
        shown = cell.str.head(60).str.replace_all(r"\p{Cc}", "\ufffd")
        start = pl.lit(f"{self.file.label(name)} is '")
        why = pl.concat_str(start, shown, pl.lit("'"), negative, rule, ignore_nulls=True)
        return cells.to_frame().select(why).to_series()

    def _way_to_ignore(self, name: str) -> str:
        """A hint on ignoring an optional column, whose name the log may use for something else."""
        if name in LATER_COLUMNS | QUALIFIERS and self.file.kind.configured:
            return f' To ignore the column, set {name} = "" under [columns].'
        return ""
