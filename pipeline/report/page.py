"""`report.html`: one page that needs no network."""

from importlib.metadata import version
from typing import Any

import polars as pl

from pipeline.report.charts.style import Spec
from pipeline.report.findings import Findings
from pipeline.report.html import templates, vega
from pipeline.rules import Rule
from pipeline.steps.batch import AD
from pipeline.steps.clicks.diagnosis import GOOD_CALIBRATION
from pipeline.steps.limits import recommendable, within_limits
from pipeline.steps.rule import GOOD_FIDELITY

_TOP_POLICIES = 6
_EXTREMES = 5
_MOST_SLICES = 14
_WELL_SHOWN = 500
_RESPONSES = {
    "fixed": "Launch day",
    "equilibrium": "In equilibrium",
    "adaptive": "After bids adapt",
}

Rows = list[dict[str, Any]]


def render_page(found: Findings, charts: dict[str, Spec]) -> str:
    table, logged = found.frontier.table, found.rule.rule
    by_bidders = {
        bidders: rows for (bidders,), rows in table.group_by("bidders", maintain_order=True)
    }
    return (
        templates()
        .get_template("report.html")
        .render(
            vars(found),
            age=found.age,
            simulated=found.simulated,
            truth=found.truth,
            warnings=found.warnings,
            candidate=found.recommendation.candidate,
            describe=lambda row: Rule.of(row).describe(logged),
            named=lambda number: Rule.of(found.policies.table.row(number, named=True)).describe(
                logged
            ),
            responses=_RESPONSES,
            top={bidders: _best(found, rows) for bidders, rows in by_bidders.items()},
            ceilings={
                bidders: rows.filter(ranker="equalizing")["revenue_lift"].max()
                for bidders, rows in by_bidders.items()
            },
            value_range=_value_range(found),
            movers=_movers(found),
            slices=_slices(found),
            against_truth=_against_truth(found),
            charts=charts,
            config=found.settings.model_dump_json(indent=2, exclude_defaults=True),
            vega=vega(),
            version=version("auction-replay"),
            good_fidelity=GOOD_FIDELITY,
            good_calibration=GOOD_CALIBRATION,
        )
    )


def _best(found: Findings, rows: pl.DataFrame) -> Rows:
    """The best of each family within the limits, and every policy of a short list."""
    ranked = rows.filter(pl.col("number") > 0).sort("revenue", descending=True, maintain_order=True)
    if len(ranked) <= 2 * _TOP_POLICIES:
        return ranked.to_dicts()
    allowed = ranked.filter(
        recommendable(), within_limits(found.settings.study), pl.col("revenue_lift") > 5e-4
    )
    return (
        allowed.filter((pl.int_range(pl.len()) < 3) | pl.col("policy").is_first_distinct())
        .head(2 * _TOP_POLICIES)
        .to_dicts()
    )


def _value_range(found: Findings) -> tuple[float, float] | None:
    """The least and most that the candidate's long-run revenue lift is, over the value bounds.

    The table is of the whole log, so it is shifted to the headline, which is of the held-out half.
    """
    candidate, table = found.recommendation.candidate, found.sensitivity.table
    if not (candidate and candidate.long_run and len(table)):
        return None
    quoted = candidate.long_run.revenue_lift
    lifts = table.filter(number=candidate.number, bidders=candidate.long_run.bidders)[
        "revenue_lift"
    ]
    if quoted is None or lifts.count() < 3:
        return None
    low, estimate, high = lifts
    shifts = low - estimate, 0, high - estimate
    return quoted + min(shifts), quoted + max(shifts)


def _extremes(rows: pl.DataFrame, change: pl.Expr, count: int) -> Rows:
    ranked = rows.sort(change, descending=True, maintain_order=True)
    return (
        ranked if len(ranked) <= 2 * count else pl.concat([ranked.head(count), ranked.tail(count)])
    ).to_dicts()


def _movers(found: Findings) -> dict[str, Rows]:
    """The advertisers whose spend, clicks and price move most, once bids have settled if that is
    known.
    """
    table = found.impact.advertisers
    if table.is_empty():
        return {}
    rows = table.filter(pl.col("bidders") == pl.col("bidders").last())
    movers = {
        name: _extremes(rows, pl.col(name) - pl.col(f"{name}_logged"), _EXTREMES)
        for name in ("spend", "clicks")
    }
    # A price that hardly anybody pays may move by any amount.
    busy = rows.drop_nulls("price_lift").filter(pl.col("clicks") >= pl.col("clicks").median())
    return movers | {"price": _extremes(busy, pl.col("price_lift"), _EXTREMES)}


def _slices(found: Findings) -> dict[str, tuple[Rows, int]]:
    table = found.impact.table
    if table.is_empty():
        return {}
    parts = table.filter(pl.col("bidders") == pl.col("bidders").last()).group_by(
        "slice", maintain_order=True
    )
    change = pl.col("revenue") - pl.col("revenue_logged")
    return {
        name: (
            rows.to_dicts() if len(rows) <= _MOST_SLICES else _extremes(rows, change, _EXTREMES),
            len(rows),
        )
        for (name,), rows in parts
        if len(rows) > 1
    }


def _against_truth(found: Findings) -> dict[str, float | None]:
    if not found.truth:
        return {}
    ads = found.ads().join(found.truth.ads, on=AD).filter(pl.col("impressions") >= _WELL_SHOWN)
    errors = {
        name: (pl.col(name) / pl.col(f"true_{name}") - 1).abs().median()
        for name in ("value", "ctr")
    }
    return ads.select(**errors).row(0, named=True)
