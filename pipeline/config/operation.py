"""Where and when the study runs. None of this changes a number."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from pipeline.config.section import Count, Day, Section, Share, Text

_CENTURY = 36_500
# More days than that mean no limit, and would run off the calendar.
_Days = Annotated[Count, AfterValidator(lambda days: min(days, _CENTURY))]


class Report(Section):
    pictures: bool = True


class Cluster(Section):
    scheduler: Text | None = None


class Nightly(Section):
    at: Annotated[str, Field(pattern=r"^([01]?\d|2[0-3]):[0-5]\d$")] = "04:00"
    first_day: Day | None = None
    window_days: _Days = 28
    min_coverage: Share = 0.5
    min_fidelity: Share = 0.8
    min_volume: Share = 0.1
    keep_reports: Count = 90
    keep_days: _Days | None = None
    keep_expired: bool = False
    rewrites: Literal["merge", "replace"] = "merge"
    set_aside_days: _Days = 30
    poll_seconds: Count = 60
    retries: Annotated[int, Field(ge=0)] = 3
    retry_seconds: Annotated[int, Field(ge=0)] = 600
    stale_after_days: _Days = 2
