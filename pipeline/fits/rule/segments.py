"""Tables that give settings to segments of the log, such as floors by category."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from estimators.shards import Shards
from pipeline.config.formulas import BUILT_IN_SCORE
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.fits.log.columns import LogColumns
from pipeline.fits.log.stored import LogSummary
from pipeline.formatting import listed
from pipeline.logs.lookups import PAGE_KEYS, Lookup, read_lookup
from pipeline.logs.strings import starts_of
from pipeline.passes.batch import Batch
from pipeline.passes.result import Record, Table
from pipeline.store.store import read_shard
from pipeline.warnings.notice import Notice
from replay.arrays import Floats, Ints

NO_BONUS = (
    "the log has no score_bonus for it to weight. Add that column, or name yours with "
    'score_bonus = "..." under [columns].'
)

_OF_AN_AD = {"keyword", "ad_id", "advertiser_id"}
_SEGMENT = "segment number"


class SegmentTable(Record):
    """Settings for each segment, with nulls where a row keeps those that it would have had."""

    table: Table
    keys: list[str] = []
    """The stored columns whose text picks a row of the table. With none, it has one for each ad."""

    @classmethod
    def by_ad(cls, table: pl.DataFrame, keys: list[str], ads: pl.DataFrame) -> Self:
        """Look a table up once for each ad, as its `keys` are columns of the table of `ads`."""
        numbered = table.with_row_index(_SEGMENT)
        found = ads.select(keys).join(numbered, on=keys, how="left", maintain_order="left")
        return cls(table=found.drop(keys))

    @property
    def settings(self) -> list[str]:
        """The keys and parameters that it gives to any row."""
        numbers = self.table.select(pl.col(pl.Float64, pl.Int64))
        return [column.name for column in numbers if column.count()]

    def of(self, key: str, batch: Batch) -> Floats:
        """Each row's setting, or NaN if the table gives it none."""
        return np.append(self.table[key].cast(pl.Float64).to_numpy(), np.nan)[self._rows(batch)]

    def segments(self, batch: Batch) -> Ints:
        """A number for each row's segment, which is −1 for those that the table does not list."""
        if _SEGMENT not in self.table:
            return self._rows(batch)
        return self.table[_SEGMENT].cast(pl.Int64).fill_null(-1).to_numpy()[batch.ad]

    def _rows(self, batch: Batch) -> Ints:
        if not self.keys:
            return batch.ad
        numbered = self.table.select(self.keys).with_row_index(_SEGMENT)
        found = _texts(batch.rows, self.keys).join(
            numbered, on=self.keys, how="left", maintain_order="left"
        )
        return found[_SEGMENT].cast(pl.Int64).fill_null(-1).to_numpy()


def read_segments(
    path: str, lookup: Lookup, columns: LogColumns
) -> tuple[SegmentTable, list[Notice]]:
    """Read a table, and check its keys against the whole log."""
    log, name = columns.log, Path(path).name
    try:
        keys = [key if key in _OF_AN_AD else columns.find(key) for key in lookup.key]
    except InputError as error:
        raise InputError(
            f"{path}: each column must be a numeric key of [[policies]], a parameter or a column "
            f"of the log. {error}"
        ) from error
    for key, stored in zip(lookup.key, keys, strict=True):
        if keys.count(stored) > 1:
            raise InputError(f"{path}: two columns name the log's {key}. Keep one.")
    page_keys = [key for key in PAGE_KEYS if key in lookup.kind.columns]
    if (is_by_ad := {*keys} <= _OF_AN_AD) and not page_keys:
        seen = log.table.select(keys)
    else:
        seen = _segments_of_log(columns, keys, path, page_keys)
    seen = seen.rename(dict(zip(keys, lookup.key, strict=True)))
    table, warnings = read_lookup(columns.stored.table(path), lookup, seen[lookup.key[0]])
    table = table.with_columns(pl.col(lookup.key).fill_null(""))
    known_first = table.join(seen, on=lookup.key[0], how="semi", maintain_order="left")
    if len(strays := known_first.join(seen, on=lookup.key, how="anti", maintain_order="left")):
        text = (
            f"{name} has {len(strays):,} rows whose {listed(list(lookup.key))} never come together "
            f"in the log, such as {', '.join(map(repr, strays.select(lookup.key).row(0)))}."
        )
        if len(strays) == len(known_first):
            raise InputError(f"{text} No row matches. Spell them as the log does.")
        warnings.append(Notice("lookup-table", text, rows=len(strays)))
    table = table.rename(dict(zip(lookup.key, keys, strict=True)))
    if is_by_ad:
        return SegmentTable.by_ad(table, keys, log.table), warnings
    return SegmentTable(table=table, keys=keys), warnings


def require_suited(path: str, table: SegmentTable, rule: PolicySpec, log: LogSummary) -> None:
    """Raise if the table gives a setting that the rule has no place for."""
    if rule.score and (clash := {*table.settings} & BUILT_IN_SCORE.keys()):
        raise InputError(
            f"{path}: {min(clash)} is a setting of the built-in score, and the rule has its own "
            "formula. Name the column for a parameter of that formula, or leave it out."
        )
    if "bonus_weight" in table.settings and not log.has("score_bonus"):
        raise InputError(f"{path} sets a bonus_weight, but {NO_BONUS}")


def _segments_of_log(
    columns: LogColumns, keys: list[str], path: str, page_keys: Collection[str]
) -> pl.DataFrame:
    """The distinct values of the keys. A page's setting needs one of them in each auction."""

    def distinct(rows: pl.DataFrame) -> pl.DataFrame:
        texts = _texts(rows, keys)
        if page_keys:
            changes = texts.select(pl.struct(keys).rle_id()).to_series().to_numpy()
            starts = starts_of(rows["auction_hash"].to_numpy())
            if not np.isin(starts_of(changes), starts).all():
                raise InputError(
                    f"{path}: {min(page_keys)} is a setting of the whole page, and the table's "
                    "keys differ within an auction. Key it by columns of the request."
                )
        return texts.unique()

    load, stored = partial(read_shard, columns=[*keys, "auction_hash"]), columns.stored
    return pl.concat(Shards(stored.shards(), load, stored.mapper).map(distinct)).unique()


def _texts(rows: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    return pl.DataFrame([rows[key].cast(pl.String).fill_null("") for key in keys])
