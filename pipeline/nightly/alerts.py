"""Which alerts are due, and those that still wait for the webhook."""

import hashlib
import re
from dataclasses import dataclass
from datetime import datetime, timedelta

from pydantic import BaseModel

from pipeline.config import Settings
from pipeline.nightly.exports import Night
from pipeline.nightly.webhook import post

# Under a day, so that a failure which lasts is reported again each night.
_QUIET_PERIOD = timedelta(hours=20)
# A sensor has 60 seconds, and each post may take as long as its timeout.
_MOST_POSTS = 5
_MOST_CHARACTERS = 1500
_VARIES_BY_RUN = re.compile(r"\.scratch-\w+|0x[0-9a-f]+|[0-9a-f]{8}-[0-9a-f-]{27}|(?i:pid)\W*\d+")
_NO_REPORT = "no report"


@dataclass(frozen=True)
class FailedRun:
    run_id: str
    at: datetime
    days: str | None
    reason: str
    last_success: datetime | None
    """When the job last succeeded before this run failed."""


class Alerts(BaseModel):
    """All that is remembered from one look at a study to the next."""

    since: datetime
    """When alerts were switched on."""
    last_event: int = 0
    """The last failure that has been looked at, by its place in the scheduler's log."""
    advice: str | None = None
    stale_day: str | None = None
    failures: dict[str, datetime] = {}
    """When each recent failure was reported."""
    waiting: list[str] = []

    def note_failure(self, run: FailedRun) -> None:
        """Queue an alert, unless it repeats a failure with no successful run in between."""
        earliest = max(run.at - _QUIET_PERIOD, run.last_success or self.since)
        self.failures = {key: at for key, at in self.failures.items() if at >= earliest}
        failure = f"{run.days} {_VARIES_BY_RUN.sub('', run.reason)}"
        key = hashlib.sha256(failure.encode(errors="replace")).hexdigest()[:12]
        if key not in self.failures:
            self.failures[key] = run.at
            days = f" for {run.days}" if run.days else ""
            self._add(f"Run {run.run_id[:8]}{days} failed. {run.reason}")

    def note_advice(self, latest: Night | None) -> None:
        if latest is None:
            return
        was, self.advice = self.advice or latest.moved_from, latest.advice
        if was and was != latest.advice:
            changed = ", ".join(latest.config_changed)
            self._add(
                f"The recommendation has moved: it is now {latest.advice}, and was {was}. "
                f"See the report of {latest.date}."
                + (f" The config changed: {changed}." if changed else "")
            )

    def note_age(self, latest: Night | None, settings: Settings | None, now: datetime) -> None:
        """Queue an alert if the report has gone stale. With no settings, the report's own apply."""
        if latest is None:
            # A new study is given time to make its first report.
            most = (settings or Settings()).nightly.stale_after_days
            if now - self.since > timedelta(most) and self.stale_day != _NO_REPORT:
                self.stale_day = _NO_REPORT
                self._add(f"There is no report, and alerts have been on since {self.since.date()}.")
            return
        age = latest.age(settings, now)
        if age.stale and self.stale_day != age.newest_day:
            self._add(f"The report is stale. {age.text}")
        self.stale_day = age.newest_day if age.stale else None

    def send(self, url: str, study: str) -> tuple[int, str | None]:
        """Return how many were sent, and what stopped the next. An alert stays until accepted."""
        batch = self.waiting[:_MOST_POSTS]
        for sent, text in enumerate(batch):
            if problem := post(url, f"auction-replay, study {study}: {text}"):
                return sent, problem
            del self.waiting[0]
        return len(batch), None

    def _add(self, text: str) -> None:
        # A message that the webhook refused for its size or encoding would block all later ones.
        text = " ".join(text.encode(errors="replace").decode().split())
        self.waiting.append(
            text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}…"
        )
