"""Give the fitted market all that some policies need: tables, rankers, columns and expressions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from estimators.virtual_values import KEYWORD_COLUMN
from pipeline.config.plugins import load_rankers
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import FittedMarket
from pipeline.fits.scenarios import BidChanges
from pipeline.formatting import listed
from pipeline.logs.lookups import BY_KEYWORD, CREDITS, read_lookup
from pipeline.schema import extra
from pipeline.warnings.notice import Notice
from replay.policy import FITTED, LOGGED


def fitted_market(fits: Fits, policies: Sequence[PolicySpec], by_ad: pl.DataFrame) -> FittedMarket:
    rules, plugins = of_placements(policies), fits.settings.rankers
    named = {rule.ranker: rule.traits.from_distributions for rule in rules}
    rankers = load_rankers({name: plugins[name] for name in named if name in plugins})
    for name, needs_distributions in named.items():
        if needs_distributions:
            rankers[name] = fits.distributions.ranker(name, fits.log)
            by_ad = pl.DataFrame(
                {**by_ad.to_dict(), KEYWORD_COLUMN: fits.log.table["keyword_index"]}
            )
    for name in _qualities(rules):
        fits.columns.require_kept(name)
    return replace(
        fits.market(),
        by_ad=by_ad,
        rankers=rankers,
        slots=max(rule.slots for rule in rules),
        kept=frozenset(fits.log.kept),
        bid_changes=BidChanges.of(rules, fits.columns),
    )


def further_columns(
    fits: Fits, market: FittedMarket, policies: Sequence[PolicySpec]
) -> tuple[str, ...]:
    """The stored columns that a replay of these policies needs, beyond the usual ones."""
    # A user's own ranker may read any kept column.
    has_plugin = not market.rankers.keys().isdisjoint(fits.settings.rankers)
    numbers = fits.log.kept if has_plugin else _qualities(of_placements(policies))
    return tuple(
        sorted({*(extra(name, "number") for name in numbers), *market.bid_changes.columns})
    )


def tables_by_ad(fits: Fits, policies: Sequence[PolicySpec]) -> tuple[pl.DataFrame, list[Notice]]:
    """The tables that the policies name, as columns with a row for each ad."""
    log, columns, warnings, rules = fits.log, {}, [], of_placements(policies)
    for lookup, paths in (
        (CREDITS, {rule.credits for rule in rules}),
        (BY_KEYWORD, {rule.by_keyword for rule in rules}),
    ):
        for path in sorted(filter(None, paths)):
            table, more_warnings = read_lookup(
                fits.stored.table(path), lookup, log.table[lookup.key[0]]
            )
            by_ad = log.table.select(lookup.key).join(
                table, on=lookup.key, how="left", maintain_order="left"
            )
            if lookup is CREDITS:
                columns[path] = by_ad["credit"].fill_null(1.0)
            else:
                columns |= {f"{path}:{key}": by_ad[key] for key in ("reserve_price", "exponent")}
                warnings += _other_rankers(path, table, rules)
            warnings += more_warnings
    return pl.DataFrame(columns), warnings


def _other_rankers(path: str, table: pl.DataFrame, rules: Sequence[PolicySpec]) -> list[Notice]:
    tuned_for = sorted(set(table["ranker"].drop_nulls()))
    return [
        Notice(
            "tuned-for-other-ranker",
            f"{Path(path).name} was tuned for the ranker {listed(tuned_for)}, and a policy uses it "
            f"with {ranker}. The same exponent and reserve can lose revenue there.",
        )
        for ranker in sorted({rule.ranker for rule in rules if rule.by_keyword == path})
        if tuned_for and tuned_for != [ranker]
    ]


def of_placements(policies: Sequence[PolicySpec]) -> list[PolicySpec]:
    return [rule for policy in policies for rule in policy.each]


def _qualities(rules: Sequence[PolicySpec]) -> list[str]:
    return sorted({rule.quality for rule in rules} - {LOGGED, FITTED})
