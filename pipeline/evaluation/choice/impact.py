"""Where the candidate policy's gains and losses fall."""

import numpy as np
import polars as pl

from pipeline.config.responses import ADAPTIVE, FIXED, Bidders, Response
from pipeline.evaluation.choice.recommendation import Candidate
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.slices import (
    AUCTIONS,
    BY_BIDDER,
    SliceSums,
    model_variances,
    spender_table,
    sums_by_slice,
)
from pipeline.fits.fitted_market import CONVERSION_METRICS, LIFT_METRICS, Counterfactual
from pipeline.passes.result import Figures, Record, Result, Table
from replay.arrays import Bools

_SPENT = 0.99
_ALWAYS_SLICED = ("keyword", "ad_id", "advertiser_id", "day", "position")


class CoverageLoss(Record):
    priced_out: int
    """How many advertisers the logged rule shows and the policy never does."""
    empty_before: float
    empty_after: float
    """The shares of auctions that show no ad."""
    ads_before: float | None = None
    ads_after: float | None = None
    """How many ads a page shows, on average."""
    top_ad_changes: float | None = None
    """The share of pages whose first ad changes or goes, in a sample and without budgets."""


class Impact(Result):
    """One policy's effect on slices of the log, advertisers, campaigns and placements.

    The table is `slices.csv`. If there is no policy to examine, only `campaigns` is filled, with
    the logged figures.
    """

    number: int | None = None
    advertisers: Table = pl.DataFrame()
    campaigns: Table = pl.DataFrame()
    placements: Table = pl.DataFrame()
    coverage_loss: dict[Bidders, CoverageLoss] = {}

    def figures(self) -> Figures:
        return self.coverage_loss[FIXED.name].model_dump() if self.coverage_loss else {}


def find_impact(evaluation: Evaluation, candidate: Candidate | None) -> Impact:
    singly = evaluation.policies.table.filter("named_singly")["number"]
    evaluator = evaluation.evaluator
    if not candidate and len(singly) < 2:
        return Impact(campaigns=_logged_campaigns(evaluator))
    number = candidate.number if candidate else singly[1]
    horizons = [FIXED, *([candidate.long_run.response] if candidate and candidate.long_run else [])]
    limits = evaluation.adaptive.held.get(number)
    if not candidate and limits is not None and evaluation.fits.strategies.is_described:
        horizons.append(ADAPTIVE)
    log = evaluator.log
    usual = {
        "placement": log.has_placements,
        "keyword": True,
        "day": log.has("timestamp"),
        "position": True,
        "bid_unit": len(log.bid_units) > 1,
    }
    names = list(dict.fromkeys([*filter(usual.get, usual), *evaluation.settings.study.slices]))
    slices, advertisers, campaigns, placements, losses = [], [], [], [], {}
    for response in horizons:
        arms = evaluation.counterfactuals(response, [number])
        further = ["advertiser_id", *[BY_BIDDER] * log.has("campaign_id")]
        [sums] = sums_by_slice(evaluator, arms, list(dict.fromkeys([*names, *further])))
        of_models, label = (
            model_variances(evaluator, arms, names),
            pl.lit(response.name).alias("bidders"),
        )
        if log.has_placements:
            placements.append(_placements(evaluation, response, number).select(label, pl.all()))
        for name in names:
            rows = _slice_rows(evaluation, response, number, name, sums, of_models[name])
            slices.append(rows.select(label, pl.lit(name).alias("slice"), pl.all()))
        by_advertiser = sums.compared("advertiser_id")
        advertisers.append(spender_table(by_advertiser, "advertiser_id").select(label, pl.all()))
        if log.has("campaign_id"):
            campaigns.append(_campaigns(evaluator, arms, sums, limits).select(label, pl.all()))
        losses[response.name] = _coverage_loss(evaluator, arms, sums, advertisers[-1])
    return Impact(
        table=pl.concat(slices),
        number=number,
        advertisers=pl.concat(advertisers),
        campaigns=pl.concat(campaigns or [pl.DataFrame()]),
        placements=pl.concat(placements or [pl.DataFrame()]),
        coverage_loss=losses,
    )


def lifts_by(evaluation: Evaluation, column: str) -> pl.DataFrame:
    """The rows of `slices.csv` for one column, for each response and policy but the first."""
    evaluator, tables = evaluation.evaluator, []
    is_ours = column in _ALWAYS_SLICED and column not in evaluation.fits.columns.names
    name = column if is_ours else evaluation.fits.columns.find(column)
    for response in evaluation.responses:
        numbers = evaluation.numbers(response)[1:]
        logged, *others = arms = evaluation.counterfactuals(response, numbers)
        by_policy = sums_by_slice(evaluator, arms, [name])
        for number, other, sums in zip(numbers, others, by_policy, strict=True):
            of_models = model_variances(evaluator, [logged, other], [name])[name]
            rows = _slice_rows(evaluation, response, number, name, sums, of_models)
            tables.append(
                rows.select(
                    pl.lit(evaluation.policies.table["policy"][number]).alias("policy"),
                    pl.lit(number, pl.Int64).alias("number"),
                    pl.lit(response.name).alias("bidders"),
                    pl.all(),
                )
            )
    table = pl.concat(tables)
    # A column of the log may have the name of one of ours, such as `revenue`.
    return table if column in table else table.rename({"value": column})


def _slice_rows(
    evaluation: Evaluation,
    response: Response,
    number: int,
    name: str,
    sums: SliceSums,
    of_models: pl.DataFrame,
) -> pl.DataFrame:
    rows = sums.compared(name, of_models).drop("price_margin")
    if name == "placement" and evaluation.fits.log.has_placements:
        # A placement's lift is also in placements.csv, and must have the same interval there.
        ends = _placements(evaluation, response, number)
        return rows.update(ends.select(pl.col("^.*_lift_(low|high)$"), value="placement"), "value")
    return rows


def _coverage_loss(
    evaluator: Evaluator, arms: list[Counterfactual], sums: SliceSums, advertisers: pl.DataFrame
) -> CoverageLoss:
    held = sums.impressions(AUCTIONS, after=False)
    piece = evaluator.market.replay_batch(evaluator.log.sample)
    filled, ads = (
        [sums.impressions("position", after=arm, **keys) / held for arm in (False, True)]
        for keys in ({"value": 1}, {})
    )
    was_top, is_top = (piece.outcome(arm).position == 1 for arm in arms)
    return CoverageLoss(
        priced_out=int(advertisers["priced_out"].sum()),
        empty_before=max(1 - filled[0], 0),
        empty_after=max(1 - filled[1], 0),
        ads_before=ads[0],
        ads_after=ads[1],
        top_ad_changes=piece.weight[was_top & ~is_top].sum()
        / piece.weight[piece.batch.offsets[:-1]].sum(),
    )


def _strategies(evaluator: Evaluator) -> pl.DataFrame:
    """Table each campaign's strategy, its source, target and budget, and which limit binds."""
    ids, world = evaluator.log.campaigns["campaign_id"], evaluator.market.world
    assert world is not None
    table = evaluator.fits.strategies.table.select(
        strategy=f"world {world.name}",
        strategy_source="source",
        target=pl.col("target").fill_nan(None),
        total_budget=pl.when(pl.col("budget").is_finite()).then("budget"),
        binds_logged=world.logged_binds,
    )
    return ids.to_frame().hstack(table.head(len(ids)))


def _logged_campaigns(evaluator: Evaluator) -> pl.DataFrame:
    if not len(evaluator.log.campaigns):
        return pl.DataFrame()
    logged = evaluator.fits.strategies.table.head(len(evaluator.log.campaigns))
    return _strategies(evaluator).select(
        pl.lit(FIXED.name).alias("bidders"),
        pl.all(),
        spend_logged=logged["spend"],
        clicks_logged=logged["clicks"],
    )


def _campaigns(
    evaluator: Evaluator, arms: list[Counterfactual], sums: SliceSums, held: Bools | None
) -> pl.DataFrame:
    """Table each campaign's strategy, bid multipliers, totals and markup (value over bid)."""
    ids, markups = evaluator.log.campaigns["campaign_id"], evaluator.market.values.campaigns
    table = _strategies(evaluator).with_columns(value=pl.int_range(len(ids)).cast(pl.String))
    world = evaluator.market.world
    assert world is not None
    for name, arm in zip(("multiplier_logged", "multiplier"), arms, strict=True):
        # A campaign that bids its values has no single multiplier on its logged bids.
        scales = not (
            arm.response.in_equilibrium or (arm.bids and arm.bids.share[: len(ids)].any())
        )
        keep = arm.bids.keep[: len(ids)] if arm.bids else 1.0
        table = table.with_columns(pl.when(scales).then(pl.lit(keep)).alias(name))
    if len(markups):
        by_margin = pl.when(pl.lit(np.isnan(world.explanation.price[: len(ids)]))).then(pl.all())
        table = table.hstack(
            markups.select(by_margin.name.keep()).rename(
                lambda name: name.replace("value", "markup")
            )
        )
    spent = spender_table(sums.compared(BY_BIDDER), "value")
    table = table.join(spent, on="value", maintain_order="left")
    if arms[1].bids and held is not None:
        binds = pl.lit(world.binds(*held).gather(table["value"].cast(pl.Int64)))
    else:
        binds = pl.when(pl.col("spend") >= _SPENT * pl.col("total_budget")).then(pl.lit("budget"))
    return table.drop("value").with_columns(binds=binds)


def _placements(evaluation: Evaluation, response: Response, number: int) -> pl.DataFrame:
    """Each placement's totals under the logged rule and the policy, and its lifts."""
    table = (evaluation.adaptive if response.in_rounds else evaluation.replays).by_placement
    before, after = (table.filter(bidders=response.name, number=each) for each in (0, number))
    totals = [name for name in (*LIFT_METRICS, *CONVERSION_METRICS, "impressions") if name in table]
    auctions = pl.Series("auctions", [each.auctions for each in evaluation.fits.log.placements])
    logged = before.select("placement", auctions, pl.col(totals).name.suffix("_logged"))
    return logged.hstack(after.select(*totals, pl.col("^.*_lift.*$")))
