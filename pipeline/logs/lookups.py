"""Small tables that the config names: credits, settings by segment, budgets and campaigns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from pipeline.config import Settings
from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.formats.header import plain
from pipeline.logs.formats.table import TOTAL
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.opening import open_log
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.sources.find import one_file
from pipeline.schema import MAX_SLOTS, Column, LogKind, with_all
from pipeline.store.tables import unguarded
from pipeline.warnings.notice import Notice


@dataclass(frozen=True)
class Lookup:
    kind: LogKind
    key: tuple[str, ...]
    notes: tuple[str, ...] = ()
    """Columns that only describe the others."""


_ADVERTISER = Column("text", "the advertiser", gaps=False)
_CREDIT = Column(
    "number", "the share paid", gaps=False, least=1e-9, most=1, rule="a share above 0, at most 1"
)
_AMOUNT = Column("number", "money", money=True)
_NUMBER = Column("number", "a setting", least=-1e15, rule="a number from -1e15 to 1e15")
_SETTINGS = {
    "reserve_price": _AMOUNT,
    "exponent": Column("number", "on quality", least=-10, most=10, rule="a number from -10 to 10"),
    "bonus_weight": _NUMBER,
    "slots": Column(
        "whole",
        "ads on a page",
        least=1,
        most=MAX_SLOTS,
        rule=f"a whole number from 1 to {MAX_SLOTS}",
    ),
    "reserve_score": Column("number", "the least score"),
    "increment": _AMOUNT,
    "tick": replace(_AMOUNT, least=1e-15, rule="a number above 0"),
}
PAGE_KEYS = ("slots", "reserve_score", "increment", "tick")
"""The settings that are the same for all the candidates of an auction."""
_RANKER = Column("text", "the ranker that the settings were tuned for")

CREDITS = Lookup(
    LogKind(
        "table of credits",
        ("advertiser_id", "credit"),
        {"advertiser_id": _ADVERTISER, "credit": _CREDIT},
        configured=False,
    ),
    ("advertiser_id",),
)
BUDGETS = Lookup(
    LogKind(
        "table of budgets",
        ("advertiser_id", "budget"),
        {
            "advertiser_id": _ADVERTISER,
            "day": Column("time", "the day", rule="a date such as 2026-01-31"),
            "budget": _AMOUNT,
        },
        configured=False,
    ),
    ("advertiser_id", "day"),
)
CAMPAIGNS = Lookup(
    LogKind(
        "table of campaigns",
        ("campaign_id", "strategy"),
        {
            "campaign_id": Column("text", "the campaign", gaps=False),
            "strategy": Column("text", "how it bids", gaps=False),
            "day": BUDGETS.kind.columns["day"],
            "budget": _AMOUNT,
            "target": Column(
                "number",
                "a cost per conversion, or sales over spend",
                rule="a number above 0, such as 12.50 or 400%, or empty",
                money=True,
                may_be_ratio=True,
            ),
        },
        configured=False,
    ),
    ("campaign_id", "day"),
)


def _settings_by(name: str, keys: Sequence[str], settings: dict[str, Column]) -> Lookup:
    columns = {key: Column("text", "a key") for key in keys} | settings | {"ranker": _RANKER}
    return Lookup(LogKind(name, (*keys,), columns, configured=False), (*keys,), ("ranker",))


BY_KEYWORD = _settings_by(
    "table by keyword", ["keyword"], {key: _SETTINGS[key] for key in ("reserve_price", "exponent")}
)


def segment_lookup(name: str, parameters: Collection[str]) -> Lookup:
    """Tell a table's settings from its keys, by its header. `keywords.csv` is such a table."""
    known = _SETTINGS | dict.fromkeys(parameters, _NUMBER)
    spelt = {plain(key): key for key in (*known, "ranker", "auctions")}
    header = open_lookup(
        name, Lookup(LogKind("table of segments", (), {}, configured=False), ())
    ).table.header
    keys = [column for column in header if column and plain(column) not in spelt]
    settings = {key: known[key] for key in map(spelt.get, map(plain, header)) if key in known}
    if not settings:
        raise InputError(f"{name} gives no setting. Name a column for one of {', '.join(known)}.")
    if not keys:
        raise InputError(f"{name} needs a column of the log to be keyed by, such as category.")
    return _settings_by("table of segments", keys, settings)


def read_lookup(name: str, lookup: Lookup, known: pl.Series) -> tuple[pl.DataFrame, list[Notice]]:
    """The table, and a warning if its first column names things that are not among the `known`."""
    table, warnings = read_rows(open_lookup(name, lookup), lookup, known)
    return table.drop("row"), warnings


def _has_repeats(rows: pl.DataFrame, lookup: Lookup) -> bool:
    keys = rows.select(lookup.key).filter(~pl.first().fill_null("").str.contains(TOTAL))
    return keys.n_unique() < len(keys)


def open_lookup(name: str, lookup: Lookup) -> LogFile:
    return open_log(one_file(name), lookup.kind, Settings())


def read_rows(file: LogFile, lookup: Lookup, known: pl.Series) -> tuple[pl.DataFrame, list[Notice]]:
    """As `read_lookup`, with each `row` of the file, for further checks to name."""
    first, name = lookup.key[0], file.name
    wanted = [column for column in lookup.kind.columns if column not in lookup.key + lookup.notes]
    if file.columns.keys().isdisjoint(wanted):
        raise InputError(f"{name}: the {lookup.kind.name} needs a column {' or '.join(wanted)}.")
    reader = Reader([file], lookup.kind, Input())
    batches: list[pl.DataFrame] = []
    for batch in reader.batches():
        batches.append(with_all(batch, lookup.kind.columns))
        # A key that comes twice is refused below, so the rest need not fill the memory.
        if len(batches).bit_count() == 1 and _has_repeats(pl.concat(batches), lookup):
            break
    if not sum(map(len, batches)):
        raise InputError(f"{name} is empty: it has a header but no rows.")
    table = reader.with_gaps_marked(pl.concat(batches))
    given = pl.col(first).fill_null("")
    in_log = given.is_in(known.unique().implode())
    table = table.filter(in_log | ~given.str.contains(TOTAL))
    if len(bad := table.drop_nulls("reason")):
        raise InputError(f"{file.where(bad['row'][0])}: {bad['reason'][0]}")
    table = table.with_columns(pl.when(in_log).then(given).otherwise(unguarded(given)))
    if len(twice := table.filter(~pl.struct(lookup.key).is_first_distinct())):
        texts = (key for key in lookup.key if twice[key].dtype == pl.String)
        keys = (f"{key} {twice[key][0]!r}" for key in texts)
        raise InputError(
            f"{file.where(twice['row'][0])}: {' with '.join(keys)} is there twice. Keep one row."
        )
    if not len(table):
        raise InputError(f"{name} is empty: it has no rows but totals.")
    warnings = [note.reworded(f"{Path(name).name}: {note}") for note in file.notes]
    if len(unknown := table.filter(~in_log)):
        example = f"{unknown[first][0]!r} in row {unknown['row'][0]}"
        if len(unknown) == len(table):
            raise InputError(
                f"{name}: no {first} is in the log, such as {example}. Spell them as the log "
                f"does, which has {known.min()!r}."
            )
        warnings.append(
            Notice(
                "lookup-table",
                f"{Path(name).name} has {len(unknown):,} rows whose {first} is not in the log. The "
                f"first is {example}. If they ran on these days, spell them as the log does.",
                rows=len(unknown),
            )
        )
    return table.select(*lookup.kind.columns, "row"), warnings
