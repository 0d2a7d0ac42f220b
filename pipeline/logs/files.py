"""Find log files, and read them in batches under our column names."""

import glob
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import polars as pl
import pyarrow as pa
from pyarrow import csv, parquet

from pipeline.errors import InputError, suggest
from pipeline.logs.schema import LogKind, their_name

_PARQUET = (".parquet", ".pq")
_CSV = (".csv",)
_BATCH_ROWS = 500_000
_CSV_BLOCK_BYTES = 32 << 20
_CSV_ROW_BYTES = 40
SIMULATED = "auction_replay.simulated"
"""The key in a Parquet file's metadata that marks simulated data."""


def find_files(patterns: Sequence[str], *, skip: Path | None = None) -> list[Path]:
    """The files that paths, folders and globs name, each once.

    Folders are searched apart from `skip`.
    """
    found: dict[Path, Path] = {}
    for pattern in patterns:
        named = Path(pattern)
        matches = [named] if named.exists() else map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207
        files = [file for match in sorted(matches) for file in _files_in(match, skip)]
        if not files:
            cause = "holds no .parquet or .csv file" if named.exists() else "matches no log file"
            raise InputError(f"{pattern} {cause}. Check the path.")
        for file in files:
            found.setdefault(file.resolve(), file)
    return list(found.values())


def _files_in(path: Path, skip: Path | None) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    for entry in sorted(path.iterdir()):
        # Spark and editors leave _SUCCESS, .crc and the like beside the data.
        if entry.name.startswith((".", "_")) or (skip and entry.resolve() == skip.resolve()):
            continue
        # Passing over a compressed day would silently shrink the log: it is refused when opened.
        if entry.is_dir() or {*map(str.lower, entry.suffixes)} & {*_PARQUET, *_CSV}:
            yield from _files_in(entry, skip)


@dataclass(frozen=True)
class LogFile:
    path: Path
    columns: dict[str, str]
    """The file's name for each of our columns that it has."""
    ignored: list[str]
    estimated_rows: int
    simulated: bool

    def where(self, row: int) -> str:
        return f"{self.path}, row {row}"

    def batches(self) -> Iterator[pl.DataFrame]:
        """Unvalidated rows.

        `row` counts as a spreadsheet would, so a CSV file's header is row 1.
        """
        theirs = list(dict.fromkeys(self.columns.values()))
        with _reading(self.path):
            if _is_parquet(self.path):
                row = 1
                batches = parquet.ParquetFile(self.path).iter_batches(_BATCH_ROWS, columns=theirs)
            else:
                row = 2
                as_text = dict.fromkeys(theirs, pa.string())
                batches = _open_csv(
                    self.path, _CSV_BLOCK_BYTES, column_types=as_text, include_columns=theirs
                )
            for batch in batches:
                frame = pl.DataFrame(batch)
                ours = pl.DataFrame(
                    {name: frame.get_column(their) for name, their in self.columns.items()}
                )
                yield ours.with_columns(row=pl.int_range(row, row + len(frame)))
                row += len(frame)


def open_log(path: Path, kind: LogKind, renames: Mapping[str, str]) -> LogFile:
    """Read a file's header, and match it to the columns of `kind`."""
    with _reading(path):
        if not path.stat().st_size:
            raise InputError(f"{path} is empty. Export it again, or leave it out.")
        if _is_parquet(path):
            file = parquet.ParquetFile(path)
            header, rows = file.schema_arrow.names, file.metadata.num_rows
            simulated = SIMULATED.encode() in (file.metadata.metadata or {})
        else:
            header, rows = (
                _open_csv(path, 1 << 20).schema.names,
                path.stat().st_size // _CSV_ROW_BYTES,
            )
            simulated = False
    columns = _match(path, header, kind, renames)
    ignored = [name for name in header if name not in columns.values()]
    return LogFile(path, columns, ignored, rows, simulated)


def _match(
    path: Path, header: list[str], kind: LogKind, renames: Mapping[str, str]
) -> dict[str, str]:
    def find(name: str) -> str | None:
        found = [their for their in header if their == name]
        found = found or [their for their in header if name and _plain(their) == _plain(name)]
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} columns named {name!r}. Rename all but one.")
        return found[0] if found and name else None

    taken = {_plain(their) for their in renames.values()}
    columns = {}
    for ours in kind.columns:
        if named := their_name(ours):
            if (their := find(named)) is None:
                raise InputError(
                    f"{path} has no column {named!r}, which the config names. "
                    f"{suggest(named, header[:50])}"
                )
            columns[ours] = their
            continue
        their = find(renames[ours]) if ours in renames else None
        # A renamed column keeps our name in the click log, if that is how the file has it.
        may_keep_name = ours not in renames or (kind.shares_renames and renames[ours])
        if their is None and may_keep_name and ours not in taken:
            their = find(ours)
        if their is not None:
            columns[ours] = their
        elif ours in kind.required or (renames.get(ours) and not kind.shares_renames):
            wanted = renames.get(ours) or ours
            nearest = get_close_matches(wanted, header, n=1)
            listed = ", ".join(map(repr, header[:30]))
            raise InputError(
                f"{path}: the {kind.name} has no column {wanted!r}. Its columns are {listed}. "
                f"Name the right one under [columns] in the config: {ours} = "
                f'"{(nearest or ["..."])[0]}".'
            )
    return columns


def _plain(name: str) -> str:
    return "_".join(name.lower().split())


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() not in (*_PARQUET, *_CSV):
        raise InputError(f"{path} is neither .parquet nor .csv. Convert it, or leave it out.")
    return path.suffix.lower() in _PARQUET


def _open_csv(path: Path, block_bytes: int, **convert: object) -> csv.CSVStreamingReader:
    # pyarrow refuses a row that is cut short, where polars would pad it with nulls.
    return csv.open_csv(
        path,
        csv.ReadOptions(block_size=block_bytes, use_threads=False),
        csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(**convert),
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError, pa.ArrowException) as error:
        expected = (
            "whole, valid Parquet"
            if _is_parquet(path)
            else "whole, in UTF-8, separated by commas, with its header on the first line"
        )
        cause = ascii(str(error)[:300])[1:-1]
        raise InputError(f"{path} cannot be read: {cause}. The file must be {expected}.") from error
