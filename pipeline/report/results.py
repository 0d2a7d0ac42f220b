"""Every fit and finding of a study, gathered for its report."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Self

import polars as pl

from pipeline.config import Settings
from pipeline.evaluation.challengers import click_score_table
from pipeline.evaluation.choice.decision import Decision
from pipeline.evaluation.choice.impact import Impact
from pipeline.evaluation.choice.keyword_settings import TunedKeywords
from pipeline.evaluation.choice.placement_settings import TunedPlacements
from pipeline.evaluation.choice.recommendation import Recommendation
from pipeline.evaluation.frontier import Frontier
from pipeline.evaluation.launch.replays import Replays
from pipeline.evaluation.policies.table import Policies
from pipeline.evaluation.settling.adaptive import Adaptive
from pipeline.evaluation.settling.ranges import Ranges
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.conversions.stored import ConversionFit
from pipeline.fits.distributions import Distributions
from pipeline.fits.fitted_market import LIFT_METRICS
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.monte_carlo import MonteCarlo
from pipeline.fits.rule.stored import POOR_FIDELITY, LoggedRule
from pipeline.fits.strategies.stored import StrategyFit
from pipeline.fits.values.stored import ValueFit
from pipeline.passes.batch import AD
from pipeline.passes.lazy import LazyResult
from pipeline.passes.result import Result
from pipeline.report.age import Age
from pipeline.simulation.truth import Truth
from pipeline.warnings.notice import Notice
from pipeline.warnings.ranking import CodedWarning, ranked


@dataclass(frozen=True)
class StudyResults:
    """Everything that a report is made from. Warnings are listed in the order of the fields."""

    settings: Settings
    day_digests: dict[str, str]
    log: LogSummary
    rule: LoggedRule
    clicks: ClickFit
    conversions: ConversionFit
    values: ValueFit
    distributions: Distributions
    strategies: StrategyFit
    policies: Policies
    replays: Replays
    adaptive: Adaptive
    ranges: Ranges
    monte_carlo: MonteCarlo
    frontier: Frontier
    recommendation: Recommendation
    sensitivity: Result
    impact: Impact
    keywords: TunedKeywords
    placements: TunedPlacements
    what_if: str | None = None
    """The name of the what-if, if this study is one that runs beside a nightly study."""

    @classmethod
    def of(cls, decision: Decision) -> Self:
        """Gather every fit and finding, and so work out any that is not yet known."""
        owners = (decision.fits, decision)
        results = {
            field.name: getattr(owner, field.name)
            for field in fields(cls)
            for owner in owners
            if isinstance(getattr(type(owner), field.name, None), LazyResult)
        }
        return cls(decision.settings, decision.fits.stored.day_digests, **results)

    @property
    def warnings(self) -> list[Notice]:
        return warnings_of(result for result in vars(self).values() if isinstance(result, Result))

    @property
    def has_poor_fidelity(self) -> bool:
        return self.rule.poor_fidelity() or bool(self.replays.missed_placements)

    @property
    def is_unchecked(self) -> bool:
        """Whether the log has nothing that the replay could be checked against."""
        return self.rule.fidelity is None and not self.has_poor_fidelity

    @property
    def assumptions(self) -> list[Notice]:
        return assumptions_of(self.rule, self.log, self.clicks, self.frontier)

    @cached_property
    def coded_warnings(self) -> list[CodedWarning]:
        return ranked(self.warnings, self.assumptions)

    @property
    def metrics(self) -> tuple[str, ...]:
        return (*LIFT_METRICS, *self.conversions.metrics)

    @property
    def age(self) -> Age:
        return Age.of(self.log.days, self.settings)

    @property
    def truth(self) -> Truth | None:
        return Truth.read(Path(self.settings.input.truth)) if self.settings.input.truth else None

    @property
    def simulated(self) -> bool:
        return self.log.is_simulated(self.settings)

    def placement_frontier(self) -> pl.DataFrame:
        tables = [
            table for table in (self.replays.by_placement, self.adaptive.by_placement) if len(table)
        ]
        if not tables:
            return pl.DataFrame()
        rows = pl.concat(tables).filter(pl.col("bidders").is_in(self.settings.study.bidders))
        policy = self.policies.table["policy"].gather(rows["number"])
        return rows.select(
            "number",
            policy,
            "bidders",
            "placement",
            *self.metrics,
            pl.col("^.*_lift(_low|_high)?$"),
        )

    def click_scores(self) -> pl.DataFrame:
        return click_score_table(self.log, self.clicks, self.policies.rules, self.frontier.table)

    def ads(self) -> pl.DataFrame:
        return ad_table(self.log, self.clicks, self.values, self.strategies)


def warnings_of(results: Iterable[Result]) -> list[Notice]:
    """Each warning once, in the order of the results, but with poor fidelity first."""
    notices = dict.fromkeys(notice for result in results for notice in result.warnings)
    return sorted(notices, key=lambda notice: notice.code != POOR_FIDELITY)


def assumptions_of(rule: LoggedRule, *others: Result) -> list[Notice]:
    """The warnings that belong beside the headline. Those of the pricing come first."""
    return [notice for result in (rule, *others) for notice in result.assumptions]


def ad_table(
    log: LogSummary,
    clicks: ClickFit,
    values: ValueFit | None = None,
    strategies: StrategyFit | None = None,
) -> pl.DataFrame:
    """Build the table of `ads.csv`. A figure that the log cannot give is null, never 0."""
    unknown = pl.lit(None, pl.Float64)
    optional = dict.fromkeys(("bid_unit", "bid_per_click"), log.has_units)
    optional["campaign_id"] = log.has("campaign_id")
    ads = log.table.with_columns(clicks.table).select(
        *AD,
        impressions=pl.when(log.has("position")).then("impressions"),
        clicks=pl.when(log.has("clicked")).then("clicks"),
        bid=pl.when(log.has("bid")).then("bid"),
        **{name: name for name in ("ctr", "ctr_se", "abandonment", "abandonment_se")},
        **{name: name for name, is_known in optional.items() if is_known},
    )
    if values is None:
        return ads.with_columns(value_low=unknown, value_high=unknown, value=unknown)
    ads = ads.hstack(values.table.select(pl.exclude("sne_low", "sne_high")))
    if strategies is None or strategies.ads.is_empty():
        return ads
    is_logged = (ads["value_source"] == "logged").fill_null(False)
    by_strategy = strategies.ads.filter(~is_logged.gather(strategies.ads["ad"]))
    numbered = ads.with_columns(ad=pl.int_range(pl.len()))
    return numbered.update(by_strategy, on="ad", include_nulls=True).sort("ad").drop("ad")
