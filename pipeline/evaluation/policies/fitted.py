"""Give the fitted market all that some policies need: tables, rankers, columns and expressions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from pipeline.config.formulas import used_parameters
from pipeline.config.plugins import load_rankers
from pipeline.config.policy_keys import TABLE_KEYS
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import FittedMarket
from pipeline.fits.rule.segments import SegmentTable, read_segments, require_suited
from pipeline.fits.scenarios import BidChanges
from pipeline.formatting import listed
from pipeline.logs.lookups import BY_KEYWORD, CREDITS, segment_lookup
from pipeline.warnings.notice import Notice


def fitted_market(
    fits: Fits, policies: Sequence[PolicySpec], tables: Mapping[str, SegmentTable]
) -> FittedMarket:
    rules, plugins, log = of_placements(policies), fits.settings.rankers, fits.log
    named = {rule.ranker: rule.traits.from_distributions for rule in rules}
    own = load_rankers({name: plugins[name] for name in named if name in plugins})
    fitted = {name: fits.distributions.ranker(name, log) for name in named if named[name]}
    inputs = fits.rule.inputs.including(rules, tables, fits.columns)
    return replace(
        fits.market(),
        inputs=inputs,
        rankers=own | fitted,
        slots=max(
            inputs.most_slots(r, n) for policy in policies for n, r in enumerate(policy.each)
        ),
        ranker_columns=tuple(log.kept if own else ()),
        keyword_of_ad=log.table["keyword_index"].to_numpy() if fitted else None,
        bid_changes=BidChanges.of(rules, fits.columns),
    )


def read_tables(
    fits: Fits, policies: Sequence[PolicySpec]
) -> tuple[dict[str, SegmentTable], list[Notice]]:
    """Read the tables that the policies name."""
    tables, warnings, rules = dict[str, SegmentTable](), [], of_placements(policies)
    for key in TABLE_KEYS:
        for path in sorted({getattr(rule, key) for rule in rules} - {None} - tables.keys()):
            users = [rule for rule in rules if getattr(rule, key) == path]
            parameters = {name for rule in users for name in used_parameters(rule.key_values())}
            lookup = {"credits": CREDITS, "by_keyword": BY_KEYWORD}.get(key)
            lookup = lookup or segment_lookup(fits.stored.table(path), parameters)
            tables[path], more_warnings = read_segments(path, lookup, fits.columns)
            for rule in users:
                require_suited(path, tables[path], rule, fits.log)
            warnings += more_warnings + _other_rankers(path, tables[path].table, users)
    return tables, warnings


def _other_rankers(path: str, table: pl.DataFrame, rules: Sequence[PolicySpec]) -> list[Notice]:
    tuned_for = sorted(set(table["ranker"].drop_nulls())) if "ranker" in table else []
    return [
        Notice(
            "tuned-for-other-ranker",
            f"{Path(path).name} was tuned for the ranker {listed(tuned_for)}, and a policy uses it "
            f"with {ranker}. The same exponent and reserve can lose revenue there.",
        )
        for ranker in sorted({rule.ranker for rule in rules})
        if tuned_for and tuned_for != [ranker]
    ]


def of_placements(policies: Sequence[PolicySpec]) -> list[PolicySpec]:
    return [rule for policy in policies for rule in policy.each]
