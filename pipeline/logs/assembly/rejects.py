"""Keep rejected rows with their reasons, and stop when they are too many."""

import uuid
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.assembly.auctions import SEVERAL_ROWS
from pipeline.logs.assembly.tally import Tally, day_name
from pipeline.logs.parsing.log_file import LogFile
from pipeline.schema import COLUMNS, with_all

OTHER_ROW_IS_BAD = "Another row of its auction is bad."
_MOST_TO_DROP = 1 / 3  # No message advises leaving out more of a log than this.


class Rejects:
    """The rejected rows of the auction log and the click log, kept on disk by day."""

    def __init__(self) -> None:
        self.by_day: dict[str, list[Path]] = {}
        self.first: dict[str, tuple[str, int, str]] = {}
        """For each log, the file, row and reason of its earliest bad row."""

    def add(self, log: str, rows: pl.DataFrame, files: Sequence[LogFile], folder: Path) -> None:
        if not len(rows):
            return
        names = [file.name for file in files]
        rows = with_all(rows, COLUMNS).with_columns(
            pl.col("file").replace_strict(range(len(names)), names),
            position=pl.when(pl.col("position") > 0).then("position"),
        )
        first = rows.drop_nulls("reason").select("file", "row", "reason").sort(pl.all()).row(0)
        self.first[log] = min(first, self.first.get(log, first))
        rows = rows.sort("auction_hash", "file", "row", "ad_id").with_columns(log=pl.lit(log))
        reason = pl.col("reason").fill_null(OTHER_ROW_IS_BAD)
        rows = rows.select("day", "log", "file", "row", reason, *COLUMNS)
        for day_rows in rows.partition_by("day"):
            path = folder / f"{uuid.uuid4().hex}.parquet"
            day_rows.write_parquet(path, compression_level=1)
            self.by_day.setdefault(day_name(day_rows["day"][0]), []).append(path)

    def merge(self, other: "Rejects") -> None:
        for day, paths in other.by_day.items():
            self.by_day.setdefault(day, []).extend(paths)
        for log, first in other.first.items():
            self.first[log] = min(first, self.first.get(log, first))

    def require_few(self, counts: Counter[str], share: float, tally: Tally) -> None:
        for log, things in (("auctions", "auctions"), ("clicks", "rows of the click log")):
            bad, read = counts[f"rejected_{log}"], counts[f"{log}_read"]
            if bad and (bad > share * read or (bad == read and log == "auctions")):
                file, row, reason = self.first[log]
                remedy = (
                    f", or raise max_rejected_share under [input] from {share:g} to leave them out"
                )
                raise InputError(
                    f"{file}, row {row}: {reason}{_of_revisions(tally) * (SEVERAL_ROWS in reason)}"
                    f"\n{bad:,} of {read:,} {things} ({bad / read:.1%}) would be rejected. Correct "
                    f"them{remedy * (bad < _MOST_TO_DROP * read)}."
                )


def _of_revisions(tally: Tally) -> str:
    if tally.repeats < _MOST_TO_DROP * tally.rows:
        return (
            ' If bids are revised within an auction, set repeated_bids = "highest" or "last" under '
            "[input]."
        )
    return (
        f" Such rows are {tally.repeats / tally.rows:.0%} of the log, so do not drop them with "
        "repeated_bids unless you know that they revise one bid."
    )
