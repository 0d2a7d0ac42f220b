"""Where the candidate policy's gains and losses fall."""

import polars as pl

from pipeline.config.responses import FIXED, Bidders
from pipeline.evaluation.slices import advertiser_table, compare_arms, sums_by_slice
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.recommendation import RECOMMENDATION, scenarios
from pipeline.study.result import Figures, Record, Result, Table
from pipeline.study.step import Step, Study

_OF_ADS = ("keyword", "advertiser_id", "ad_id")


class CoverageLoss(Record):
    priced_out: int
    """Advertisers that the logged rule shows, and the policy never does."""
    empty_before: float
    empty_after: float
    """The shares of auctions that show no ad."""


class Impact(Result):
    """The table is `slices.csv`. All is empty if there is no policy to look into."""

    number: int | None = None
    advertisers: Table = pl.DataFrame()
    coverage_loss: dict[Bidders, CoverageLoss] = {}

    def figures(self) -> Figures:
        return self.coverage_loss[FIXED.name].model_dump() if self.coverage_loss else {}


def impact(study: Study) -> Impact:
    """The candidate's effect by keyword, day, position and named column, and on each advertiser."""
    candidate, singly = (
        study[RECOMMENDATION].candidate,
        study[POLICIES].table.filter("named_singly")["number"],
    )
    if not candidate and len(singly) < 2:
        return Impact()
    number = candidate.number if candidate else singly[1]
    horizons = [FIXED, *([candidate.long_run.response] if candidate and candidate.long_run else [])]
    evaluator, names = (
        evaluator_of(study),
        list(dict.fromkeys(["keyword", "day", "position", *study.settings.study.slices])),
    )
    if not evaluator.log.has("timestamp"):
        names.remove("day")
    slices, advertisers, losses = [], [], {}
    for response in horizons:
        sums = sums_by_slice(
            evaluator,
            scenarios(study, response, [number]),
            [name for name in names if name not in _OF_ADS],
        )
        by_ad = (
            sums.filter(slice="")
            .with_columns(ad=pl.col("value").cast(pl.Int64))
            .join(evaluator.log.table.select("ad", *_OF_ADS), on="ad", maintain_order="left")
        )
        pages = sums.filter(slice="position", value="1")
        label = pl.lit(response.name).alias("bidders")
        for name in names:
            rows = by_ad.with_columns(value=name) if name in _OF_ADS else sums.filter(slice=name)
            slices.append(compare_arms(rows).select(label, pl.lit(name).alias("slice"), pl.all()))
        advertisers.append(
            advertiser_table(compare_arms(by_ad.with_columns(value="advertiser_id"))).select(
                label, pl.all()
            )
        )
        held = sums.filter(slice="auctions ", after=False)["impressions"].item()
        before, after = (
            max(1 - pages.filter(after=arm)["impressions"].to_numpy().sum() / held, 0)
            for arm in (False, True)
        )
        losses[response.name] = CoverageLoss(
            priced_out=int(advertisers[-1]["priced_out"].sum()),
            empty_before=before,
            empty_after=after,
        )
    return Impact(
        table=pl.concat(slices),
        number=number,
        advertisers=pl.concat(advertisers),
        coverage_loss=losses,
    )


IMPACT = Step("impact", "Finding winners and losers", impact, Impact, (POLICIES, RECOMMENDATION))
