"""An answer as a tidy table, for a terminal or a notebook. Users' text stays text in both."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.table import Table

from pipeline.config.responses import RESPONSES
from pipeline.evaluation.evaluation import Evaluation
from pipeline.formatting import METRIC_NAMES, interval, percent, printable
from pipeline.report.html import templates
from pipeline.warnings.ranking import CodedWarning

_MOST_ROWS = 24
_WIDTH = 160
_SCENARIO_ASSUMED = "scenario-assumed"


@dataclass(frozen=True)
class AnswerTable:
    title: str
    heads: list[str]
    rows: list[list[str]]
    notes: list[str]

    @classmethod
    def of(cls, evaluation: Evaluation, warnings: Sequence[CodedWarning]) -> Self:
        rules, metrics = evaluation.policies.rules, evaluation.evaluator.metrics
        table, notes = evaluation.frontier.table.remove(number=0), []
        if len(table) > _MOST_ROWS:
            notes.append(f"These are {_MOST_ROWS} of {len(table):,} rows. See frontier for all.")
            best = table.sort("pareto", "revenue_lift", descending=True, nulls_last=True)
            table = best.head(_MOST_ROWS)
        rows, caveats = [], dict[str, int]()
        for row in table.sort("number", maintain_order=True).iter_rows(named=True):
            unsupported = row["unsupported_reason"] and f"Unsupported. {row['unsupported_reason']}"
            own = filter(None, (unsupported, row["note"]))
            marks = "".join(f" [{caveats.setdefault(text, len(caveats) + 1)}]" for text in own)
            policy = f"{row['policy']}: {rules[row['number']].describe(rules[0])}{marks}"
            lifts = (_lift(row, metric) for metric in metrics)
            rows.append([str(row["number"]), policy, RESPONSES[row["bidders"]].label, *lifts])
        notes += [f"[{mark}] {text}" for text, mark in caveats.items()]
        fits = evaluation.fits
        is_simulated = fits.settings.input.simulated or fits.log.source.simulated
        return cls(
            f"{'Simulated data. ' * is_simulated}Lifts over the logged rule, with 95% intervals, "
            f"from {fits.log.auctions:,} auctions.",
            ["", "Policy", "When", *(METRIC_NAMES[metric] for metric in metrics)],
            rows,
            notes + _warning_lines(warnings),
        )

    def text(self) -> str:
        table = Table(*self.heads, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in self.rows:
            table.add_row(*map(printable, row))
        table.columns[1].overflow = "fold"
        for column in table.columns[2:]:
            column.no_wrap = True
        # Rich would cut a figure to fit, so the width allows for every metric.
        page, width = io.StringIO(), max(_WIDTH, 32 * len(self.heads) - 32)
        plain = {"markup": False, "highlight": False, "emoji": False, "force_jupyter": False}
        Console(file=page, width=width, color_system=None, **plain).print(table)  # type: ignore[arg-type]
        lines = [line.rstrip() for line in page.getvalue().splitlines()]
        return printable("\n".join([self.title, "", *lines, "", *self.notes])).rstrip()

    def html(self) -> str:
        return templates("pipeline.market").get_template("answer.html").render(vars(self))


def _lift(row: dict[str, Any], metric: str) -> str:
    lift, low, high, least, most = (
        row.get(f"{metric}_lift{end}") for end in ("", "_low", "_high", "_min", "_max")
    )
    span = "" if least is None else f"\nrange {percent(least)} to {percent(most)}"
    return interval(lift, low, high) + span


def _warning_lines(warnings: Sequence[CodedWarning]) -> list[str]:
    """What was assumed and what could change the advice stand beside the numbers."""
    lines = [
        f"{'Warning' if each.impact == 'high' else 'Assumed'}: {each}"
        for each in warnings
        if each.impact == "high" or each.is_assumption or each.code == _SCENARIO_ASSUMED
    ]
    if others := len(warnings) - len(lines):
        lines.append(f"Further warnings, which matter less: {others}.")
    return lines
