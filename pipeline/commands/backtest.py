"""Predict an experiment that has already run, from its control alone."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from estimators.decision.observed import ArmTotals, observed_lifts
from pipeline.config import Settings
from pipeline.config.plugins import load_strategies
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.evaluation.agreement import side_by_side, which_world
from pipeline.logs.campaigns import read_campaigns
from pipeline.logs.ingest import ingest
from pipeline.logs.provenance.merging import first_rejects
from pipeline.schema import stored_name
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.logged_rule.step import LOGGED_RULE
from pipeline.steps.policies import POLICIES, tabled
from pipeline.steps.ranges import RANGES
from pipeline.store import atomic
from pipeline.store.store import Store, read_shard
from pipeline.store.tables import write_table
from pipeline.study.batch import GROUPS, Batch
from pipeline.study.cluster import mapper_for
from pipeline.study.progress import Progress
from pipeline.study.step import Study

NAME = "backtest"
_STRAY_SHARE = 0.01
_BY_DATE = (
    "The two rules ran on different days, so the observed lift includes whatever else changed."
)
_BY_ROW = (
    "The log has a reserve on each row, and the prediction keeps the control's. If the treatment "
    "changed it, name the treatment under [[policies]]."
)
_DELAY = (
    "Conversions that have not yet arrived are missing from the newest days, which lowers the "
    "observed lift in conversions and sales, and in revenue from bids per conversion."
)
_SHARED_BUDGETS = (
    "The table's budgets are for both arms, so they are not used. A campaign whose strategy is "
    "budget is held to what it spent in the control."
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
    warnings: list[str]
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
            whole = Study(settings, Store(scratch / "whole"))
            ingest(settings, whole.store, output=out, mapper=progress.watching(mapper))
            control, treatment = _arms(whole, split, scratch)
        warnings = [_BY_DATE] if split.change else []
        if split.column and settings.study.campaigns:
            warnings += _drop_budgets(control, scratch / "campaigns.parquet")
        # Both arms have the notes on the reading of the files, which are given once.
        own = [w for w in treatment[CATALOGUE].warnings if w not in control[CATALOGUE].warnings]
        warnings += [f"In the treatment: {warning}" for warning in own]
        with progress.stage("Observing both rules"):
            observed = observed_lifts(_totals(control, "control"), _totals(treatment, "treatment"))
            inferred = None if settings.policies else treatment.run(LOGGED_RULE)
        if inferred:
            warnings += [f"In the treatment: {warning}" for warning in inferred.warnings]
            if any(each.rule.reserve_price is None for each in inferred.each):
                warnings.append(_BY_ROW)
        if split.change and control[CATALOGUE].has("converted"):
            warnings.append(_DELAY)
        control.mapper = progress.watching(mapper)
        for step in FRONTIER.lineage():
            with progress.stage(step.doing):
                if step is POLICIES and inferred:
                    named = [("treatment", _treatment(control, treatment))]
                    warnings += control.keep(step, tabled(control, named, [True])).warnings
                else:
                    warnings += control.run(step).warnings
        observed = {
            metric: lift
            for metric, lift in observed.items()
            if control[CATALOGUE].has(_SEEN_IN[metric]) and metric in control[FRONTIER].table
        }
        table = side_by_side(observed, control[FRONTIER].table, control[RANGES].worlds)
        write_table(table, staging, NAME)
        if len(rejects := first_rejects(whole.store, whole.days)):
            write_table(rejects, staging, f"{NAME}_rejects")
    verdict = which_world(table, is_split=bool(split.column))
    return Backtest(control[LOGGED_RULE].rule, control[POLICIES].rules[1], table, warnings, verdict)


def _drop_budgets(control: Study, copy: Path) -> list[str]:
    """Study the control with a copy of the campaigns table that has no budgets, and say so."""
    settings = control.settings
    assert settings.study.campaigns
    known = load_strategies(settings.strategies)
    ids = control[CATALOGUE].campaigns["campaign_id"]
    table, warnings = read_campaigns(settings.study.campaigns, ids, known)
    if not table["budget"].count():
        return []
    table.drop("budget").write_parquet(copy)
    control.settings = settings.changed("study", campaigns=str(copy))
    return [*warnings, _SHARED_BUDGETS]


def _treatment(control: Study, treatment: Study) -> PolicySpec:
    """The control's rule, with the keys that were inferred for each placement of the treatment."""
    policy = control[LOGGED_RULE].rule
    known = [placement.name for placement in control[CATALOGUE].placements]
    pairs = zip(treatment[CATALOGUE].placements, treatment[LOGGED_RULE].each, strict=True)
    # Backwards, so that the busiest placement lends the policy its keys.
    for placement, its in reversed(list(pairs)):
        if placement.name in known:
            keys = {key: setting for key, setting in its.keys().items() if setting is not None}
            policy = policy.changed([placement.name], **keys)
    return policy


def _arms(whole: Study, split: Split, folder: Path) -> tuple[Study, Study]:
    settings, studies = whole.settings, []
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
        study = Study(
            settings if name == "control" else _without_rule(settings), Store(folder / name)
        )
        for day in whole.days:
            parts = (part(path, within) for path in whole.store.shards(day))
            study.store.write_day(day.day, filter(len, parts), day.source)
        if not study.store.days():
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
        log = study.run(CATALOGUE)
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
        studies.append(study)
    return studies[0], studies[1]


def _without_rule(settings: Settings) -> Settings:
    effects = {
        name: {"position_effects": own.position_effects}
        for name, own in settings.placements.items()
        if own.position_effects
    }
    return settings.replaced(auction={}, placements=effects)


def _totals(study: Study, arm: str) -> ArmTotals:
    """Sum an arm's logged revenue and clicks, unless too many clicks have no price."""
    log = study[CATALOGUE]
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

    totals = ArmTotals.added(log.batches(study).map(sums))
    if totals.unpriced_share > _STRAY_SHARE:
        things = "charges" if log.has_units else "clicks"
        raise InputError(
            f"In the {arm}, {totals.unpriced_share:.0%} of {things} have no price, so its revenue "
            "cannot be observed. Fill them in, or leave out those days."
        )
    return totals
