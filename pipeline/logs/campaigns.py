"""The table of campaigns: each one's strategy, and any budget and target."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.formats.header import plain
from pipeline.logs.lookups import CAMPAIGNS, open_lookup, read_rows
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.strategy_names import strategy_named, suggest_strategy
from pipeline.warnings.notice import Notice
from replay.strategies.registry import STRATEGIES

_STRATEGY, _TARGET = pl.col("strategy"), pl.col("target")
_TAKES_NO_TARGET = _STRATEGY.is_in(["manual", "budget", "fixed"])
_HIGH_RETURN = 50  # A return on spend above this is likelier to be a percentage.
_LOOKS_LIKE = {"budget": "budget", "target": "target(?!ing)|^t?cpa|^t?roas", "day": "^date$"}


def read_campaigns(
    path: str, known: pl.Series, strategies: Collection[str] | None = None
) -> tuple[pl.DataFrame, list[Notice]]:
    """Return the table and its warnings. `known` are the log's campaign ids.

    The table has `campaign_id`, `strategy`, `day` (a date, or null for every day that has no row
    of its own), `budget` and `target`. Each strategy must be among `strategies`, if those are
    given. A campaign has one strategy, and a target only if that can use one.
    """
    if not known.count():
        raise InputError(
            f"{path} describes campaigns, but the log has no campaign_id. Name its column with "
            'campaign_id = "..." under [columns], which may be "ad_id" or "advertiser_id", or '
            "remove study.campaigns."
        )
    file = open_lookup(path, CAMPAIGNS)
    table, warnings = read_rows(file, CAMPAIGNS, known)
    table = _with_our_names(file, table.with_columns(pl.col("day").dt.date()), strategies)
    _require_consistent_days(file, table)
    _require_good_targets(file, table.filter(~_TAKES_NO_TARGET))
    warnings += [*_target_warnings(file, table), *_unused_columns(file)]
    return table.with_columns(target=pl.when(~_TAKES_NO_TARGET).then(_TARGET)).drop("row"), warnings


def _with_our_names(
    file: LogFile, table: pl.DataFrame, strategies: Collection[str] | None
) -> pl.DataFrame:
    cases = table.select("strategy", "row", has_target=(_TARGET > 0).any().over("campaign_id"))
    keys, names = ["strategy", "has_target"], []
    distinct = cases.unique(keys, keep="first", maintain_order=True)
    for given, row, has_target in distinct.rows():
        name = strategy_named(given, strategies or STRATEGIES, has_target=has_target)
        if name is None and strategies:
            raise InputError(
                f"{file.where(row)}: unknown strategy {given[:60]!r}. "
                f"{suggest_strategy(given, strategies)}"
            )
        names.append(name or given)
    named = cases.join(distinct.with_columns(name=pl.Series(names)), keys, maintain_order="left")
    return table.with_columns(strategy=named["name"])


def _require_consistent_days(file: LogFile, table: pl.DataFrame) -> None:
    if len(twice := table.filter(~pl.struct(CAMPAIGNS.key).is_first_distinct())):
        raise InputError(
            f"{file.where(twice['row'][0])}: campaign_id {twice['campaign_id'][0]!r} is there "
            f"twice on {twice['day'][0]}. Keep one row."
        )
    firsts = pl.col("strategy", "row").first().over("campaign_id").name.prefix("first_")
    if len(changed := table.with_columns(firsts).filter(pl.col("first_strategy") != _STRATEGY)):
        found = changed.row(0, named=True)
        raise InputError(
            f"{file.where(found['row'])}: campaign {found['campaign_id']!r} is "
            f"{found['strategy']} here, but {found['first_strategy']} in row "
            f"{found['first_row']}. Give it one strategy. If that changed, study only the days "
            "since, or give it a new campaign_id from then on, in the log too."
        )


def _require_good_targets(file: LogFile, table: pl.DataFrame) -> None:
    if "target" not in file.columns:
        return
    # Reread the targets as text: only a % or a currency sign tells a return on spend from a cost.
    cells = (raw.select("row", cell=_TARGET.cast(pl.String)) for raw in file.batches())
    table = table.join(pl.concat(cells), "row", maintain_order="left")
    cell = pl.col("cell")
    for is_bad, remedy in (
        (_TARGET == 0, "It must be above 0. Leave it empty if it is not known."),
        (
            (_STRATEGY == "target_cpa") & cell.str.contains("%"),
            "For target_cpa it is the cost of one conversion. Give an amount, or use target_roas.",
        ),
        (
            (_STRATEGY == "target_roas") & cell.str.contains(r"\p{Sc}"),
            "For target_roas it is sales over spend. Write it as 4 or 400%, or use target_cpa.",
        ),
    ):
        if len(bad := table.filter(is_bad)):
            raise InputError(
                f"{file.where(bad['row'][0])}: {file.label('target')} is {bad['cell'][0]!r}. "
                f"{remedy}"
            )


def _target_warnings(file: LogFile, table: pl.DataFrame) -> Iterator[Notice]:
    name = Path(file.name).name
    # Exports often write 0 for a target that does not apply.
    if len(idle := table.filter(_TAKES_NO_TARGET, _TARGET > 0)):
        yield Notice(
            "lookup-table",
            f"{name}, row {idle['row'][0]}: the strategy {idle['strategy'][0]} has no target, so "
            f"this one is ignored. Rows like it: {len(idle):,}. Empty the cell, or use target_cpa "
            "or target_roas.",
            rows=len(idle),
        )
    if len(high := table.filter(_STRATEGY == "target_roas", _TARGET > _HIGH_RETURN)):
        target = high["target"][0]
        yield Notice(
            "lookup-table",
            f"{name}, row {high['row'][0]}: the target asks for sales of {target:g} times the "
            f"spend. Rows like it: {len(high):,}. If it is a percentage, write {target:g}%.",
            rows=len(high),
        )


def _unused_columns(file: LogFile) -> Iterator[Notice]:
    for ours, pattern in _LOOKS_LIKE.items():
        alike = [name for name in file.ignored if re.search(pattern, plain(name))]
        if alike and ours not in file.columns:
            yield Notice(
                "likely-column",
                f"{Path(file.name).name} has no {ours}, and its column {alike[0]!r} was not used. "
                f"If they are the same, rename it to {ours}.",
            )
