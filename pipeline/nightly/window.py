"""The rolling window of days that the fits use."""

from datetime import date, timedelta

from pipeline.storage import UNDATED, Store


def days_up_to(last: str, count: int) -> list[str]:
    if last == UNDATED:
        return [UNDATED]
    return [str(date.fromisoformat(last) - timedelta(back)) for back in reversed(range(count))]


def current_window(store: Store, count: int) -> list[str]:
    """It ends on the last stored day, and starts no earlier than the first."""
    stored = [day.day for day in store.days()]
    return [day for day in days_up_to(stored[-1], count) if day >= stored[0]] if stored else []
