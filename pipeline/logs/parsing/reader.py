"""Read several files as one log, and mark its bad rows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import polars as pl

from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.formats.table import Header
from pipeline.logs.parsing.cells import Parser
from pipeline.logs.parsing.currency import currencies_in
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.numbers import SIGNS
from pipeline.logs.parsing.qualifiers import APPLIED, qualified, require_one_impression_each
from pipeline.logs.parsing.unused import merged
from pipeline.logs.prefetch import prefetch
from pipeline.logs.source import Source
from pipeline.schema import CLICK_COUNT, LATER_COLUMNS, QUALIFIERS, LogKind, with_all
from pipeline.store.store import EDITION, InputFile, UnusedColumn
from pipeline.warnings.notice import Notice

_SMALL_BYTES = 1 << 20


class Findings(NamedTuple):
    """What reading one piece of a file showed, apart from its rows."""

    rows: int
    filled: set[str]
    currencies: set[str]
    used_zone: bool
    flags_losers: bool
    notes: list[Notice]
    counts: Counter[str]
    unused: dict[str, UnusedColumn]


class Reader:
    """Reads the files of one log in turn, and checks that they agree in columns and currency."""

    def __init__(self, files: Sequence[LogFile], kind: LogKind, given: Input) -> None:
        self.files, self.kind, self.given = files, kind, given
        self.columns = {
            name: column
            for name, column in {**kind.columns, **CLICK_COUNT}.items()
            if name not in APPLIED and any(name in file.columns for file in files)
        }
        self.filled = set(kind.required)
        """The required columns, and the optional ones that have a value on some row."""
        self.rows = 0
        self.currencies: dict[str, str] = {}
        """For each currency sign, the first file that has it."""
        self.used_zone = False
        self.flags_losers = False
        """Whether `shown` is ever false. If so, an empty cell need not mean that the ad lost."""

    def batches(self) -> Iterator[pl.DataFrame]:
        """Typed rows, each with its `file` index, its `row`, and the `reason` if it is bad."""
        self._require_same_columns()
        for index, file in enumerate(self.files):
            last = pl.DataFrame()
            for typed in self._typed(index):
                batch = with_all(typed, self.columns)
                self.filled |= {n for n in self.columns if batch[n].null_count() < len(batch)}
                self.rows += len(batch)
                self.flags_losers |= "shown" in batch and not batch["shown"].all()
                if len(batch):
                    last = batch.select(
                        *self.columns, "row", "reason", file=pl.lit(index, pl.Int32)
                    )
                    yield last
            if file.table.ends_mid_line and len(last):
                self._require_whole(last.tail(1), file)

    def pieces(self, rows: int) -> list[tuple[int, Self]]:
        """A reader for each piece of each file, with the file's index. Any machine may run them.

        This reader must then `learn` their `findings`, in order.
        """
        self._require_same_columns()
        return [
            (index, self._only(index, piece))
            for index, file in enumerate(self.files)
            for piece in file.pieces(rows)
        ]

    @property
    def sources(self) -> list[Source]:
        """The sources that a worker must be able to reach in order to run this reader."""
        return [file.table.file for file in self.files]

    def findings(self) -> Findings:
        [file] = self.files
        own = self.rows, self.filled, {*self.currencies}, self.used_zone, self.flags_losers
        return Findings(*own, file.notes, file.counts, file.unused)

    def learn(self, index: int, found: Findings) -> None:
        file = self.files[index]
        self.rows += found.rows
        self.filled |= found.filled
        self.used_zone |= found.used_zone
        self.flags_losers |= found.flags_losers
        self._require_one_currency(found.currencies, file)
        for note in found.notes:
            file.table.note(note, note.code)
        file.counts.update(found.counts)
        for name, column in found.unused.items():
            file.unused[name] = merged(file.unused.get(name), column)
        require_one_impression_each(file, self.given.for_file(file.name))

    def closed(self) -> Self:
        """This reader with only the names of its files, so that it can be sent anywhere."""
        reader = copy(self)
        reader.files = [
            replace(file, table=Header(file.name, file.table.header), condition=None)
            for file in self.files
        ]
        return reader

    def _only(self, index: int, piece: LogFile) -> Self:
        reader = copy(self)
        reader.files, reader.filled, reader.currencies = [piece], set(self.filled), {}
        return reader

    def inputs(self) -> list[InputFile]:
        return [
            InputFile(
                path=file.name,
                bytes=file.table.file.size,
                fingerprint=file.table.file.fingerprint,
                edition=EDITION,
                notes=sorted(file.notes),
                snapshot=file.table.file.snapshot,
                counts=+file.counts,
                unused=file.unused,
            )
            for file in self.files
        ]

    def without_replaced(self, rows: pl.DataFrame, notes: set[Notice]) -> pl.DataFrame:
        """Drop rows that a later export replaced, and add to `notes`. Only copies have any."""
        return rows

    def with_gaps_marked(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Mark as bad the rows with a gap in a column that others fill. Call it after `batches`."""
        for name, column in self.columns.items():
            if column.gaps or name not in self.filled or name in self.kind.incidental:
                continue
            if rows[name].has_nulls():
                may_ignore = self.kind.configured and name not in self.kind.required
                other = f', or ignore it with {name} = "" under [columns]' * may_ignore
                reasons = [
                    f"{file.label(name)} is empty. Fill it on every row{other}."
                    for file in self.files
                ]
                reason = pl.col("file").replace_strict(range(len(reasons)), reasons)
                gap = pl.when(pl.col(name).is_null()).then(reason)
                rows = rows.with_columns(pl.col("reason").fill_null(gap))
        return rows

    def _typed(self, index: int) -> Iterator[pl.DataFrame]:
        file = self.files[index]
        given = self.given.for_file(file.name)
        parser = Parser(file, given)
        is_small = 0 < file.table.file.size < _SMALL_BYTES  # It is not worth a thread.
        for raw in file.batches() if is_small else prefetch(file.batches()):
            batch, signs = qualified(parser.parse(raw), file, given), parser.numbers.currencies
            if signs and {*given.units.values()} == {"cents"}:
                file.table.note(
                    "amounts have a currency sign, yet were read as cents. Check units."
                )
            if "currency" in batch and batch["currency"].count():
                signs = set() if given.exchange_rates else currencies_in(batch)
            self._require_one_currency(signs, file)
            self.used_zone |= parser.times.used_zone
            yield batch
        require_one_impression_each(file, given)

    def _require_whole(self, last: pl.DataFrame, file: LogFile) -> None:
        if reason := self.with_gaps_marked(last)["reason"].item():
            raise InputError(
                f"{file.where(last['row'].item())}: {reason} The file ends there, with no line "
                "end, so it may be cut short."
            )

    def _require_same_columns(self) -> None:
        for name, column in self.columns.items():
            # The reader of one piece has the columns of all files.
            has = next((file for file in self.files if name in file.columns), None)
            for file in self.files:
                is_excused = name in (
                    *self.kind.incidental,
                    *LATER_COLUMNS,
                    *QUALIFIERS,
                    *CLICK_COUNT,
                ) or (column.gaps and file.table.omits_empty)
                if has and name not in file.columns and not is_excused:
                    raise InputError(
                        f"{file.name} has no column {has.columns[name]!r}, but {has.name} has. "
                        f'Add it, or ignore it everywhere with {name} = "" under [columns].'
                    )

    def _require_one_currency(self, signs: set[str], file: LogFile) -> None:
        self.currencies = dict.fromkeys(sorted(signs), file.name) | self.currencies
        if len(self.currencies) > 1:
            (one, here), (other, there), *_ = self.currencies.items()
            codes = {sign: code for code, sign in reversed(SIGNS.items())}
            one, other = (codes.get(sign, sign)[:20] for sign in (one, other))
            remedy = "Convert them to one currency"
            if self.kind.configured:
                remedy += ", or " + "name each row's currency in a column, and " * (
                    "currency" not in file.columns
                )
                remedy += f"give exchange_rates = {{ {one} = 1, {other} = ... }} under [input]"
            elsewhere = "" if here == there else f"{there} "
            raise InputError(f"{here} has amounts in {one}, and {elsewhere}in {other}. {remedy}.")
