"""Each logged click score's accuracy, beside what ranking by it would bring."""

import re
from functools import partial

import polars as pl

from pipeline.config.formulas import named_columns
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.log.stored import LogSummary
from pipeline.sql.engine import quoted

_ACCURACY = dict.fromkeys(("calibration", "log_loss", "rescaled_log_loss"), pl.Float64)


def ranks_by(rule: PolicySpec, live: str) -> set[str]:
    """The columns that a rule's score names, in lower case. The log calls quality `live`."""
    named = {name for _, name in named_columns(rule.key_values() | {"eligibility": None})}
    if not rule.score and rule.traits.uses_quality:
        named = {rule.quality}
    return {(live if name in ("logged", "quality") else name).lower() for name in named}


def challenger_rules(
    logged: PolicySpec, clicks: ClickFit, live: str
) -> list[tuple[str, PolicySpec]]:
    """The logged rule with each other click score in place of its own, if it has just one."""
    names, used = [each.name for each in clicks.scores], ranks_by(logged, live)
    if len(own := [name for name in names if name.lower() in used]) != 1:
        return []
    spellings = "|".join(map(re.escape, [*own, *["quality"] * (own == [live])]))
    pattern = re.compile(rf"""(?<![\w'])("?)({spellings})\1(?![\w'])""", re.IGNORECASE)

    def by(name: str, rule: PolicySpec) -> PolicySpec:
        if not rule.score:
            return rule.changed(quality=name)
        column = name if name.isidentifier() else quoted(name, '"')
        return rule.changed(score=pattern.sub(lambda _: column, rule.score))

    others = (name for name in names if name not in (*own, live))
    return [(name, logged.mapped(partial(by, name))) for name in others]


def click_score_table(
    log: LogSummary, clicks: ClickFit, rules: list[PolicySpec], frontier: pl.DataFrame
) -> pl.DataFrame:
    """The table of `click_scores.csv`.

    A score is set beside the first policy that ranks by it, which for today's is the logged rule.
    """
    used = [ranks_by(rule, log.quality_name) for rule in rules]
    rows = [
        (
            *vars(each).values(),
            next((n for n, names in enumerate(used) if each.name.lower() in names), None),
        )
        for each in clicks.scores
    ]
    scores = pl.DataFrame(rows, {"score": pl.String, **_ACCURACY, "number": pl.Int64}, orient="row")
    lifts = frontier.select(
        "number",
        "policy",
        "bidders",
        pl.col("^(revenue|clicks)_lift(_low|_high)?$"),
        ((1 + pl.col("revenue_lift")) / (1 + pl.col("clicks_lift")) - 1).alias("price_lift"),
        pl.col("^never_shown_share$"),
    )
    return scores.join(lifts, on="number", how="left", maintain_order="left_right")
