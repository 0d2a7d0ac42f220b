"""The results of all the steps, gathered once."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import polars as pl

from pipeline.config import Settings
from pipeline.evaluation.evaluator import LIFT_METRICS
from pipeline.evaluation.recommendation import Recommendation
from pipeline.fitted.clicks import ClickFit
from pipeline.fitted.conversions import ConversionFit
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import POOR, LoggedRule
from pipeline.fitted.strategies import StrategyFit
from pipeline.fitted.values import ValueFit
from pipeline.report.age import Age
from pipeline.report.warning_codes import CodedWarning, ranked
from pipeline.simulation.truth import Truth
from pipeline.steps.adaptive_bids import ADAPTIVE_BIDS, Adaptive
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model.step import CLICK_MODEL
from pipeline.steps.conversion_model import CONVERSION_MODEL
from pipeline.steps.distributions import DISTRIBUTIONS, Distributions
from pipeline.steps.frontier import FRONTIER, Frontier
from pipeline.steps.impact import IMPACT, Impact
from pipeline.steps.keyword_settings import KEYWORD_SETTINGS, KeywordSettings
from pipeline.steps.logged_rule.step import LOGGED_RULE
from pipeline.steps.monte_carlo import MONTE_CARLO, MonteCarlo
from pipeline.steps.placement_settings import PLACEMENT_SETTINGS, PlacementSettings
from pipeline.steps.policies import POLICIES, Policies
from pipeline.steps.ranges import RANGES, Ranges
from pipeline.steps.recommendation.step import RECOMMENDATION
from pipeline.steps.replays import REPLAYS, Replays
from pipeline.steps.sensitivity import SENSITIVITY
from pipeline.steps.strategies.step import STRATEGIES
from pipeline.steps.value_bounds import VALUE_BOUNDS
from pipeline.study.batch import AD
from pipeline.study.result import Result
from pipeline.study.step import Study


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
    keywords: KeywordSettings
    placements: PlacementSettings
    what_if: str | None = None
    """Its name, if it is a what-if beside a nightly study."""

    @classmethod
    def of(cls, study: Study) -> Self:
        digests = {day.day: day.digest for day in study.days}
        return cls(
            settings=study.settings,
            day_digests=digests,
            log=study[CATALOGUE],
            rule=study[LOGGED_RULE],
            clicks=study[CLICK_MODEL],
            conversions=study[CONVERSION_MODEL],
            values=study[VALUE_BOUNDS],
            distributions=study[DISTRIBUTIONS],
            strategies=study[STRATEGIES],
            policies=study[POLICIES],
            replays=study[REPLAYS],
            adaptive=study[ADAPTIVE_BIDS],
            ranges=study[RANGES],
            monte_carlo=study[MONTE_CARLO],
            frontier=study[FRONTIER],
            recommendation=study[RECOMMENDATION],
            sensitivity=study[SENSITIVITY],
            impact=study[IMPACT],
            keywords=study[KEYWORD_SETTINGS],
            placements=study[PLACEMENT_SETTINGS],
        )

    @property
    def warnings(self) -> list[str]:
        results = (result for result in vars(self).values() if isinstance(result, Result))
        warnings = [warning for result in results for warning in result.warnings]
        return list(dict.fromkeys(sorted(warnings, key=lambda text: not text.startswith(POOR))))

    @property
    def has_poor_fidelity(self) -> bool:
        return self.rule.poor_fidelity() or bool(self.replays.missed_placements)

    @property
    def is_unchecked(self) -> bool:
        """Whether the log has nothing that the replay could be checked against."""
        return self.rule.fidelity is None and not self.has_poor_fidelity

    @property
    def assumptions(self) -> list[str]:
        """The warnings that belong beside the headline. Those of the pricing come first."""
        return [*self.rule.assumptions, *self.log.assumptions, *self.clicks.assumptions]

    @cached_property
    def coded_warnings(self) -> list[CodedWarning]:
        return ranked(self.warnings, self.assumptions, self.log)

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
        return self.settings.input.simulated or self.log.source.simulated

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

    def ads(self) -> pl.DataFrame:
        table, by_strategy = ad_table(self.log, self.clicks, self.values), self.strategies.ads
        if by_strategy.is_empty():
            return table
        inferred = table.with_columns(ad=pl.int_range(pl.len()))
        is_logged = (table["value_source"] == "logged").fill_null(False)
        rows = by_strategy.filter(~is_logged.gather(by_strategy["ad"]))
        return inferred.update(rows, on="ad", include_nulls=True).sort("ad").drop("ad")


def ad_table(log: LogSummary, clicks: ClickFit, values: ValueFit | None = None) -> pl.DataFrame:
    """`ads.csv`. What the log cannot tell is empty, never 0."""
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
    if values:
        return ads.hstack(values.table.drop("sne_low"))
    return ads.with_columns(value_low=unknown, value_high=unknown, value=unknown)
