"""The data behind the page's frontier, which `templates/explorer.js` draws."""

from typing import Any

import polars as pl

from pipeline.config.changes import as_config, in_brief
from pipeline.config.policy_spec import PolicySpec, is_launchable
from pipeline.config.responses import ADAPTIVE, FIXED, RESPONSES
from pipeline.evaluation.policies.limits import is_headroom
from pipeline.formatting import METRIC_NAMES
from pipeline.report.results import StudyResults

_ENDS = ("", "_low", "_high", "_min", "_max")
_MOST_ROWS = 6000  # Of lifts, so that a huge grid does not make a huge page.


def explorer_data(results: StudyResults) -> dict[str, Any]:
    """Build the JSON data for the page's interactive frontier.

    `lifts` is keyed by bidder response, placement (0 for all) and policy number. Each entry has a
    list for each metric: the lift, and the ends of its interval and of its range.
    """
    study, logged, best = results.settings.study, results.rule, results.recommendation.candidate
    whole = results.frontier.table.filter(is_launchable()).drop_nulls("revenue_lift")
    # Launch day has limits of its own, even if the config does not ask for its rows.
    at_launch = results.replays.table.filter(bidders=FIXED.name).drop_nulls("revenue_lift")
    placed = [
        table
        for table in (results.replays.by_placement, results.adaptive.by_placement)
        if len(table)
    ]
    rows = pl.concat([whole, *([] if FIXED.name in study.bidders else [at_launch])], how="diagonal")
    rows = pl.concat(
        [rows.with_columns(place=0), *(_with_place(table, results) for table in placed)],
        how="diagonal_relaxed",
    )
    kept = _kept(whole, len(rows), best.number if best else 0)
    lifts: dict[str, dict[int, dict[int, Any]]] = {}
    for row in rows.filter(pl.col("number").is_in(kept)).iter_rows(named=True):
        by_policy = lifts.setdefault(row["bidders"], {}).setdefault(row["place"], {})
        by_policy[row["number"]] = [
            [_rounded(row.get(f"{metric}_lift{end}")) for end in _ENDS]
            for metric in results.metrics
        ]

    policies = results.policies.table.filter(pl.col("number").is_in(kept)).with_columns(
        headroom=is_headroom(results.settings)
    )
    responses = [name for name in RESPONSES if name in lifts]
    return {
        "metrics": [[name, METRIC_NAMES[name]] for name in results.metrics],
        "responses": [[name, RESPONSES[name].label] for name in responses],
        "response": best.decisive.bidders if best else next(reversed(responses), FIXED.name),
        "placements": [
            "All placements",
            *(each.label for each in results.log.placements if placed),
        ],
        "limits": study.limits | {"revenue": study.max_launch_revenue_loss},
        "candidate": best and best.number,
        "isRecommended": results.recommendation.change,
        "policies": {
            row["number"]: _policy(row, logged.rule, logged.reserve_unit)
            for row in policies.to_dicts()
        },
        "lifts": lifts,
        "rough": {ADAPTIVE.name: results.ranges.rough},
    }


def _with_place(table: pl.DataFrame, results: StudyResults) -> pl.DataFrame:
    places = {each.name: number for number, each in enumerate(results.log.placements, 1)}
    return table.with_columns(place=pl.col("placement").replace_strict(places))


def _kept(whole: pl.DataFrame, rows: int, candidate: int) -> list[int]:
    """Return the numbers of the policies to draw, thinned evenly if there are too many rows.

    The baseline, the candidate and every policy with settled bids are always kept.
    """
    step = rows // _MOST_ROWS + 1
    is_settled = pl.col("bidders").is_in(
        [name for name, each in RESPONSES.items() if each.in_rounds]
    )
    is_spaced = (
        pl.col("number").rank("dense").over("pareto")
        % (pl.col("number").n_unique().over("pareto") * step // whole["number"].n_unique()).clip(1)
        == 0
    )
    return [0, candidate, *whole.filter(is_spaced | is_settled)["number"].unique()]


def _policy(row: dict[str, Any], logged: PolicySpec, unit: str) -> dict[str, Any]:
    rule, barred = PolicySpec.of(row), row["unsupported_reason"]
    if row["headroom"]:
        barred = "Headroom only: it ranks by the study's own fit of clicks."
    if rule.is_scenario:
        barred = "A scenario: it changes the market, so it is no rule that could be launched."
    return {
        "family": row["policy"],
        "words": in_brief(logged, rule, unit),
        "config": as_config(logged, rule),
        "barred": barred,
        "isFirstPrice": rule.moves_to_first_price(logged),
    }


def _rounded(lift: float | None) -> float | None:
    return None if lift is None else round(lift, 7)
