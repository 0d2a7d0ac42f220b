"""Give each warning a stable code and a remedy, and rank it by how far it could move the answer.

Stores hold their warnings as text, so the kind is found from the wording.
"""

import re
import tomllib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Literal

from pipeline.fitted.log import LogSummary

Impact = Literal["high", "medium", "low"]

OTHER = "other"
IMPACTS: dict[Impact, str] = {
    "high": "Could change the advice",
    "medium": "Could move the figures",
    "low": "Unlikely to matter",
}
_SHARES: dict[Impact, float] = {"high": 0.1, "medium": 0.005, "low": 0.0}
_UNKNOWN = {
    "impact": "medium",
    "remedy": "The warning says what to do.",
    "docs": "docs/warnings.md",
}


@dataclass(frozen=True)
class CodedWarning:
    code: str
    impact: Impact
    text: str
    remedy: str
    docs: str
    """The page of the manual that has more."""
    is_assumption: bool


@cache
def kinds() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("warning_kinds.toml").read_text("utf-8"))


def code_of(text: str) -> str:
    matches = (code for code, kind in kinds().items() if re.match(kind["pattern"], text, re.DOTALL))
    return next(matches, OTHER)


def ranked(
    texts: Sequence[str], assumptions: Collection[str], log: LogSummary
) -> list[CodedWarning]:
    """The gravest come first. Those of one impact are in the order of the table of kinds."""
    sizes = {
        "auctions": log.auctions,
        "rows": log.rows,
        "shown": sum(log.shown_by_day),
        "clicks": sum(log.clicks_by_day),
    }
    warnings = []
    for text in texts:
        kind = kinds().get(code := code_of(text), _UNKNOWN)
        impact: Any = kind.get("impact")
        if impact is None:
            count, size = log.source.counts.get(kind["counted"][0], 0), sizes[kind["counted"][1]]
            impact = next(name for name, share in _SHARES.items() if count >= share * size)
        warnings.append(
            CodedWarning(code, impact, text, kind["remedy"], kind["docs"], text in assumptions)
        )
    codes = [*kinds(), OTHER]
    return sorted(
        warnings, key=lambda each: ([*IMPACTS].index(each.impact), codes.index(each.code))
    )
