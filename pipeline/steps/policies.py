"""The policies to replay, and what the log can say of each."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.config.plugins import load_rankers
from pipeline.config.policies import BASELINE, PolicyGrid
from pipeline.config.policy_spec import POLICY_SCHEMA, PolicySpec
from pipeline.errors import InputError
from pipeline.evaluation.budgets import Budgets
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.grid import Named, ShownAds, default_grid
from pipeline.evaluation.market import FittedMarket, ReplayBatch, Scenario
from pipeline.evaluation.support import unsupported_reason
from pipeline.fitted.log import LogSummary
from pipeline.formatting import share
from pipeline.logs.lookups import BY_KEYWORD, CREDITS, read_lookup
from pipeline.schema import extra
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model.step import CLICK_MODEL
from pipeline.steps.conversion_model import CONVERSION_MODEL
from pipeline.steps.distributions import DISTRIBUTIONS
from pipeline.steps.logged_rule.inference import NO_BONUS
from pipeline.steps.logged_rule.step import LOGGED_RULE
from pipeline.steps.strategies.step import world_of
from pipeline.steps.value_bounds import VALUE_BOUNDS
from pipeline.study.batch import Batch
from pipeline.study.result import Figures, Result, Table
from pipeline.study.step import Step, Study
from replay.equilibrium import equilibrium_caveat


class Policies(Result):
    """The table has a row for each policy, the logged rule first, with its `number`."""

    by_ad: Table

    @property
    def rules(self) -> list[PolicySpec]:
        return [PolicySpec.of(row) for row in self.table.iter_rows(named=True)]

    def figures(self) -> Figures:
        return {"policies": len(self.table), "supported": int(self.table["supported"].sum())}


def policies(study: Study) -> Policies:
    """The config's policies, or a grid scaled to the log, and which of them the log supports."""
    log, logged, grids = study[CATALOGUE], study[LOGGED_RULE], study.settings.policies
    log.require(study.settings.extra_columns())
    if grids:
        singly = [len(grid) == 1 for grid in grids for _ in range(len(grid))]
        return tabled(study, list(_configured(grids, logged.rule, log)), singly)
    named = default_grid(
        ShownAds.of(log.sample, logged),
        logged.rule,
        study[CLICK_MODEL],
        has_distributions=study[DISTRIBUTIONS].value is not None,
        both_pricings=log.all_per_impression,
    )
    return tabled(study, named, [False] * len(named))


def tabled(study: Study, others: Sequence[Named], named_singly: Sequence[bool]) -> Policies:
    """Table the logged rule and these policies, with what the log can say of each."""
    log, logged = study[CATALOGUE], study[LOGGED_RULE].rule
    named = [(BASELINE, logged), *others]
    rules = [rule for _, rule in named]
    by_ad, warnings = _lookups(study, rules)
    replay_batch = _market(study, rules, by_ad).replay_batch(log.sample.head(2000))
    _try_each_kind(named, replay_batch)

    reasons = [unsupported_reason(rule, replay_batch) for rule in rules]
    # Reserves by row or by keyword may be missing from a small sample.
    varied = log.has("reserve_price") or any(rule.by_keyword for rule in rules)
    seen = replay_batch.market.replay_batch(log.sample) if varied else replay_batch
    table = pl.from_dicts([rule.row() for rule in rules], POLICY_SCHEMA).select(
        pl.int_range(pl.len()).alias("number"),
        pl.Series("policy", [name for name, _ in named]),
        pl.all(),
        supported=pl.Series([reason is None for reason in reasons]),
        unsupported_reason=pl.Series(reasons, dtype=pl.String),
        placements=pl.Series([_placements(rule, logged) for rule in rules], dtype=pl.String),
        substitute=pl.Series([_caveat(rule, seen) for rule in rules], dtype=pl.String),
        named_singly=pl.Series([True, *named_singly]),
    )
    for name in sorted(seen.market.kept & {rule.quality for rule in _of_placements(rules)}):
        if unranked := 1 - float(np.mean(log.sample.floats(extra(name, "number")) > 0)):
            warnings.append(
                f"Rows whose {name} is empty or not above 0: about {share(unranked)}. They do not "
                "compete under a policy that ranks by it."
            )
    warnings += [
        f"The log cannot support {count:,} of the {len(table):,} policies. For each: {reason}"
        for reason, count in Counter(filter(None, reasons)).items()
    ]
    return Policies(table=table, by_ad=by_ad, warnings=warnings)


def evaluator_of(study: Study) -> Evaluator:
    log = study[CATALOGUE]
    return Evaluator(study, log, market_of(study), Budgets.read(study.settings.study, log))


def market_of(study: Study) -> FittedMarket:
    market = _market(study, study[POLICIES].rules, study[POLICIES].by_ad)
    return replace(market, world=world_of(study))


def market_for(study: Study, named: Sequence[Named], trial: Batch) -> FittedMarket:
    """Build the fitted market for policies that need not be among the study's."""
    rules = [rule for _, rule in named]
    market = _market(study, rules, _lookups(study, rules)[0])
    _try_each_kind(named, market.replay_batch(trial))
    return replace(market, world=world_of(study))


def _market(study: Study, rules: Sequence[PolicySpec], by_ad: pl.DataFrame) -> FittedMarket:
    rankers, rules = load_rankers(study.settings.rankers), _of_placements(rules)
    for name, make in {rule.ranker: rule.traits.from_distributions for rule in rules}.items():
        if make:
            rankers[name] = study[DISTRIBUTIONS].ranker(name, make)
    slots = max(rule.slots for rule in rules)
    return FittedMarket(
        study[LOGGED_RULE],
        study[CLICK_MODEL],
        study[CONVERSION_MODEL],
        study[VALUE_BOUNDS],
        by_ad,
        rankers,
        slots,
        kept=frozenset(study.settings.input.keep),
    )


def changed_policy(
    rule: PolicySpec, grid: PolicyGrid, log: LogSummary, where: str
) -> Iterator[PolicySpec]:
    """Apply each of a grid's combinations to a rule. `where` names the grid in messages."""
    log.require_placements(grid.placements or (), where)
    if any(grid.bonus_weight or ()) and not log.has("score_bonus"):
        raise InputError(f"{where} sets a bonus_weight, but {NO_BONUS}")
    return (rule.changed(grid.placements, **keys) for keys in grid.combinations())


def _configured(
    grids: Sequence[PolicyGrid], logged: PolicySpec, log: LogSummary
) -> Iterator[Named]:
    for number, grid in enumerate(grids, 1):
        for rule in changed_policy(logged, grid, log, f"policies[{number}]"):
            yield grid.name or f"policy {number}", rule


def _of_placements(policies: Sequence[PolicySpec]) -> list[PolicySpec]:
    return [rule for policy in policies for rule in policy.each]


def _placements(rule: PolicySpec, logged: PolicySpec) -> str | None:
    """Name the placements that a policy changes, unless that is none or all."""
    names = rule.changed_placements(logged)
    return ", ".join(names) if 0 < len(names) < len(rule.each) else None


def _caveat(rule: PolicySpec, seen: ReplayBatch) -> str | None:
    caveats = (equilibrium_caveat(part.policy(rule), part.auctions) for part in seen.parts)
    return next(filter(None, caveats), None)


def _lookups(study: Study, rules: Sequence[PolicySpec]) -> tuple[pl.DataFrame, list[str]]:
    """The tables that rules name, as columns with a row for each ad."""
    ads = study[CATALOGUE].table
    columns, warnings, rules = {}, [], _of_placements(rules)
    for lookup, paths in (
        (CREDITS, {r.credits for r in rules}),
        (BY_KEYWORD, {r.by_keyword for r in rules}),
    ):
        for path in sorted(filter(None, paths)):
            table, more_warnings = read_lookup(study.locate(path), lookup, ads[lookup.key[0]])
            by_ad = ads.select(lookup.key).join(
                table, on=lookup.key, how="left", maintain_order="left"
            )
            if lookup is CREDITS:
                columns[path] = by_ad["credit"].fill_null(1.0)
            else:
                columns |= {f"{path}:{key}": by_ad[key] for key in ("reserve_price", "exponent")}
            warnings += more_warnings
    return pl.DataFrame(columns), warnings


def _try_each_kind(named: Sequence[Named], replay_batch: ReplayBatch) -> None:
    """Fail now, with the policy's name, rather than halfway through the replay."""
    kinds = {(r.ranker, r.traits, r.quality, r.exponent): (name, r) for name, r in named}
    for name, rule in kinds.values():
        ranker = replay_batch.market.policy(rule).rule
        if ranker.needs_continuation and not replay_batch.market.clicks.has_continuation:
            raise InputError(
                f"{name}: {rule.ranker} ranks by the chance that users read on past each ad, "
                "and this log gives none. It needs clicks on pages of several ads, or a "
                "continuation column."
            )
        try:
            replay_batch.outcome(Scenario(rule))
        except Exception as error:
            if rule.ranker not in replay_batch.market.rankers and not isinstance(error, ValueError):
                raise
            raise InputError(
                f"{name}: the ranker {rule.ranker} failed on this log: {error!r}."
            ) from error


POLICIES = Step(
    "policies",
    "Listing the policies",
    policies,
    Policies,
    (CATALOGUE, LOGGED_RULE, CLICK_MODEL, VALUE_BOUNDS, DISTRIBUTIONS),
    ("policies", "rankers"),
)
