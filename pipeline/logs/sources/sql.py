"""A table or a query in a database. SQLAlchemy writes the SQL for whichever it is."""

import hashlib
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from pipeline.errors import InputError
from pipeline.logs.sources.tables import Span, Table


def is_query(source: str) -> bool:
    return bool(re.match(r"(?i)\s*(\(|--|/\*|(select|with|from)\s)", source))


class SqlTable(Table):
    kind = "SQL source"
    checksum: str | None = None
    """A SQL template for a row's hash, with `{}` for its columns. None if the database has none."""

    def __init__(self, database: str, source: str) -> None:
        """`database` is how messages name it, and `source` is a table's name or a query."""
        source = source.strip().rstrip(";") or self._only_table(database)
        self.name = f"{database}#{'query' if is_query(source) else source}"
        self.query = source if is_query(source) else f"SELECT * FROM {source}"
        self.snapshot = f"read at {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"

    @abstractmethod
    def fetch(self, statement: Any) -> Iterator[Sequence[Any]]:
        """Run it on a connection of its own, and yield its rows in batches."""

    @abstractmethod
    def table_names(self) -> list[str]: ...

    def select(self, *columns: Any, span: Span | None = None) -> Any:
        """Build a SELECT of `columns`, which are names or expressions, from the rows in `span`."""
        # A colon would start a parameter, and a closing comment would hide the bracket.
        text = sa.text(self.query.replace(":", "\\:") + "\n")
        chosen: Iterator[Any] = (
            sa.column(each) if isinstance(each, str) else each for each in columns
        )
        statement = sa.select(*chosen).select_from(text.columns().subquery("log"))
        return statement if span is None else statement.where(_within(span))

    def nothing(self) -> Any:
        """A statement that gives every column, and no row."""
        return self.select(sa.literal_column("*")).where(sa.text("1 = 0"))

    def extent(self, column: str) -> tuple[Any, Any]:
        cells: Any = sa.column(column)
        [(least, most)] = self._rows(self.select(sa.func.min(cells), sa.func.max(cells)))
        return least, most

    def latest(self, column: str, before: Any) -> Any:
        [(most,)] = self._rows(
            self.select(sa.func.max(sa.column(column)), span=Span(column, end=before))
        )
        return most

    def versions(self, spans: Sequence[Span | None], columns: Sequence[str]) -> list[str | None]:
        """Checksum each span's rows in one pass, inside the database if it has a hash function."""
        tests = [sa.true() if span is None else _within(span) for span in spans]
        number = sa.case(*((test, sa.literal_column(str(n))) for n, test in enumerate(tests)))
        names = [f"c{index}" for index in range(len(columns))]
        cells: Iterator[Any] = (
            sa.column(column).label(name) for column, name in zip(columns, names, strict=True)
        )
        rows = self.select(number.label("part"), *cells).where(sa.or_(*tests))
        sums = Counter[int]()
        if self.checksum:
            part: Any = sa.column("part")
            total: Any = sa.func.sum(sa.literal_column(self.checksum.format(", ".join(names))))
            grouped = sa.select(part, total).select_from(rows.subquery("parts")).group_by(part)
            sums.update(dict(self._rows(grouped)))
        else:
            for index, *row in self._rows(rows):
                text = repr([bytes(cell) if type(cell) is memoryview else cell for cell in row])
                sums[index] += int.from_bytes(
                    hashlib.blake2b(text.encode(), digest_size=8).digest()
                )
        return [
            repr([self.query, columns, sums[n]]) if n in sums else None for n in range(len(spans))
        ]

    def _rows(self, statement: Any) -> Iterator[Any]:
        with self.errors():
            for rows in self.fetch(statement):
                yield from map(tuple, rows)

    def _only_table(self, database: str) -> str:
        self.name = database
        with self.errors():
            names = self.table_names()
        if len(names) != 1:
            raise InputError(
                f"{database} is a database. Name a table or a query after #, as in "
                f"{database}#{next(iter(names), 'auctions')}. It has "
                f"{', '.join(names[:30]) or 'no table'}."
            )
        return names[0] if re.fullmatch(r"[a-z_.\d]+", names[0]) else f'"{names[0]}"'


def _within(span: Span) -> Any:
    cells: Any = sa.column(span.column)
    bounds = [
        *([] if span.start is None else [cells >= span.start]),
        *([] if span.end is None else [cells < span.end]),
    ]
    timed = sa.and_(*bounds) if bounds else cells.is_not(None)
    return sa.or_(*[timed] * span.has_times, *[cells.is_(None)] * span.has_nulls)
