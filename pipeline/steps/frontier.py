"""Lifts over the logged rule, the Pareto frontier, and the best policy within the limits."""

from typing import Any

import polars as pl
from pydantic import BaseModel

from pipeline.settings import BASELINE, StudyLimits
from pipeline.steps.replays import REPLAYS
from pipeline.steps.rule import LOGGED_RULE
from pipeline.steps.study import Figures, Result, Step, Study
from replay.frontier import pareto

METRICS = ("revenue", "clicks", "welfare")
_NOISE = 1e-9


class Recommendation(BaseModel):
    policy: str
    ranker: str
    pricing: str
    exponent: float
    reserve_price: float | None
    reserve_score: float
    bidders: str
    revenue_lift: float | None
    clicks_lift: float | None
    welfare_lift: float | None
    text: str


class Frontier(Result):
    """The table is `frontier.csv`."""

    recommendation: Recommendation

    def figures(self) -> Figures:
        return {"result": self.recommendation.text, "on_frontier": int(self.table["pareto"].sum())}


def frontier(study: Study) -> Frontier:
    """Each policy's lifts over the logged rule, and which no other beats on every metric."""
    totals = study[REPLAYS].table
    lifts: dict[str, pl.Expr] = {}
    for metric in METRICS:
        baseline = pl.col(metric).first()
        lifts[f"{metric}_lift"] = pl.when(baseline > 0).then(pl.col(metric) / baseline - 1)
        lifts[f"{metric}_lift_low"] = lifts[f"{metric}_lift_high"] = pl.lit(None, pl.Float64)
    table = totals.select(
        pl.exclude("supported", "unsupported_reason"),
        **lifts,
        pareto=pareto(totals.select(METRICS).to_numpy(), totals["supported"].to_numpy()),
        supported="supported",
        unsupported_reason="unsupported_reason",
    )
    limits = study.settings.study
    best = within_limits(table, limits).row(0, named=True)
    text = (
        _verdict(best, limits)
        if table["supported"].sum() > 1
        else "The log supports none of the other policies."
    )
    if study[LOGGED_RULE].poor_fidelity():
        text += " Treat this with care: the logged rule reproduces the log poorly."
    warnings = [
        "Bids are held as logged, so the lifts describe the day of launch. Advertisers will "
        "adjust, and the settled effect may be larger or smaller.",
        "Lifts have no confidence intervals, and the best of many policies tends to flatter "
        "itself.",
        "No advertiser is assumed to have a budget. Where budgets bind, higher prices bring in "
        "less than shown.",
    ]
    return Frontier(
        table=table, recommendation=Recommendation(**best, text=text), warnings=warnings
    )


def within_limits(table: pl.DataFrame, limits: StudyLimits) -> pl.DataFrame:
    """Supported policies that lose no more than allowed: most revenue first, ties in order."""

    def keeps(metric: str, loss: float) -> pl.Expr:
        return pl.col(metric) >= pl.col(metric).first() * (1 - loss - _NOISE)

    allowed = table.filter(
        "supported",
        keeps("clicks", limits.max_clicks_loss),
        keeps("welfare", limits.max_welfare_loss),
    )
    share_of_best = (pl.col("revenue") / pl.col("revenue").max()).round(9)
    return allowed.sort(share_of_best, descending=True, maintain_order=True)


def describe(row: dict[str, Any]) -> str:
    """A policy in words."""
    price = row["reserve_price"]
    reserve = (
        "the logged reserves"
        if price is None
        else f"reserve price {price:g}"
        if price
        else "no reserve price"
    )
    score = f", reserve score {row['reserve_score']:g}" if row["reserve_score"] else ""
    return f"{row['ranker']} ranking with exponent {row['exponent']:g}{score} and {reserve}"


def percent(lift: float | None) -> str:
    return "n/a" if lift is None else f"{lift:+.1%}".replace("-0.0%", "+0.0%").replace("-", "−")


def _verdict(best: dict[str, Any], limits: StudyLimits) -> str:
    within = (
        f"at most {limits.max_clicks_loss * 100:g}% of clicks and "
        f"{limits.max_welfare_loss * 100:g}% of welfare"
    )
    if best["policy"] == BASELINE:
        return f"Keep the logged rule: no supported policy earns more while losing {within}."
    lifts = ", ".join(f"{metric} {percent(best[f'{metric}_lift'])}" for metric in METRICS)
    return (
        f"At the logged bids, the most revenue for losing {within} comes from {describe(best)}: "
        f"{lifts}."
    )


FRONTIER = Step(
    "frontier", "Tracing the frontier", frontier, Frontier, (LOGGED_RULE, REPLAYS), ("study",)
)
