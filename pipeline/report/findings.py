"""The results of all the steps, gathered once."""

from dataclasses import dataclass
from typing import Self

import polars as pl

from pipeline.settings import Settings
from pipeline.steps.batch import AD
from pipeline.steps.catalogue import CATALOGUE, Catalogue
from pipeline.steps.clicks import CLICK_MODEL, Clicks
from pipeline.steps.distributions import DISTRIBUTIONS, Distributions
from pipeline.steps.frontier import FRONTIER, Frontier
from pipeline.steps.replays import REPLAYS, Replays
from pipeline.steps.rule import LOGGED_RULE, LoggedRule
from pipeline.steps.study import Result, Study
from pipeline.steps.values import VALUE_BOUNDS, Values


@dataclass(frozen=True)
class Findings:
    settings: Settings
    log: Catalogue
    rule: LoggedRule
    clicks: Clicks
    values: Values
    distributions: Distributions
    replays: Replays
    frontier: Frontier

    @classmethod
    def of(cls, study: Study) -> Self:
        return cls(
            study.settings,
            study[CATALOGUE],
            study[LOGGED_RULE],
            study[CLICK_MODEL],
            study[VALUE_BOUNDS],
            study[DISTRIBUTIONS],
            study[REPLAYS],
            study[FRONTIER],
        )

    @property
    def warnings(self) -> list[str]:
        results = (result for result in vars(self).values() if isinstance(result, Result))
        return [warning for result in results for warning in result.warnings]

    @property
    def simulated(self) -> bool:
        return self.settings.input.simulated or self.log.source.simulated

    def ads(self) -> pl.DataFrame:
        return ad_table(self.log, self.clicks, self.values)


def ad_table(log: Catalogue, clicks: Clicks, values: Values | None = None) -> pl.DataFrame:
    """`ads.csv`. What the log cannot tell is empty, never 0."""
    unknown = pl.lit(None, pl.Float64)
    ads = log.table.hstack(clicks.table).select(
        *AD,
        impressions=pl.when(log.has("position")).then("impressions"),
        clicks=pl.when(log.has("clicked")).then("clicks"),
        bid=pl.when(log.has("bid")).then("bid"),
        ctr="ctr",
        ctr_se=unknown,
        abandonment="abandonment",
        abandonment_se=unknown,
    )
    if values:
        return ads.hstack(values.table)
    return ads.with_columns(value_low=unknown, value_high=unknown, value=unknown)
