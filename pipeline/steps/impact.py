"""Where the candidate policy's gains and losses fall."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from estimators.shards import sum_by
from pipeline.config.responses import FIXED, Bidders
from pipeline.evaluation.evaluator import METRICS, Evaluator
from pipeline.evaluation.market import ReplayBatch, Scenario
from pipeline.schema import COLUMNS, extra
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.recommendation import RECOMMENDATION, scenarios
from pipeline.study.ad_sums import add_up
from pipeline.study.result import Figures, Record, Result, Table
from pipeline.study.step import Step, Study
from replay import Allocation

_TOTALS = (*METRICS, "impressions")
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
        sums = _sums(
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
            slices.append(_compared(rows).select(label, pl.lit(name).alias("slice"), pl.all()))
        advertisers.append(
            _advertisers(_compared(by_ad.with_columns(value="advertiser_id"))).select(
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


def _sums(evaluator: Evaluator, arms: Sequence[Scenario], names: Sequence[str]) -> pl.DataFrame:
    """Totals by `slice` and `value`, for the logged rule and `after`. The slice "" is by ad."""
    days = pl.Series(evaluator.log.days)
    stored = {
        name: name if name in COLUMNS else extra(name)
        for name in names
        if name not in ("day", "position")
    }

    def summarise(replay_batch: ReplayBatch, page: Allocation) -> pl.DataFrame:
        auctions, shown = replay_batch.auctions, np.flatnonzero(page.position)
        count = auctions.spread(auctions.weight)[shown]
        clicks = page.clicks(auctions, replay_batch.users)[shown] * count
        totals = pl.DataFrame(
            {
                "revenue": clicks * page.price[shown],
                "clicks": clicks,
                "welfare": clicks * auctions.value[shown],
                "impressions": count,
            }
        )
        keys = {
            "": pl.Series(replay_batch.batch.ad[shown]),
            "position": pl.Series(page.position[shown]),
            "day": days.gather(replay_batch.batch.ints("day")[shown]),
        }
        keys |= {
            name: replay_batch.batch.rows[column].gather(shown) for name, column in stored.items()
        }
        parts = [
            sum_by(totals.with_columns(value=key), "value").with_columns(
                pl.col("value").cast(pl.String).fill_null(""), slice=pl.lit(name)
            )
            for name, key in keys.items()
        ]
        held = pl.DataFrame(
            {"slice": "auctions ", "value": "", "impressions": auctions.weight.sum()}
        )
        return pl.concat([*parts, held], how="diagonal")

    pieces = evaluator.pages(arms, summarise, list(stored.values()))
    parts = (
        part.with_columns(after=bool(arm)) for piece in pieces for arm, part in enumerate(piece)
    )
    return add_up(parts, "slice", "value", "after")


def _compared(rows: pl.DataFrame) -> pl.DataFrame:
    """For each `value`: totals under the logged rule and the policy, and the lifts."""
    arms = {
        f"{name}{suffix}": pl.when(after=arm).then(name).otherwise(0.0)
        for name in _TOTALS
        for suffix, arm in (("_logged", False), ("", True))
    }
    columns = [pl.col("value")]
    for name in _TOTALS:
        before, after = pl.col(f"{name}_logged"), pl.col(name)
        lift = pl.when(before > 0).then(after / before - 1)
        columns += [before, after, lift.alias(f"{name}_lift")]
    return (
        sum_by(rows.select("value", **arms), "value")
        .select(columns)
        .sort(pl.col("value").cast(pl.Float64, strict=False), "value")
    )


def _advertisers(compared: pl.DataFrame) -> pl.DataFrame:
    before, after = (
        (pl.col(f"revenue{arm}") / pl.col(f"clicks{arm}")).fill_nan(None) for arm in ("_logged", "")
    )
    return compared.select(
        advertiser_id="value",
        **{f"spend{suffix}": f"revenue{suffix}" for suffix in ("_logged", "", "_lift")},
        **{name: name for name in ("clicks_logged", "clicks", "clicks_lift")},
        price_logged=before,
        price=after,
        price_lift=pl.when(before > 0).then(after / before - 1),
        priced_out=pl.col("impressions") == 0,
    )


IMPACT = Step("impact", "Finding winners and losers", impact, Impact, (POLICIES, RECOMMENDATION))
