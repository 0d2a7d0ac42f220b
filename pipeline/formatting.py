"""Numbers as a reader wants them."""

import math
import re
from pathlib import PurePath

METRIC_NAMES = {
    "revenue": "Revenue",
    "clicks": "Clicks",
    "welfare": "Value to advertisers",
    "conversions": "Conversions",
    "sales": "Sales",
}

FRAME_SUFFIX = ".frame.parquet"


def percent(lift: float | None, decimals: int = 1) -> str:
    return "n/a" if lift is None else f"{lift:+z.{decimals}%}".replace("-", "−")


def share(part: float | None) -> str:
    """Write a share as a percentage, which is 100% only if the share is exactly 1."""
    if part is None:
        return "n/a"
    return "100%" if part == 1 else f"{min(part, 0.999) if part < 1 else part:.1%}"


def number(amount: float | None, decimals: int = 0) -> str:
    return "n/a" if amount is None else f"{amount:,.{decimals}f}".replace("-", "−")


def table_name(path: str | None) -> str:
    """What a table's file is called. A frame from Python has no name that its user would know."""
    return "a frame" if path and path.endswith(FRAME_SUFFIX) else PurePath(path or "none").name


def rounded(amount: float) -> float:
    """Round to three significant digits, as a person would choose a setting."""
    return float(f"{amount:.3g}")


def interval(lift: float | None, low: float | None, high: float | None) -> str:
    return percent(lift) + ("" if low is None else f" ({percent(low)} to {percent(high)})")


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def duration(days: float) -> str:
    amount, unit = (math.ceil(days * 24), "hour") if days < 2 else (math.ceil(days), "day")
    return f"{amount:,} {unit}{'s' * (amount > 1)}"


def printable(text: str) -> str:
    """Users' text without the control characters that would command a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)
