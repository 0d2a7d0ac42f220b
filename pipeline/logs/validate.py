"""Turn the cells of a log into typed values, refusing any that could be misread."""

from collections.abc import Iterator, Sequence

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.files import LogFile
from pipeline.logs.schema import Column, LogKind

_EMPTY = ["", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"]
_FLAGS = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}
_CLOCK = "%Y-%m-%d %H:%M:%S%.f"


def read_valid(files: Sequence[LogFile], kind: LogKind, time_zone: str) -> Iterator[pl.DataFrame]:
    """Batches with every column of `kind`, and the `file` index and `row` of each row."""
    _require_same_columns(files)
    first_gap: dict[str, str] = {}
    filled: set[str] = set()
    for index, file in enumerate(files):
        for raw in file.batches():
            batch = _parse(raw, file, kind, time_zone)
            for name in file.columns:
                if kind.columns[name].gaps:
                    continue
                gaps = batch.filter(pl.col(name).is_null())["row"]
                if len(gaps):
                    first_gap.setdefault(
                        name, f"{file.where(gaps[0])}: {_label(file, name)} is empty"
                    )
                if len(gaps) < len(batch):
                    filled.add(name)
                # An optional column that is empty throughout counts as absent.
                if name in first_gap and (name in filled or name in kind.required):
                    other = (
                        ""
                        if name in kind.required
                        else f', or ignore it with {name} = "" under [columns]'
                    )
                    raise InputError(f"{first_gap[name]}. Fill it on every row{other}.")
            absent = [name for name in kind.columns if name not in file.columns]
            yield batch.with_columns(
                *(pl.lit(None, kind.columns[name].dtype).alias(name) for name in absent),
                file=pl.lit(index, pl.Int32),
            ).select(*kind.columns, "file", "row")


def _require_same_columns(files: Sequence[LogFile]) -> None:
    for file in files:
        for name in sorted(file.columns.keys() ^ files[0].columns.keys()):
            has, lacks = (file, files[0]) if name in file.columns else (files[0], file)
            raise InputError(
                f"{lacks.path} has no column {has.columns[name]!r}, but {has.path} has. "
                f'Add it, or ignore it everywhere with {name} = "" under [columns].'
            )


def _label(file: LogFile, name: str) -> str:
    their = file.columns[name]
    return f"column {their!r}" + ("" if their == name else f" ({name})")


def _parse(raw: pl.DataFrame, file: LogFile, kind: LogKind, time_zone: str) -> pl.DataFrame:
    columns = []
    for name in file.columns:
        column, cells = kind.columns[name], raw[name]
        try:
            cells = _tidy(cells, column)
            parsed = _convert(cells, column, time_zone)
        except (TypeError, pl.exceptions.PolarsError) as error:
            raise InputError(
                f"{file.path}: {_label(file, name)} has type {cells.dtype}. Export it as "
                f"{column.allowed}."
            ) from error
        bad = (parsed.is_null() & cells.is_not_null()).arg_true()
        if len(bad):
            raise InputError(
                f"{file.where(raw['row'][bad[0]])}: {_label(file, name)} is "
                f"{str(cells[bad[0]])[:60]!r}"
                f"{', which is negative' if str(cells[bad[0]]).startswith('-') else ''}. It must "
                f"be {column.allowed}. Correct it, or remove that auction."
            )
        columns.append(parsed.alias(name))
    blank_line = pl.all_horizontal(pl.col(list(file.columns)).is_null())
    return pl.DataFrame([*columns, raw["row"]]).filter(~blank_line)


def _tidy(cells: pl.Series, column: Column) -> pl.Series:
    """Make every way of saying "nothing" a null. An id spelt `NA` stays an id."""
    # Float32 goes through text, or a bid of 0.7 would fall just under a reserve of 0.7.
    as_text = cells.dtype == pl.Float32 and column.kind != "text"
    if as_text or isinstance(
        cells.dtype, pl.Categorical | pl.Enum | pl.Binary | pl.Null | pl.Decimal
    ):
        cells = cells.cast(pl.String)
    if cells.dtype == pl.String:
        cell = pl.first().str.strip_chars()
        empty = cell == "" if column.kind == "text" else cell.str.to_lowercase().is_in(_EMPTY)
        return cells.to_frame().select(pl.when(~empty).then(cell)).to_series()
    return cells.fill_nan(None) if cells.dtype.is_float() else cells


def _convert(cells: pl.Series, column: Column, time_zone: str) -> pl.Series:
    """Typed values, with a null for each cell that is not allowed."""
    if cells.null_count() == len(cells):
        return pl.Series(dtype=column.dtype).extend_constant(None, len(cells))
    if column.kind == "text":
        converted = _text(cells.dtype)
    elif column.kind == "time":
        converted = _time(cells.dtype, time_zone)
    else:
        converted = _number(cells.dtype, column)
    return cells.to_frame().select(converted.cast(column.dtype)).to_series()


def _text(dtype: pl.DataType) -> pl.Expr:
    cell = pl.first()
    if dtype.is_float():
        # Past the mantissa, neighbouring ids have already run together.
        exact = (cell == cell.floor()) & (cell.abs() < (2**53 if dtype == pl.Float64 else 2**24))
        return pl.when(exact).then(cell.cast(pl.Int64, strict=False))
    if dtype != pl.String and not dtype.is_integer():
        raise TypeError
    return cell


def _number(dtype: pl.DataType, column: Column) -> pl.Expr:
    if not (
        dtype.is_numeric() or dtype == pl.String or (dtype == pl.Boolean and column.kind == "flag")
    ):
        raise TypeError
    number = pl.first().cast(pl.Float64, strict=False)
    if column.kind == "flag" and dtype == pl.String:
        words = pl.first().str.to_lowercase().replace_strict(_FLAGS, default=None)
        number = pl.coalesce(number, words)
    allowed = number.is_between(column.least, column.most)
    if column.kind != "number":
        allowed &= number == number.floor()
    return pl.when(allowed).then(number)


def _time(dtype: pl.DataType, time_zone: str) -> pl.Expr:
    def local(clock: pl.Expr) -> pl.Expr:
        zoned = clock.dt.replace_time_zone(time_zone, ambiguous="earliest", non_existent="null")
        return zoned.dt.convert_time_zone("UTC")

    cell = pl.first()
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:
        time = cell.dt.convert_time_zone("UTC")
    elif isinstance(dtype, pl.Datetime | pl.Date):
        time = local(cell.cast(pl.Datetime("us")))
    elif dtype == pl.String:
        text = (
            cell.str.replace(r"^(\d{4}-\d\d-\d\d)$", "$1 00:00:00")
            .str.replace("T(\\d)", " $1")
            .str.replace(r"( \d\d?:\d\d)($|[Z+ -])", "$1:00$2")
            .str.replace(r" ?UTC$", "Z")
        )
        with_offset = text.str.to_datetime(_CLOCK + "%#z", time_unit="us", strict=False)
        time = pl.coalesce(
            with_offset, local(text.str.to_datetime(_CLOCK, time_unit="us", strict=False))
        )
    else:
        raise TypeError
    return pl.when(time.dt.year().is_between(1900, 2200)).then(time)
