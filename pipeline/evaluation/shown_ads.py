"""Every ad that each policy shows, written a piece of the log at a time."""

from pathlib import Path

import numpy as np
import polars as pl

from pipeline.evaluation.evaluation import Evaluation
from pipeline.fits.fitted_market import Outcome, ReplayBatch

_IDS = ("keyword", "ad_id", "advertiser_id", "campaign_id", "placement", "timestamp", "bid_unit")
_AT_ONCE = 8  # Policies whose rows of one shard are in memory together.


def write_shown_ads(evaluation: Evaluation, folder: Path) -> pl.LazyFrame:
    """Write the ads that each policy shows to Parquet files in `folder`, and return a scan.

    A row's amounts are for one auction, so a total is the sum of amount × `weight`.
    """
    evaluator, log = evaluation.evaluator, evaluation.fits.log
    always = ("keyword", "ad_id", "advertiser_id")
    ids = ["auction_id", *(name for name in _IDS if name in always or log.has(name))]
    metrics, paths = evaluator.metrics, list[Path]()

    def shown(piece: ReplayBatch, outcome: Outcome) -> pl.DataFrame:
        rows = np.flatnonzero(outcome.position > 0)
        columns = {"slot": outcome.position, "bid": outcome.bid, "price": outcome.price}
        columns |= {name: outcome.amounts[name] for name in metrics} | {"weight": piece.weight}
        numbers = pl.DataFrame({name: column[rows] for name, column in columns.items()})
        return piece.batch.rows.select(ids)[rows].hstack(numbers)

    for response in evaluation.responses:
        numbers = evaluation.numbers(response)
        arms = evaluation.counterfactuals(response, numbers)
        for first in range(0, len(arms), _AT_ONCE):
            for tables in evaluator.outcomes(arms[first : first + _AT_ONCE], shown, ids):
                for number, table in zip(numbers[first:], tables, strict=False):
                    paths.append(folder / f"{response.name}-{number:05}-{len(paths):09}.parquet")
                    table.select(
                        pl.lit(evaluation.policies.table["policy"][number]).alias("policy"),
                        pl.lit(number, pl.Int64).alias("number"),
                        pl.lit(response.name).alias("bidders"),
                        pl.all(),
                    ).write_parquet(paths[-1], compression_level=1)
    return pl.scan_parquet(sorted(paths), glob=False, hive_partitioning=False)
