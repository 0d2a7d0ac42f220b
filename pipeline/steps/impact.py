"""Where the candidate policy's gains and losses fall."""

import polars as pl

from pipeline.config.responses import FIXED, Bidders
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.slices import (
    AUCTIONS,
    BY_AD,
    BY_BIDDER,
    compare_arms,
    spender_table,
    sums_by_slice,
)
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
    campaigns: Table = pl.DataFrame()
    placements: Table = pl.DataFrame()
    coverage_loss: dict[Bidders, CoverageLoss] = {}

    def figures(self) -> Figures:
        return self.coverage_loss[FIXED.name].model_dump() if self.coverage_loss else {}


def impact(study: Study) -> Impact:
    """The candidate's effect on each slice, placement, advertiser and campaign."""
    candidate, singly = (
        study[RECOMMENDATION].candidate,
        study[POLICIES].table.filter("named_singly")["number"],
    )
    if not candidate and len(singly) < 2:
        return Impact()
    number = candidate.number if candidate else singly[1]
    horizons = [FIXED, *([candidate.long_run.response] if candidate and candidate.long_run else [])]
    evaluator = evaluator_of(study)
    log = evaluator.log
    usual = {
        "placement": log.has_placements,
        "keyword": True,
        "day": log.has("timestamp"),
        "position": True,
        "bid_unit": len(log.bid_units) > 1,
    }
    names = list(dict.fromkeys([*filter(usual.get, usual), *study.settings.study.slices]))
    slices, advertisers, campaigns, placements, losses = [], [], [], [], {}
    for response in horizons:
        arms = scenarios(study, response, [number])
        sums = sums_by_slice(evaluator, arms, [name for name in names if name not in _OF_ADS])
        by_ad = (
            sums.filter(slice=BY_AD)
            .with_columns(ad=pl.col("value").cast(pl.Int64))
            .join(evaluator.log.table.select("ad", *_OF_ADS), on="ad", maintain_order="left")
        )
        pages = sums.filter(slice="position", value="1")
        label = pl.lit(response.name).alias("bidders")
        for name in names:
            rows = by_ad.with_columns(value=name) if name in _OF_ADS else sums.filter(slice=name)
            slices.append(compare_arms(rows).select(label, pl.lit(name).alias("slice"), pl.all()))
        by_advertiser = compare_arms(by_ad.with_columns(value="advertiser_id"))
        advertisers.append(spender_table(by_advertiser, "advertiser_id").select(label, pl.all()))
        if log.has("campaign_id"):
            campaigns.append(_campaigns(evaluator, arms, sums).select(label, pl.all()))
        if log.has_placements:
            placements.append(_placements(evaluator, arms).select(label, pl.all()))
        held = sums.filter(slice=AUCTIONS, after=False)["impressions"].item()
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
        campaigns=pl.concat(campaigns or [pl.DataFrame()]),
        placements=pl.concat(placements or [pl.DataFrame()]),
        coverage_loss=losses,
    )


def _campaigns(evaluator: Evaluator, arms: list[Scenario], sums: pl.DataFrame) -> pl.DataFrame:
    """Each campaign's totals, its multipliers, and its value as a multiple of its logged bids."""
    ids, markups = evaluator.log.campaigns["campaign_id"], evaluator.market.values.campaigns
    table = ids.to_frame().with_columns(value=pl.int_range(len(ids)).cast(pl.String))
    for name, arm in zip(("multiplier_logged", "multiplier"), arms, strict=True):
        # A rule that makes bidders bid their values leaves them no one multiplier.
        scales = not (
            arm.response.in_equilibrium or (arm.bids and arm.bids.share[: len(ids)].any())
        )
        keep = arm.bids.keep[: len(ids)] if arm.bids else 1.0
        table = table.with_columns(pl.when(scales).then(pl.lit(keep)).alias(name))
    if len(markups):
        table = table.hstack(markups.rename(lambda name: name.replace("value", "markup")))
    spent = spender_table(compare_arms(sums.filter(slice=BY_BIDDER)), "value")
    return table.join(spent, on="value", maintain_order="left").drop("value")


def _placements(evaluator: Evaluator, arms: list[Scenario]) -> pl.DataFrame:
    """Each placement's totals under the logged rule and the policy, and its lifts."""
    rows, totals = [], pl.col(*evaluator.metrics, "impressions")
    tables = evaluator.measure_placements(arms)
    for placement, table in zip(evaluator.log.placements, tables, strict=True):
        before = table[0].select(
            pl.lit(placement.name).alias("placement"),
            pl.lit(placement.auctions, pl.Int64).alias("auctions"),
            totals.name.suffix("_logged"),
        )
        rows.append(before.hstack(table[1].select(totals, pl.col("^.*_lift.*$"))))
    return pl.concat(rows)


IMPACT = Step("impact", "Finding winners and losers", impact, Impact, (POLICIES, RECOMMENDATION))
