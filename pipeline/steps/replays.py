"""Replay the log under every policy."""

import operator
from functools import reduce

import polars as pl

from estimators.shards import cores
from pipeline.settings import BASELINE
from pipeline.steps.batch import Batch
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.clicks import CLICK_MODEL
from pipeline.steps.policies import configured_policies, default_policies
from pipeline.steps.rule import LOGGED_RULE
from pipeline.steps.study import Figures, Result, Step, Study
from pipeline.steps.support import unsupported_reason
from pipeline.steps.values import VALUE_BOUNDS
from replay.gsp import Totals, replay

_POLICY_COLUMNS = {
    "policy": pl.String,
    "ranker": pl.String,
    "pricing": pl.String,
    "exponent": pl.Float64,
    "reserve_price": pl.Float64,
    "reserve_score": pl.Float64,
    "bidders": pl.String,
}


class Replays(Result):
    """The table has a row of totals for each policy, the logged rule first."""

    observed_clicks: float | None
    observed_revenue: float | None
    """What the log itself records, to set beside the replay of the logged rule."""

    def figures(self) -> Figures:
        logged = self.table.row(0, named=True)
        return {
            "policies": len(self.table),
            "logged_revenue": logged["revenue"],
            "logged_clicks": logged["clicks"],
        }


def replays(study: Study) -> Replays:
    """Expected revenue, clicks, impressions and welfare of each policy, with bids as logged."""
    log, rule, clicks, values = (
        study[CATALOGUE],
        study[LOGGED_RULE],
        study[CLICK_MODEL],
        study[VALUE_BOUNDS],
    )
    sample, grids = rule.auctions(log.sample(study)), study.settings.policies
    others = (
        configured_policies(grids, rule.policy) if grids else default_policies(sample, rule.policy)
    )
    named = [(BASELINE, rule.policy), *others]
    policies = [policy for _, policy in named]
    batches = log.batches(study)
    threads = max(1, cores() // len(batches))

    def replay_batch(batch: Batch) -> tuple[Totals, pl.DataFrame]:
        totals = replay(
            rule.auctions(batch),
            clicks.users(batch),
            values.of_rows(batch),
            policies,
            threads=threads,
        )
        clicked = batch.rows.filter(
            pl.col("clicked") & ((pl.col("position") > 0) | (not log.has("position")))
        )
        weight = pl.col("weight").fill_null(1.0)
        return totals, clicked.select(
            clicks=weight.sum(),
            revenue=(weight * pl.col("price")).sum(),
            unpriced=pl.col("price").null_count(),
        )

    totals, records = zip(*batches.map(replay_batch), strict=True)
    observed_clicks, observed_revenue, unpriced = pl.concat(records).sum().row(0)
    reasons = pl.Series(
        [unsupported_reason(policy, rule, sample) for policy in policies], dtype=pl.String
    )
    rows = [{"policy": name, **vars(policy), "bidders": "fixed"} for name, policy in named]
    table = pl.from_dicts(rows, _POLICY_COLUMNS).with_columns(
        **vars(reduce(operator.add, totals)),
        supported=reasons.is_null(),
        unsupported_reason=reasons,
    )
    counts = reasons.drop_nulls().alias("reason").value_counts().sort("reason").rows()
    return Replays(
        table=table,
        observed_clicks=observed_clicks if log.has("clicked") else None,
        observed_revenue=observed_revenue if log.has("clicked") and not unpriced else None,
        warnings=[
            f"The log cannot support {count:,} of the {len(table):,} policies. For each: {reason}"
            for reason, count in counts
        ],
    )


REPLAYS = Step(
    "replays",
    "Replaying policies",
    replays,
    Replays,
    (CATALOGUE, LOGGED_RULE, CLICK_MODEL, VALUE_BOUNDS),
    ("policies",),
)
