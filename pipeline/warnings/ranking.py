"""Give each warning the remedy for its code, and rank it by how far it could move the answer."""

import tomllib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Literal

from pipeline.warnings.notice import Notice

Impact = Literal["high", "medium", "low"]

IMPACTS: dict[Impact, str] = {
    "high": "Could change the advice",
    "medium": "Could move the figures",
    "low": "Unlikely to matter",
}
_SHARES: dict[Impact, float] = {"high": 0.1, "medium": 0.005, "low": 0.0}


@dataclass(frozen=True)
class CodedWarning:
    code: str
    impact: Impact
    text: str
    remedy: str
    docs: str
    """The page of the manual that has more."""
    is_assumption: bool
    figures: dict[str, float]

    def __str__(self) -> str:
        return f"{self.text} [{self.code}]"


@cache
def kinds() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("kinds.toml").read_text("utf-8"))


def ranked(notices: Iterable[Notice], assumptions: Collection[str] = ()) -> list[CodedWarning]:
    """The gravest come first. Those of one impact are in the order of the table of kinds."""
    warnings = []
    for notice in notices:
        kind = kinds()[notice.code]
        impact = kind.get("impact") or next(
            name for name, least in _SHARES.items() if notice.figures["share"] >= least
        )
        warnings.append(
            CodedWarning(
                code=notice.code,
                impact=impact,
                text=str(notice),
                remedy=kind["remedy"],
                docs=kind["docs"],
                is_assumption=notice in assumptions,
                figures=notice.figures,
            )
        )
    impacts, codes = list(IMPACTS), list(kinds())
    return sorted(warnings, key=lambda each: (impacts.index(each.impact), codes.index(each.code)))
