"""Which alerts are due, and those that still wait for the webhook."""

import hashlib
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from pydantic import BaseModel

from pipeline.config import Settings
from pipeline.nightly.changes import Fall, describe_falls
from pipeline.nightly.exports import Night
from pipeline.nightly.webhook import post, shortened

# Under a day, so that a failure which lasts is reported again each night.
_QUIET_PERIOD = timedelta(hours=20)
# A sensor has 60 seconds, and each post may take as long as its timeout and a pause.
_MOST_POSTS = 5
_PAUSE = timedelta(seconds=1)  # Slack takes one message a second.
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
    """The alert sensor's state, which is kept from one tick to the next."""

    since: datetime
    """When alerts were switched on."""
    last_event: int = 0
    """The last failure that has been looked at, by its place in the scheduler's log."""
    advice: str | None = None
    advice_in_words: str | None = None
    last_fall: datetime | None = None
    stale_day: str | None = None
    failures: dict[str, datetime] = {}
    """When each recent failure was reported."""
    waiting: list[str] = []
    not_before: datetime | None = None
    """When the webhook will take another message."""

    def note_failure(self, run: FailedRun, links: str = "") -> None:
        """Queue an alert, unless it repeats a failure with no successful run in between."""
        earliest = max(run.at - _QUIET_PERIOD, run.last_success or self.since)
        self.failures = {key: at for key, at in self.failures.items() if at >= earliest}
        failure = f"{run.days} {_VARIES_BY_RUN.sub('', run.reason)}"
        key = hashlib.sha256(failure.encode(errors="replace")).hexdigest()[:12]
        if key not in self.failures:
            self.failures[key] = run.at
            days = f" for {run.days}" if run.days else ""
            self._add(f"Run {run.run_id[:8]}{days} failed. {run.reason}", links)

    def note_falls(self, falls: Sequence[Fall], links: str) -> None:
        new = [fall for fall in falls if fall.at > (self.last_fall or self.since)]
        self.last_fall = max((fall.at for fall in new), default=self.last_fall)
        for text in describe_falls(new):
            self._add(text, links)

    def note_advice(self, latest: Night | None, links: str) -> None:
        if latest is None:
            return
        if (was := self.advice or latest.moved_from) and was != latest.advice:
            told = latest.told_before if was == latest.moved_from else self.advice_in_words
            changed = "; ".join(latest.told_changes)
            self._add(
                f"The recommendation has moved: it is now {latest.told}, and was {told or was}. "
                f"See the report of {latest.date}."
                + (f" The config changed: {changed}." if changed else ""),
                links,
            )
        self.advice, self.advice_in_words = latest.advice, latest.told

    def note_age(
        self, latest: Night | None, settings: Settings | None, now: datetime, links: str
    ) -> None:
        """Queue an alert if the report has gone stale. With no settings, the report's own apply."""
        if latest is None:
            # A new study is given time to make its first report.
            most = (settings or Settings()).nightly.stale_after_days
            if now - self.since > timedelta(most) and self.stale_day != _NO_REPORT:
                self.stale_day = _NO_REPORT
                since = self.since.date()
                self._add(f"There is no report, and alerts have been on since {since}.", links)
            return
        age = latest.age(settings, now)
        if age.stale and self.stale_day != age.newest_day:
            self._add(f"The report is stale. {age.text}", links)
        self.stale_day = age.newest_day if age.stale else None

    def send(self, url: str, study: str) -> tuple[int, str | None]:
        """Post waiting alerts. Return how many were sent, and why the next was not, if it failed.

        An alert stays in the queue until the webhook accepts it.
        """
        batch = self.waiting[:_MOST_POSTS]
        for sent, text in enumerate(batch):
            wait = self.not_before - datetime.now(UTC) if self.not_before else timedelta()
            if wait > _PAUSE:
                return sent, f"The webhook asked for a pause of {wait.seconds:,} more seconds."
            time.sleep(max(wait.total_seconds(), 0))
            refusal = post(url, f"auction-replay, study {study}: {text}")
            self.not_before = datetime.now(UTC) + max(refusal.wait if refusal else _PAUSE, _PAUSE)
            if refusal:
                return sent, refusal.reason
            del self.waiting[0]
        return len(batch), None

    def _add(self, text: str, links: str = "") -> None:
        # A message that the webhook refused for its size or encoding would block all later ones.
        text = shortened(" ".join(text.split()), _MOST_CHARACTERS)
        self.waiting.append(f"{text}\n{links}".strip().encode(errors="replace").decode())
