"""What a paper's module hands to the page."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pipeline.report.charts.style import Spec


@dataclass(frozen=True)
class FigureTable:
    """The first column names the row, and the others hold figures."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, kw_only=True)
class Exhibit:
    """One of a paper's figures or tables."""

    title: str
    theirs: str
    ours: str
    difference: str = ""
    charts: Sequence[Spec] = ()
    table: FigureTable | None = None


@dataclass(frozen=True, kw_only=True)
class Paper:
    authors: str
    title: str
    setting: str
    exhibits: Sequence[Exhibit]


def listed(items: Iterable[object]) -> str:
    return "(" + ", ".join(map(str, items)) + ")"
