"""Every policy's lifts in one table, with the Pareto-optimal policies marked."""

import numpy as np
import polars as pl

from estimators.decision.pareto import pareto
from pipeline.config.policy_keys import FORMULA_KEYS, SCENARIO_KEYS
from pipeline.config.policy_spec import POLICY_KEYS, PolicySpec, is_launchable, is_scenario
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM, FIXED
from pipeline.evaluation.launch.capped_rows import capped_notes
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.replays import Replays
from pipeline.evaluation.page_size import ADS_ALONE, changes_page_size, page_size_notices
from pipeline.evaluation.policies.table import Policies
from pipeline.evaluation.settling.adaptive import Adaptive
from pipeline.evaluation.settling.causes import with_ranges
from pipeline.evaluation.settling.ranges import Ranges, range_kind
from pipeline.fits.fitted_market import CONVERSION_METRICS, LIFT_METRICS
from pipeline.passes.result import Figures, Result
from pipeline.warnings.notice import Notice
from replay.equilibrium import UPPER_BOUND
from replay.policy import FITTED

PARAMETER = "parameter_"
"""What comes before a parameter's name in the name of its column."""

_FIRST = ["policy", "ranker", "pricing", "exponent", "reserve_price", "reserve_score", "bidders"]
_CEILING = "A ceiling on revenue: it needs every advertiser's true value."
_SCENARIO = "A scenario: it changes the market, and is measured against the unchanged one."
_OWN_FIT = "Headroom: it ranks by the fit that also scores it here, which flatters it."
_OVERSTATED = "An overstatement: these bids were made for another pricing, and would fall."
_UNDERSTATED = "An understatement: these bids were made for first prices, and would rise."
_MAXIMISERS = "It assumes that every bidder maximises its profit, with no target or pacing."
_TRUTHFUL = (
    "This rule chooses whole pages, so no rounds are run. Advertisers who respond bid their values."
)


class Frontier(Result):
    """Totals and lifts for each policy and bidder response. The table is `frontier.csv`."""

    def figures(self) -> Figures:
        return {"rows": len(self.table), "on_frontier": int(self.table["pareto"].sum())}


def is_upper_bound() -> pl.Expr:
    """Whether the note on each row of a frontier says that its revenue can only be too high."""
    return (
        pl.col("note")
        .cast(pl.String)
        .str.contains_any([UPPER_BOUND, _OVERSTATED, _OWN_FIT])
        .fill_null(False)
    )


def setting_columns(frontier: pl.DataFrame) -> list[str]:
    """The columns that spell out a row's policy, with one for each parameter."""
    keys = {*POLICY_KEYS} - {"parameters"}
    return [name for name in frontier.columns if name in keys or name.startswith(PARAMETER)]


def _joined(one: pl.Expr, other: pl.Expr) -> pl.Expr:
    return pl.coalesce(pl.concat_str(one, other, separator=" "), one, other)


def _parameter_columns(rules: list[PolicySpec], numbers: pl.Series) -> list[pl.Series]:
    values = [dict(rule.parameters) for rule in rules]
    return [
        pl.Series(PARAMETER + name, [own.get(name) for own in values], pl.Float64).gather(numbers)
        for name in sorted({name for own in values for name in own})
    ]


def trace_frontier(
    evaluator: Evaluator, policies: Policies, replays: Replays, settled: Adaptive, ranges: Ranges
) -> Frontier:
    settings = evaluator.settings
    fixed, in_equilibrium, adaptive = (
        pl.col("bidders") == response.name for response in (FIXED, EQUILIBRIUM, ADAPTIVE)
    )
    ceiling = ~is_launchable()
    logged, *_ = rules = policies.rules
    to_first, from_first = (
        fixed & pl.col("number").is_in([n for n, rule in enumerate(rules) if moves(rule)])
        for moves in (lambda rule: rule.moves_to_first_price(logged), logged.moves_to_first_price)
    )
    capped = capped_notes(evaluator.log, replays.table.filter(fixed))
    has_conversions = bool(evaluator.market.conversions.metrics)
    ads_alone = pl.when(changes_page_size(), has_conversions).then(pl.lit(ADS_ALONE))
    unmeasured = pl.DataFrame(schema={"regret": pl.Float64, "cycling_keywords": pl.Int64})
    rows = (
        pl.concat([replays.table, unmeasured, settled.table], how="diagonal")
        .filter(pl.col("bidders").is_in(settings.bidders))
        .pipe(with_ranges, ranges.table, evaluator.metrics)
        .join(policies.table, on="number", maintain_order="left")
        .join(capped, on="number", maintain_order="left")
        .with_columns(
            revenue_highest_sne=pl.when(in_equilibrium, pl.col("pricing") == "gsp", ~ceiling).then(
                "highest_revenue"
            ),
            note=pl.when(ceiling)
            .then(pl.lit(_CEILING))
            .when(is_scenario())
            .then(pl.lit(_SCENARIO))
            .when(pl.col("quality") == FITTED)
            .then(pl.lit(_OWN_FIT))
            .when(to_first)
            .then(pl.lit(_OVERSTATED))
            .when(from_first)
            .then(pl.lit(_UNDERSTATED))
            .when(in_equilibrium)
            .then(
                pl.concat_str(pl.lit(_MAXIMISERS), "substitute", separator=" ", ignore_nulls=True)
            )
            .when(adaptive, pl.col("regret").is_null())
            .then(pl.lit(_TRUTHFUL)),
            attainable=~ceiling & ~to_first & ~is_scenario(),
        )
        .with_columns(note=_joined(pl.col("note"), pl.col("capped_note")))
        .with_columns(note=_joined(pl.col("note"), ads_alone))
    )
    marks = [
        pareto(
            part.select(LIFT_METRICS).to_numpy(),
            (part["supported"] & part["attainable"]).to_numpy(),
        )
        & part["attainable"].to_numpy()
        for part in rows.partition_by("bidders")
    ]
    table = rows.select(
        *_FIRST,
        "revenue",
        "clicks",
        "impressions",
        "welfare",
        *(metric for metric in CONVERSION_METRICS if metric in rows),
        pl.col("^.*_lift(_low|_high)?$"),
        pl.Series("pareto", np.concatenate(marks)),
        "supported",
        "unsupported_reason",
        "note",
        "rare_click_share",
        "revenue_highest_sne",
        "regret",
        "cycling_keywords",
        *(key for key in POLICY_KEYS if key not in (*_FIRST, *SCENARIO_KEYS, *FORMULA_KEYS)),
        "placements",
        "by_placement",
        "number",
        pl.col("^.*_lift_(min|max)$"),
        *SCENARIO_KEYS,
        range_kind(ranges.rough).alias("range_kind"),
        *(
            pl.col(key) if key in rows else pl.lit(None, pl.String).alias(key)
            for key in FORMULA_KEYS
        ),
        *_parameter_columns(rules, rows["number"]),
        pl.col("^never_shown_share$"),
    )
    assumptions, lesser = page_size_notices(evaluator.fits, evaluator.market.inputs, rules, table)
    warnings = assumptions + lesser
    strategies = evaluator.fits.strategies
    is_in_ranges = strategies.has_unknown and ADAPTIVE in settings.responses
    if not (settings.budgets or strategies.is_described or is_in_ranges):
        warnings.append(
            Notice(
                "no-budgets",
                "No advertiser is assumed to have a budget. Where budgets bind, higher prices "
                "bring in less than shown.",
            )
        )
    if not any(response.moves_bids for response in settings.responses):
        warnings.append(
            Notice(
                "launch-day-only",
                "Bids are held as logged, so the lifts describe the day of launch. Advertisers "
                "will adjust, and the settled effect may be larger or smaller.",
            )
        )
    if table["revenue_lift_low"].is_null().all():
        warnings.append(
            Notice(
                "too-small", "The log has too few auctions, or too little revenue, for intervals."
            )
        )
    return Frontier(table=table, warnings=warnings, assumptions=assumptions)
