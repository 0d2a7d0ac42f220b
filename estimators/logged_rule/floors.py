"""Tell whether a log's floors are set by one of its columns."""

import polars as pl

_ROWS_A_VALUE = 20  # A column with fewer rows to each value would decide any other by chance.


def floors_by_column(floors: pl.Series, columns: pl.DataFrame) -> pl.DataFrame | None:
    """Tabulate the floors by the column with fewest values that decides them, if any does."""
    rows = columns.select(pl.all().cast(pl.String)).filter(floors.is_not_null())
    floors = floors.drop_nulls().alias("reserve_price")
    if (levels := floors.n_unique()) < 2:
        return None
    counts = {column.name: column.n_unique() for column in rows if column.name != floors.name}
    for name in sorted(counts, key=counts.__getitem__):
        if levels <= counts[name] <= len(rows) / _ROWS_A_VALUE:
            table = pl.DataFrame([rows[name], floors]).unique()
            if len(table) == counts[name]:
                return table.sort(name)
    return None
