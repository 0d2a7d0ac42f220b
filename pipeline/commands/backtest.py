"""Predict an experiment that has already run, from its control alone."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from estimators.decision.observed import ArmTotals, observed_lifts
from pipeline.config import Settings
from pipeline.config.formulas import INFER, used_parameters
from pipeline.config.plugins import load_strategies
from pipeline.config.policy_keys import FORMULA_KEYS
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.evaluation.agreement import side_by_side, which_world
from pipeline.fits.fits import Fits
from pipeline.logs.campaigns import read_campaigns
from pipeline.logs.ingest import ingest
from pipeline.logs.provenance.merging import first_rejects
from pipeline.market.market import Market, ask
from pipeline.passes.batch import GROUPS, Batch
from pipeline.passes.cluster import mapper_for
from pipeline.passes.progress import Progress
from pipeline.passes.stored_log import StoredLog
from pipeline.report.results import warnings_of
from pipeline.schema import stored_name
from pipeline.store import atomic
from pipeline.store.store import Store, read_shard
from pipeline.store.tables import write_table
from pipeline.warnings.notice import Notice

NAME = "backtest"
_STRAY_SHARE = 0.01
_BY_DATE = Notice(
    "backtest-by-date",
    "The two rules ran on different days, so the observed lift includes whatever else changed.",
)
_BY_ROW = Notice(
    "backtest-floors",
    "The log has a reserve on each row, and the prediction keeps the control's. If the treatment "
    "changed it, name the treatment under [[policies]].",
)
_DELAY = Notice(
    "backtest-delay",
    "Conversions that have not yet arrived are missing from the newest days, which lowers the "
    "observed lift in conversions and sales, and in revenue from bids per conversion.",
)
_SHARED_BUDGETS = Notice(
    "backtest-budgets",
    "The table's budgets are for both arms, so they are not used. A campaign whose strategy is "
    "budget is held to what it spent in the control.",
)
_SEEN_IN = {
    "revenue": "price",
    "clicks": "clicked",
    "conversions": "converted",
    "sales": "converted",
}


@dataclass(frozen=True)
class Split:
    """The treatment is either a value of a `column`, or everything from a `change` day on."""

    column: str | None = None
    treatment: str | None = None
    control: str | None = None
    """By default, every other value."""
    change: date | None = None

    def arms(self, zone: str) -> tuple[pl.Expr, pl.Expr]:
        if self.change:
            treated = pl.col("timestamp").dt.convert_time_zone(zone).dt.date() >= self.change
            return ~treated, treated
        arm = pl.col(self.stored).cast(pl.String).fill_null("")
        control = arm != self.treatment if self.control is None else arm == self.control
        return control, arm == self.treatment

    @property
    def stored(self) -> str:
        return stored_name(self.column or "")


@dataclass(frozen=True)
class Backtest:
    control: PolicySpec
    treatment: PolicySpec
    table: pl.DataFrame
    """A row for each metric, observed and then predicted under each kind of bidder and world."""
    warnings: list[Notice]
    verdict: str | None
    """Which world fits the observed change, if adaptive bidders were run."""


def backtest(
    settings: Settings, split: Split, out: Path, progress: Progress | None = None
) -> Backtest:
    """Predict the treatment's lifts from the control, and write them beside the observed ones.

    The treatment's rule is the config's one policy, or else is inferred from its prices.
    """
    progress = progress or Progress()
    if sum(map(len, settings.policies)) > 1:
        raise InputError(
            "For a backtest the config may name only one policy, the treatment. With none, "
            "it is inferred."
        )
    if split.column and settings.study.budgets:
        raise InputError(
            "The arms of an experiment spend the same budgets, so the control alone cannot say "
            "when they ran out. Remove study.budgets, or backtest a change of date."
        )
    if split.column:
        settings = settings.changed("input", keep=[*settings.input.keep, split.column])
    with (
        atomic.staged(out) as staging,
        atomic.scratch(out.resolve()) as scratch,
        mapper_for(settings.cluster.scheduler, scratch) as mapper,
    ):
        with progress.stage("Reading the logs"):
            whole = StoredLog(settings, Store(scratch / "whole"), progress.watching(mapper))
            ingest(settings, whole.store, output=out, mapper=whole.mapper)
            control, treatment = _arms(whole, split, scratch)
        warnings = [_BY_DATE] if split.change else []
        if split.column and settings.study.campaigns:
            warnings += _drop_budgets(control, scratch / "campaigns.parquet")
        # Both arms have the notes on the reading of the files, which are given once.
        own = [notice for notice in treatment.log.warnings if notice not in control.log.warnings]
        with progress.stage("Observing both rules"):
            observed = observed_lifts(_totals(control, "control"), _totals(treatment, "treatment"))
            inferred = None if settings.policies else treatment.rule
        own += inferred.warnings if inferred else []
        warnings += [notice.reworded(f"In the treatment: {notice}") for notice in own]
        if inferred and any(each.rule.reserve_price is None for each in inferred.each):
            warnings.append(_BY_ROW)
        if split.change and control.log.has("converted"):
            warnings.append(_DELAY)
        control.progress = progress
        named = [("treatment", _treatment(control, treatment))] if inferred else None
        predicted = ask(Market(control), control.settings, named)
        frontier = predicted.frontier.table
        warnings += warnings_of(predicted.behind_lifts())
        observed = {
            metric: lift
            for metric, lift in observed.items()
            if control.log.has(_SEEN_IN[metric]) and metric in frontier
        }
        table = side_by_side(observed, frontier, predicted.ranges.worlds)
        write_table(table, staging, NAME)
        if len(rejects := first_rejects(whole.store, whole.days)):
            write_table(rejects, staging, f"{NAME}_rejects")
    verdict = which_world(table, is_split=bool(split.column))
    return Backtest(control.rule.rule, predicted.policies.rules[1], table, warnings, verdict)


def _drop_budgets(control: Fits, copy: Path) -> list[Notice]:
    """Study the control with a copy of the campaigns table that has no budgets, and say so."""
    settings = control.settings
    assert settings.study.campaigns
    known = load_strategies(settings.strategies)
    ids = control.log.campaigns["campaign_id"]
    table, warnings = read_campaigns(settings.study.campaigns, ids, known)
    if not table["budget"].count():
        return []
    table.drop("budget").write_parquet(copy)
    control.stored.settings = settings.changed("study", campaigns=str(copy))
    return [*warnings, _SHARED_BUDGETS]


def _treatment(control: Fits, treatment: Fits) -> PolicySpec:
    """The control's rule, with the keys that were inferred for each placement of the treatment."""
    policy = control.rule.rule
    known = [placement.name for placement in control.log.placements]
    pairs = zip(treatment.log.placements, treatment.rule.each, strict=True)
    # Backwards, so that the busiest placement lends the policy its keys.
    for placement, its in reversed(list(pairs)):
        if placement.name in known:
            keys = {key: setting for key, setting in its.keys().items() if setting is not None}
            before = dict(policy.on(known.index(placement.name)).parameters)
            found = its.inferred_parameters.items()
            moved = {name: each.value for name, each in found if not each.allows(before[name])}
            keys |= {"parameters": moved, "by_segment": None}
            policy = policy.changed([placement.name], **keys)
    return policy


def _arms(whole: StoredLog, split: Split, folder: Path) -> tuple[Fits, Fits]:
    settings, fitted = whole.settings, []
    arms = dict(zip(("control", "treatment"), split.arms(settings.input.time_zone), strict=True))

    def part(path: Path, within: pl.Expr) -> pl.DataFrame:
        rows = read_shard(path)
        if len(mixed := rows.filter(within.n_unique().over("auction_id") > 1)):
            raise InputError(
                f"Auction {mixed['auction_id'][0]!r} has several values of {split.column!r}. "
                "A backtest needs each auction to be in one arm."
            )
        return rows.filter(within)

    for name, within in arms.items():
        # [auction] describes the control. The treatment's rule is inferred afresh.
        own = settings if name == "control" else _without_rule(settings)
        stored = StoredLog(own, Store(folder / name), whole.mapper)
        for day in whole.days:
            parts = (part(path, within) for path in whole.store.shards(day))
            stored.store.write_day(day.day, filter(len, parts), day.source)
        if not stored.store.days():
            seen = f"Its days run from {whole.days[0].day} to {whole.days[-1].day}."
            if split.column:
                some = (
                    read_shard(whole.store.shards(whole.days[0])[0], [split.stored])
                    .to_series()
                    .unique()
                    .sort()
                    .head(8)
                )
                seen = f"{split.column!r} has values such as {', '.join(map(repr, some))}."
            raise InputError(f"The log has no auction in the {name}. {seen}")
        log = (fits := Fits(stored)).log
        if "conversion" in log.bid_units and not log.has("converted"):
            raise InputError(
                f"The {name} has bids per conversion and no conversions, so its revenue cannot be "
                "observed. Add the column converted."
            )
        if not log.has_charges:
            raise InputError(
                f"The {name} has no prices or no clicks, so its revenue cannot be observed. "
                "Add both."
            )
        fitted.append(fits)
    return fitted[0], fitted[1]


def _without_rule(settings: Settings) -> Settings:
    """Keep only the form of each rule's formula, whose parameters are then inferred."""

    def kept(keys: dict[str, Any], rule: dict[str, Any]) -> dict[str, Any]:
        free = dict.fromkeys(used_parameters(rule), INFER)
        form = {key: keys[key] for key in keys if key in (*FORMULA_KEYS, "position_effects")}
        return form | {"parameters": keys.get("parameters", {}) | free}

    placements = {
        name: kept(own.model_dump(exclude_none=True), settings.rule_of(name))
        for name, own in settings.placements.items()
    }
    auction = settings.auction.model_dump(exclude_none=True)
    return settings.replaced(auction=kept(auction, auction), placements=placements)


def _totals(fits: Fits, arm: str) -> ArmTotals:
    """Sum an arm's logged revenue and clicks, unless too many clicks have no price."""
    log = fits.log
    has_position = log.has("position")

    def sums(batch: Batch) -> ArmTotals:
        return ArmTotals.of(
            batch.offsets,
            batch.floats("weight", 1.0),
            batch.group,
            GROUPS,
            price=batch.floats("price"),
            charged=batch.charged(has_position),
            clicked=batch.clicked(has_position),
            converted=batch.floats("converted", 0.0),
            conversion_value=batch.floats("conversion_value"),
        )

    totals = ArmTotals.added(log.batches(fits.stored).map(sums))
    if totals.unpriced_share > _STRAY_SHARE:
        things = "charges" if log.has_units else "clicks"
        raise InputError(
            f"In the {arm}, {totals.unpriced_share:.0%} of {things} have no price, so its revenue "
            "cannot be observed. Fill them in, or leave out those days."
        )
    return totals
