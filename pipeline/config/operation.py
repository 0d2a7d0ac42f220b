"""Where and when the study runs. None of this changes a number."""

from datetime import date
from typing import Annotated

from pydantic import BeforeValidator, Field

from pipeline.config.section import Count, Section, Share, Text


def _day(given: object) -> str:
    """TOML has dates, and a day in quotes means the same."""
    try:
        return str(date.fromisoformat(str(given)))
    except ValueError:
        raise ValueError(f"should be a day, such as 2026-01-31, not {str(given)!r}") from None


class Report(Section):
    pictures: bool = True


class Cluster(Section):
    scheduler: Text | None = None


class Nightly(Section):
    at: Annotated[str, Field(pattern=r"^([01]?\d|2[0-3]):[0-5]\d$")] = "04:00"
    first_day: Annotated[str, BeforeValidator(_day)] | None = None
    window_days: Count = 28
    min_coverage: Share = 0.5
    min_fidelity: Share = 0.8
    min_volume: Share = 0.1
    keep_reports: Count = 90
    keep_days: Count | None = None
    poll_seconds: Count = 60
    retries: Annotated[int, Field(ge=0)] = 3
    retry_seconds: Annotated[int, Field(ge=0)] = 600
    stale_after_days: Count = 2
