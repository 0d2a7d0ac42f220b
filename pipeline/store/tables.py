"""Tables as Parquet, for programs, and as CSV, for spreadsheets."""

from pathlib import Path

import polars as pl

from pipeline.store.documents import FORMAT_VERSION


def write_table(table: pl.DataFrame, folder: Path, name: str) -> None:
    """Write the table as `name.parquet` and `name.csv`.

    In the CSV alone, text that a spreadsheet would run as a formula gains a leading `'`.
    """
    table.write_parquet(
        folder / f"{name}.parquet", metadata={"auction_replay.format_version": str(FORMAT_VERSION)}
    )
    text = pl.col(pl.String)
    formula = text.str.contains(r"^(\s*[=+\-@]|[\t\r])") & ~text.str.contains(r"^-\d+$")
    guarded = pl.when(formula).then("'" + text).otherwise(text).name.keep()
    table.with_columns(guarded).write_csv(folder / f"{name}.csv")


def unguarded(text: pl.Expr) -> pl.Expr:
    """Remove the `'` that `write_table` puts before text that looks like a formula."""
    return text.str.replace(r"^'(\s*[=+\-@]|[\t\r])", "$1")
