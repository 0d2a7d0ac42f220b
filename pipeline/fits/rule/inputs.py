"""Turn a rule's expressions and tables into the columns and the `Policy` that the engine takes."""

import math
from collections.abc import Collection, Iterator, Mapping, MutableMapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from pipeline.config.formulas import EXPRESSION_KEYS
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.fits.log.columns import LogColumns, RowExpression, TypedColumn
from pipeline.fits.rule.segments import SegmentTable
from pipeline.logs.lookups import PAGE_KEYS
from pipeline.passes.batch import NO_LIMIT, Batch
from pipeline.passes.result import Record
from pipeline.schema import extra
from pipeline.sql import score
from pipeline.sql.engine import quoted
from pipeline.sql.expression import names_in
from replay import Auctions, Policy, Ranker
from replay.arrays import Bools, Floats
from replay.formula import Formula, Product
from replay.policy import FITTED, LOGGED

_BY_ROW = {
    "reserve_price": "reserve_prices",
    "exponent": "exponents",
    "bonus_weight": "bonus_weights",
}
_IN_SCORE_UNITS = ("exponent", "bonus_weight", "reserve_score")
_MOST_CACHED = 48


class PageKind(NamedTuple):
    """What some auctions share, so that one `Policy` suits them all."""

    placement: int = 0
    slots: int = NO_LIMIT
    settings: tuple[tuple[str, str, float], ...] = ()
    """Each table, key and value that segments give to these pages."""


class Part(NamedTuple):
    chosen: Bools
    """Which of a batch's auctions these are."""
    batch: Batch
    kind: PageKind


class Setting(NamedTuple):
    """A number for each row, from the last of some tables that gives it one."""

    key: str
    tables: tuple[str, ...]
    default: float | None = None


class Term(NamedTuple):
    """SQL for each row, with the parameters that it names. It is part of the config's `key`."""

    key: str
    sql: str
    parameters: tuple[Setting, ...]


Source = Setting | Term


class Compiled(NamedTuple):
    policy: Policy
    sources: tuple[tuple[str, Source], ...]
    """The columns that the policy reads, by name."""
    power: float = 1.0
    """The power to which the engine's scores must be raised to give the formula's own."""


def logged_table(placement: int) -> str:
    """The name of a placement's logged table. A policy may name the same file, since edited."""
    return f"[logged {placement}]"


class RuleInputs(Record):
    """The log's columns and the tables that some rules name."""

    columns: dict[str, TypedColumn] = {}
    """The columns of the expressions, by their names in lower case."""
    tables: dict[str, SegmentTable] = {}
    bids: list[str] = ["bid"]
    zone: str = "UTC"

    def including(
        self, rules: Collection[PolicySpec], tables: Mapping[str, SegmentTable], log: LogColumns
    ) -> Self:
        """Add these tables, and the columns that these rules name."""
        columns = dict(self.columns)
        named = {
            (key, text, tuple(dict(rule.parameters))): None
            for rule in rules
            for key in EXPRESSION_KEYS
            if (text := getattr(rule, key))
        }
        for key, text, parameters in named:
            found = log.expression(key, text, parameters).columns
            columns |= {each.name.lower(): each for each in found if each.stored != "bid"}
        for name in sorted({rule.quality for rule in rules} - {LOGGED, FITTED}):
            log.require_kept(name)
            columns[_as_number(name)] = TypedColumn(_as_number(name), extra(name, "number"))
        return self.model_copy(update={"columns": columns, "tables": {**self.tables, **tables}})

    @property
    def stored(self) -> list[str]:
        """The stored columns that a batch must hold."""
        keys = (key for table in self.tables.values() for key in table.keys)
        return sorted({*keys, *(column.stored for column in self.columns.values())})

    def parts(self, batch: Batch) -> Iterator[Part]:
        """Split a batch by placement, by its requests' slots, and by the settings of its pages."""
        for chosen, placed in batch.by_placement():
            kind, own = PageKind(placed.placement, placed.slots), logged_table(placed.placement)
            given = [
                (name, key)
                for name, table in self.tables.items()
                for key in PAGE_KEYS
                if key in table.table and (name == own or not name.startswith(own[:8]))
            ]
            if not given or placed.rows.is_empty():
                yield Part(chosen, placed, kind)
                continue
            firsts = Batch(placed.rows[placed.offsets[:-1]])
            values = np.column_stack([self.tables[name].of(key, firsts) for name, key in given])
            distinct, number = np.unique(np.nan_to_num(values, nan=-1), return_inverse=True, axis=0)
            for place, row in enumerate(distinct.tolist()):
                settings = tuple((*at, x) for at, x in zip(given, row, strict=True) if x >= 0)
                within = chosen.copy()
                within[chosen] = number == place
                yield Part(within, placed.where(number == place), kind._replace(settings=settings))

    def tables_of(self, rule: PolicySpec, placement: int, key: str) -> tuple[str, ...]:
        """The tables that give a rule this key or parameter. Later ones outrank earlier ones."""
        # The logged table's floors are the auctions' own, which a rule's reserve_price replaces.
        inherits = key != "reserve_price" and (
            rule.traits.uses_quality or key not in _IN_SCORE_UNITS
        )
        inherits &= not (rule.score and key in _BY_ROW)
        names = [*[logged_table(placement)] * inherits, rule.by_segment, rule.by_keyword]
        return tuple(n for n in names if n in self.tables and n and key in self.tables[n].settings)

    def most_slots(self, rule: PolicySpec, placement: int) -> int:
        tables = (self.tables[name].table for name in self.tables_of(rule, placement, "slots"))
        return max([rule.slots, *(table.select(pl.max("slots")).item() for table in tables)])

    def floors(self, auctions: Auctions, batch: Batch) -> Auctions:
        """Give the auctions of one placement any floors of its logged table."""
        table = self.tables.get(logged_table(batch.placement))
        if not table or "reserve_price" not in table.settings:
            return auctions
        floor = table.of("reserve_price", batch)
        return replace(auctions, floor=np.where(np.isnan(floor), auctions.floor, floor))

    def compiled(
        self, rule: PolicySpec, kind: PageKind, rankers: dict[str, Ranker] | None = None
    ) -> Compiled:
        """Build one placement's rule for one kind of page."""
        builder, keys = _Builder(self, rule, kind.placement), dict[str, Any]()
        for key in PAGE_KEYS if kind.settings else ():
            for table in self.tables_of(rule, kind.placement, key):
                keys.update((at[1], x) for *at, x in kind.settings if at == [table, key])
        keys["slots"] = max(min(int(keys.get("slots", rule.slots)), kind.slots), 1)
        for key, column in _BY_ROW.items():
            if tables := self.tables_of(rule, kind.placement, key):
                keys[column] = builder.named(Setting(key, tables))
        if rule.credits:
            keys["credits"] = builder.named(Setting("credit", (rule.credits,), 1.0))
        conditions, power = [f"({rule.eligibility}\n)"] * bool(rule.eligibility), 1.0
        if rule.quality not in (LOGGED, FITTED):
            quality = quoted(_as_number(rule.quality), '"')
            conditions.append(f"{quality} > 0")
            keys["quality"] = builder.term("quality", f"if({quality} > 0, {quality}, 1)")
        if conditions:
            keys["eligible"] = builder.term("eligibility", " AND ".join(conditions))
        if rule.score:
            keys["formula"], power = builder.formula(rule.score)
            keys["reserve_score"] = keys.get("reserve_score", rule.reserve_score) ** (1 / power)
        return Compiled(rule.policy(rankers, **keys), tuple(builder.sources.items()), power)

    def with_columns(
        self,
        auctions: Auctions,
        compiled: Compiled,
        batch: Batch,
        cache: MutableMapping[Source, Floats] | None = None,
    ) -> Auctions:
        """Add the columns that a policy reads. A `cache` keeps them for others on this batch."""
        if not compiled.sources:
            return auctions
        cache = {} if cache is None else cache
        columns = {name: self._column(source, batch, cache) for name, source in compiled.sources}
        return replace(auctions, columns={**auctions.columns, **columns})

    def _column(
        self, source: Source, batch: Batch, cache: MutableMapping[Source, Floats]
    ) -> Floats:
        if (column := cache.get(source)) is None:
            if isinstance(source, Term):
                column = self._evaluated(source, batch, cache)
            else:
                column = np.full(len(batch.rows), source.default, np.float64)
                for table in source.tables:
                    given = self.tables[table].of(source.key, batch)
                    column = np.where(np.isnan(given), column, given)
            if len(cache) < _MOST_CACHED:
                cache[source] = column
        return column

    def _evaluated(self, term: Term, batch: Batch, cache: MutableMapping[Source, Floats]) -> Floats:
        names = sorted(names_in(term.sql) & self.columns.keys())
        expression = RowExpression(
            term.key, term.sql, (*map(self.columns.__getitem__, names),), self.zone
        )
        parameters = {each.key: self._column(each, batch, {}) for each in term.parameters}
        alone = self.columns.get(term.sql.lower())
        cells = alone.of(batch) if alone else expression.of(batch, parameters, lenient=True)
        if term.key == "eligibility":
            if cells.dtype != pl.Boolean:
                raise expression.error("it should be a condition, such as relevance >= 0.3")
            cells = cells.fill_null(False)
        elif not (cells.dtype.is_numeric() or cells.null_count() == len(cells)):
            raise expression.error("it should give a number")
        return cells.cast(pl.Float64).to_numpy(writable=True)


class _Builder:
    """Collects the columns that one rule reads, as it names them."""

    def __init__(self, inputs: RuleInputs, rule: PolicySpec, placement: int) -> None:
        self.bids, self.sources = frozenset(inputs.bids), dict[str, Source]()
        self.parameters = {
            name.lower(): Setting(name, inputs.tables_of(rule, placement, name), value)
            for name, value in rule.parameters
        }

    def named(self, source: Source) -> str:
        self.sources[repr(source)] = source
        return repr(source)

    def term(self, key: str, sql: str) -> str:
        return self.named(Term(key, sql, self._parameters_in(sql)))

    def formula(self, text: str) -> tuple[Formula, float]:
        constants = frozenset(name for name, each in self.parameters.items() if not each.tables)
        parts = score.score_of(text, self.bids, constants)
        if not (power := self._number(parts.power)) > 0:
            raise InputError(f"score = {text!r} must rise with the bid, whose power is {power:g}.")
        return Formula(*(tuple(map(self._product, s)) for s in (parts.weight, parts.bonus))), power

    def _product(self, product: score.Product) -> Product:
        return Product(
            math.prod(map(self._number, product.coefficients), start=1.0),
            self.term("score", score.multiplied(product.factors)) if product.factors else None,
            tuple(self.term("score", base) for base, _ in product.powers),
            tuple(self._number(exponent) for _, exponent in product.powers),
        )

    def _number(self, sql: str) -> float:
        if (alone := self.parameters.get(sql.lower())) and alone.default is not None:
            return alone.default
        return _constant(sql, self._parameters_in(sql))

    def _parameters_in(self, sql: str) -> tuple[Setting, ...]:
        return tuple(each for name, each in self.parameters.items() if name in names_in(sql))


@lru_cache(maxsize=4096)
def _constant(sql: str, parameters: tuple[Setting, ...]) -> float:
    values = {each.key: np.array([each.default], np.float64) for each in parameters}
    one_row = Batch(pl.DataFrame({"row": [0]}))
    cells = RowExpression("score", sql, (), "UTC").of(one_row, values, lenient=True)
    return float(cells.cast(pl.Float64).fill_null(np.nan).item())


def _as_number(column: str) -> str:
    """What a kept column is called when its cells are read as numbers, whatever they are."""
    return f"{column.lower()} as a number"
