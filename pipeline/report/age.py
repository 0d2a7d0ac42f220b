"""How old a report's newest day is. `templates/age.js` says the same when the page is opened."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime
from typing import Any, Self
from zoneinfo import ZoneInfo

from pipeline.config import Settings
from pipeline.store.store import UNDATED


@dataclass(frozen=True)
class Age:
    newest_day: str | None
    """The date of the log's last day, or None if the log has no timestamps."""
    as_of: str
    """The date of the run. It has no time, so that two runs on one day write the same bytes."""
    time_zone: str
    stale_after_days: int

    @classmethod
    def of(cls, days: Iterable[str], settings: Settings, now: datetime | None = None) -> Self:
        zone = settings.input.time_zone
        return cls(
            max((day for day in days if day != UNDATED), default=None),
            today(zone, now),
            zone,
            settings.nightly.stale_after_days,
        )

    @property
    def days(self) -> int | None:
        """The age of the newest day, in days. Yesterday is 1 day old."""
        if self.newest_day is None:
            return None
        return (date.fromisoformat(self.as_of) - date.fromisoformat(self.newest_day)).days

    @property
    def stale(self) -> bool:
        return self.days is not None and self.days > self.stale_after_days

    @property
    def text(self) -> str:
        if (days := self.days) is None:
            return "The log has no timestamps, so this report cannot tell how old its data is."
        age = "in the future" if days < 0 else f"{days:,} day{'s' * (days != 1)} old"
        return f"The newest day, {self.newest_day}, was {age} on {self.as_of} ({self.time_zone})."

    @property
    def line(self) -> str:
        return f"{'The data is stale. ' * self.stale}{self.text}"

    def summary(self) -> dict[str, Any]:
        return asdict(self) | {"days": self.days, "stale": self.stale, "text": self.line}


def today(time_zone: str, now: datetime | None = None) -> str:
    return str((now or datetime.now(UTC)).astimezone(ZoneInfo(time_zone)).date())
