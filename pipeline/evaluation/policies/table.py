"""The policies to replay, and what the log can say of each."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import polars as pl

from pipeline.config.policies import BASELINE, PolicyGrid
from pipeline.config.policy_spec import POLICY_SCHEMA, PolicySpec
from pipeline.errors import InputError, suggest
from pipeline.evaluation.policies.fitted import fitted_market, read_tables
from pipeline.evaluation.policies.formula_checks import formula_warnings
from pipeline.evaluation.policies.grid import Named, ShownAds, default_grid
from pipeline.evaluation.policies.scenario_checks import scenario_warnings
from pipeline.evaluation.policies.support import Support
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import Counterfactual, ReplayBatch
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.segments import NO_BONUS, SegmentTable
from pipeline.passes.result import Figures, Result, Table
from pipeline.warnings.notice import Notice


class Policies(Result):
    """The table has a row for each policy, the logged rule first, with its `number`."""

    tables: dict[str, SegmentTable] = {}
    by_ad: Table = pl.DataFrame()
    """The tables as older stores have them: a column of credits, or one named `path:key`."""

    @property
    def all_tables(self) -> dict[str, SegmentTable]:
        older: dict[str, dict[str, pl.Series]] = defaultdict(dict)
        for column in self.by_ad:
            path, _, key = column.name.rpartition(":")
            if key not in ("reserve_price", "exponent"):
                path, key = column.name, "credit"
            older[path][key] = column
        return self.tables | {path: SegmentTable(table=pl.DataFrame(older[path])) for path in older}

    @cached_property
    def rules(self) -> list[PolicySpec]:
        return [PolicySpec.of(row) for row in self.table.iter_rows(named=True)]

    @cached_property
    def labels(self) -> list[str]:
        """What each policy changes, after its name if the user gave it one."""
        changes = (rule.describe_changes(self.rules[0]) for rule in self.rules)
        return [
            words if re.fullmatch(r"policy \d+", name) else f"{name}: {words}"
            for name, words in zip(self.table["policy"], changes, strict=True)
        ]

    def number_of(self, policy: str | int) -> int:
        """Find a policy by its name, or by its number in the frontier."""
        names, numbers = self.table["policy"], self.table.filter(policy=str(policy))["number"]
        if isinstance(policy, int) or (numbers.is_empty() and str(policy).isdecimal()):
            numbers = self.table.filter(number=int(policy))["number"]
        if len(numbers) > 1:
            raise InputError(
                f"{len(numbers):,} policies are named {policy!r}. Give one's number from the "
                f"frontier, such as {numbers[0]}."
            )
        if numbers.is_empty():
            hint = suggest(str(policy), names.unique(maintain_order=True))
            raise InputError(f"There is no policy {policy!r}. {hint}")
        return int(numbers[0])

    def figures(self) -> Figures:
        return {"policies": len(self.table), "supported": int(self.table["supported"].sum())}


def configured_policies(fits: Fits, grids: Sequence[PolicyGrid]) -> Policies:
    """Table the policies of these grids, or with none, the default sweep."""
    log, logged = fits.log, fits.rule
    if grids:
        singly = [len(grid) == 1 for grid in grids for _ in range(len(grid))]
        return table_policies(fits, list(_configured(grids, logged.rule, log)), singly)
    named = default_grid(
        ShownAds.of(log.sample, logged),
        logged.rule,
        fits.clicks,
        live=log.quality_name,
        has_distributions=fits.distributions.value is not None,
        both_pricings=log.all_per_impression,
    )
    return table_policies(fits, named, [False] * len(named))


def table_policies(fits: Fits, others: Sequence[Named], named_singly: Sequence[bool]) -> Policies:
    """Table the logged rule and these policies, with what the log can say of each."""
    log, logged = fits.log, fits.rule.rule
    named = [(BASELINE, logged), *others]
    rules = [rule for _, rule in named]
    tables, warnings = read_tables(fits, rules)
    market = fitted_market(fits, rules, tables)
    support = Support.of(market, log.sample)
    _try_each_kind(named, support.small)
    warnings += scenario_warnings(fits, market, rules)

    def caveat(rule: PolicySpec) -> str | None:
        # Reserves by row or by segment may be missing from a small sample.
        seen = (
            support.whole() if log.has("reserve_price") or market.inputs.tables else support.small
        )
        return seen.equilibrium_caveat(rule)

    reasons = list(map(support.reason, rules))
    table = pl.from_dicts([rule.row() for rule in rules], POLICY_SCHEMA).select(
        pl.int_range(pl.len()).alias("number"),
        pl.Series("policy", [name for name, _ in named]),
        pl.all(),
        supported=pl.Series([reason is None for reason in reasons]),
        unsupported_reason=pl.Series(reasons, dtype=pl.String),
        placements=pl.Series([_placements(rule, logged) for rule in rules], dtype=pl.String),
        substitute=pl.Series(list(map(caveat, rules)), dtype=pl.String),
        named_singly=pl.Series([True, *named_singly]),
    )
    warnings += formula_warnings(fits, rules, support.whole)
    for reason, count in Counter(filter(None, reasons)).items():
        text = (
            f"The log cannot support {count:,} of the {len(table):,} policies. For each: {reason}"
        )
        warnings.append(Notice("unsupported-policies", text, policies=count))
    return Policies(table=table, tables=tables, warnings=warnings)


def changed_policy(
    rule: PolicySpec, grid: PolicyGrid, log: LogSummary, where: str
) -> Iterator[PolicySpec]:
    """Apply each of a grid's combinations to a rule. `where` names the grid in messages."""
    log.require_placements(grid.placements or (), where)
    if any(grid.bonus_weight or ()) and not log.has("score_bonus"):
        raise InputError(f"{where} sets a bonus_weight, but {NO_BONUS}")
    for keys in grid.combinations():
        yield rule.changed(grid.placements, **keys)


def _configured(
    grids: Sequence[PolicyGrid], logged: PolicySpec, log: LogSummary
) -> Iterator[Named]:
    for number, grid in enumerate(grids, 1):
        for rule in changed_policy(logged, grid, log, f"policies[{number}]"):
            yield grid.name or f"policy {number}", rule


def _placements(rule: PolicySpec, logged: PolicySpec) -> str | None:
    """Name the placements that a policy changes, unless that is none or all."""
    names = rule.changed_placements(logged)
    return ", ".join(names) if 0 < len(names) < len(rule.each) else None


def _try_each_kind(named: Sequence[Named], replay_batch: ReplayBatch) -> None:
    """Replay one policy of each kind on a sample, so that a bad one fails early and by name."""
    kinds = {
        (
            r.ranker,
            r.traits,
            r.quality,
            r.exponent,
            r.without,
            r.bid_scale,
            r.score,
            r.eligibility,
            r.by_segment,
        ): (name, r)
        for name, r in named
    }
    for name, rule in kinds.values():
        ranker = replay_batch.market.ranker(rule)
        if ranker.needs_continuation and not replay_batch.market.clicks.has_continuation:
            raise InputError(
                f"{name}: {rule.ranker} ranks by the chance that users read on past each ad, "
                "and this log gives none. It needs clicks on pages of several ads, or a "
                "continuation column."
            )
        try:
            replay_batch.outcome(Counterfactual(rule))
        except InputError:
            raise
        except Exception as error:
            if rule.ranker not in replay_batch.market.rankers and not isinstance(error, ValueError):
                raise
            raise InputError(
                f"{name}: the ranker {rule.ranker} failed on this log: {error!r}."
            ) from error
