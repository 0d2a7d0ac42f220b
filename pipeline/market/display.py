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
from pipeline.formatting import METRIC_NAMES, percent, printable
from pipeline.report.html import templates
from pipeline.warnings.ranking import CodedWarning

_MOST_ROWS = 24
_POLICY_WIDTH = 36
_ANY_WIDTH = 1000  # Rich would cut a figure to fit a narrow terminal.
_SCENARIO_ASSUMED = "scenario-assumed"


@dataclass(frozen=True)
class AnswerTable:
    title: str
    heads: list[str]
    rows: list[list[str]]
    notes: list[str]

    @classmethod
    def of(cls, evaluation: Evaluation, warnings: Sequence[CodedWarning]) -> Self:
        labels, metrics = evaluation.policies.labels, evaluation.evaluator.metrics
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
            policy = labels[row["number"]] + marks
            lifts = (_lift(row, metric) for metric in metrics)
            rows.append([str(row["number"]), policy, RESPONSES[row["bidders"]].label, *lifts])
        notes += [f"[{mark}] {text}" for text, mark in caveats.items()]
        fits = evaluation.fits
        is_simulated = fits.log.is_simulated(fits.settings)
        return cls(
            f"{'Simulated data. ' * is_simulated}Lifts over the logged rule, "
            f"from {fits.log.auctions:,} auctions.",
            ["", "Policy", "When", *(METRIC_NAMES[metric] for metric in metrics)],
            rows,
            notes + _warning_lines(warnings),
        )

    def text(self) -> str:
        table = Table(*self.heads, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in self.rows:
            table.add_row(*map(printable, row))
        table.columns[1].overflow, table.columns[1].max_width = "fold", _POLICY_WIDTH
        console = Console(
            file=(page := io.StringIO()),
            width=_ANY_WIDTH,
            color_system=None,
            force_jupyter=False,
            markup=False,
            highlight=False,
            emoji=False,
        )
        console.print(table)
        lines = [line.rstrip() for line in page.getvalue().splitlines()]
        return printable("\n".join([self.title, "", *lines, "", *self.notes])).rstrip()

    def html(self) -> str:
        return templates("pipeline.market").get_template("answer.html").render(vars(self))


def _lift(row: dict[str, Any], metric: str) -> str:
    lift, low, high, least, most = (
        row.get(f"{metric}_lift{end}") for end in ("", "_low", "_high", "_min", "_max")
    )
    lines = [percent(lift)]
    if low is not None:
        lines.append(f"95%: {percent(low)} to {percent(high)}")
    if least is not None:
        lines.append(f"range {percent(least)} to {percent(most)}")
    return "\n".join(lines)


def is_beside_the_lifts(warning: CodedWarning) -> bool:
    """Whether a warning is shown in full: it says what was assumed, or could change the advice."""
    return warning.impact == "high" or _is_assumed(warning)


def _is_assumed(warning: CodedWarning) -> bool:
    return warning.is_assumption or warning.code == _SCENARIO_ASSUMED


def _warning_lines(warnings: Sequence[CodedWarning]) -> list[str]:
    shown = filter(is_beside_the_lifts, warnings)
    lines = [f"{'Assumed' if _is_assumed(each) else 'Warning'}: {each}" for each in shown]
    lesser = dict.fromkeys(each.code for each in warnings if not is_beside_the_lifts(each))
    return lines + [f"Lesser warnings: {', '.join(lesser)}."] * bool(lesser)
