"""Results as they are shown in a terminal. Users' text is never read as markup."""

import sys
from itertools import starmap

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Column, Table

from pipeline.commands.backtest import Backtest
from pipeline.commands.explain import SideBySide
from pipeline.config.responses import ADAPTIVE
from pipeline.formatting import METRIC_NAMES, interval, percent, printable
from pipeline.report.advice import Advice
from pipeline.report.results import StudyResults

_PAGE = ["bid", "score", "slot", "price", "clicks"]
_MOST_SLICES = 30


def show_answer(results: StudyResults) -> None:
    """The report's first screen, after the warnings that it leaves out."""
    for warning in results.coded_warnings:
        if not warning.is_assumption:
            print(printable(f"Note: {warning.text} [{warning.code}]"), file=sys.stderr)
    answer, best = Advice.of(results), results.recommendation.candidate
    print(printable(f"\n{'Simulated data. ' * results.simulated}{results.recommendation.text}"))
    if best and best.launch.revenue_lift is not None:
        heads = [
            "Launch day (95% interval)",
            *["Settled (95% interval)", "Range"] * bool(best.long_run),
        ]
        table = Table("On held-out auctions", *heads, box=box.SIMPLE_HEAD)
        for metric in results.metrics:
            horizons = filter(None, (best.launch, best.long_run))
            cells = [
                interval(*(its.of(metric, end) for end in ("", "_low", "_high")))
                for its in horizons
            ]
            if best.long_run:
                cells.append(
                    " to ".join(percent(best.long_run.of(metric, end)) for end in ("_min", "_max"))
                )
            table.add_row(METRIC_NAMES[metric], *cells)
        _console().print(table)
    log = results.log
    clicks = f" and {sum(log.clicks_by_day):,} clicks" if log.has("clicked") else ""
    lines = [
        *(
            f"Change: {each.setting} ({each.key}). Today: {each.before}. Proposed: {each.after}."
            for each in answer.changes
            if results.recommendation.change
        ),
        *[f"Who pays: {' '.join(answer.who_pays)}"] * results.recommendation.change,
        f"Read: {log.auctions:,} auctions{clicks}. {' '.join(answer.checks)}",
        f"Main risk: {answer.risks[0]}",
        *(f"Assumed: {text}" for text in answer.assumed),
        f"Next step: {' '.join(answer.next_step)}",
    ]
    print(printable("\n".join(lines)))


def show_slices(slices: pl.DataFrame) -> None:
    """The rows of `Answer.by` with the most revenue."""
    column = slices.columns[3]
    metrics = [metric for metric in METRIC_NAMES if metric in slices and metric != column]
    largest = slices.sort("number", "revenue_logged", descending=[False, True], maintain_order=True)
    shown = largest.group_by("number", maintain_order=True).head(_MOST_SLICES)
    heads = ("", _plain(column), *(METRIC_NAMES[metric] for metric in metrics))
    table = Table(*heads, box=box.SIMPLE_HEAD)
    for row in shown.iter_rows(named=True):
        lifts = ([row[f"{name}_lift{end}"] for end in ("", "_low", "_high")] for name in metrics)
        table.add_row(str(row["number"]), _plain(row[column]), *starmap(interval, lifts))
    _console().print(table)
    if len(shown) < len(slices):
        print(f"These are the {_MOST_SLICES} values with the most revenue. Answer.by has them all.")


def show_explanation(explanation: SideBySide) -> None:
    console, (before, after) = _console(), explanation.pages
    if explanation.keyword:
        console.print(f"Keyword: {_plain(explanation.keyword)}")
    if explanation.placement:
        console.print(f"Placement: {_plain(explanation.placement)}")
    console.print(
        f"A: {_plain(explanation.rules[0])} (the logged rule)\nB: {_plain(explanation.rules[1])}"
    )
    heads = [
        *map(_plain, explanation.candidates.columns[1:-2]),
        "logged\nslot",
        "logged\nprice",
        *(f"{arm}\n{name}" for arm in "AB" for name in _PAGE),
    ]
    table = Table(
        "ad",
        *(Column(head, justify="right") for head in heads),
        box=box.SIMPLE_HEAD,
        padding=(0, 0, 0, 1),
    )
    for (ad, *known, position, price), *pages in zip(
        explanation.candidates.rows(), before[_PAGE].rows(), after[_PAGE].rows(), strict=True
    ):
        cells = (*known, position or None, price, *pages[0], *pages[1])
        table.add_row(_plain(ad), *map(_cell, cells))
    console.print(table)
    for arm, page in zip("AB", explanation.pages, strict=True):
        console.print(
            f"{arm}: expected revenue {page['spend'].sum():.4g} from "
            f"{page['clicks'].sum():.4g} clicks"
        )
        for ad, payer in zip(explanation.candidates["ad_id"], page["out_of_budget"], strict=True):
            if payer:
                console.print(f"   {_plain(ad)} is out, as its {payer}'s budget is spent by then.")
    console.print("An ad with no score is not eligible.")
    if "unit" in explanation.candidates:
        console.print("Bids and prices are per unit, and values are per click.")


def show_backtest(backtest: Backtest) -> None:
    console = _console()
    console.print(
        f"\nControl:   {_plain(backtest.control.describe())}\nTreatment: "
        f"{_plain(backtest.treatment.describe(backtest.control))}"
    )
    heads = ("", "", "Lift, with its 95% interval", "Range", "")
    table, verdicts = (
        Table(*heads, box=box.SIMPLE_HEAD),
        {True: "agrees", False: "differs", None: ""},
    )
    for metric, source, lift, low, high, agrees, world, least, most in backtest.table.rows():
        is_observed = source == "observed"
        label = f"{source}, {world} world" if source == ADAPTIVE.name and world else source
        table.add_row(
            metric * is_observed,
            source if is_observed else f"predicted, {label}",
            interval(lift, low, high),
            "" if least is None else f"{percent(least)} to {percent(most)}",
            verdicts[agrees],
        )
    console.print(table)
    if backtest.verdict:
        console.print(backtest.verdict)


def _console() -> Console:
    # Wide enough for any table, as a cut number would mislead.
    return Console(markup=False, highlight=False, emoji=False, width=240)


def _cell(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.4g}"
    return "" if cell is None else _plain(str(cell))


def _plain(text: str) -> str:
    return text if text.isprintable() else ascii(text)
