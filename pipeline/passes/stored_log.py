"""The stored days that are studied, with the settings and the workers for passes over them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from estimators.shards import Mapper, on_threads
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.store.store import Day, Store


@dataclass
class StoredLog:
    settings: Settings
    store: Store
    mapper: Mapper = on_threads
    window: list[str] | None = None
    """The days to study. By default, all that are stored."""
    cache: Path | None = None
    """An optional folder that caches shards in the form that is quickest to read."""
    table: Callable[[str], str] = str
    """Maps a table's path in the settings to the path to read, which may be a copy."""
    workspace: object = None
    """The owner of a temporary store folder, held so that the folder lasts as long as this log."""

    @cached_property
    def days(self) -> list[Day]:
        if days := [
            day for day in self.store.days() if self.window is None or day.day in self.window
        ]:
            return days
        raise InputError(
            "No auctions are stored. Materialise daily_auctions for days that the log covers."
        )

    def shards(self, days: Collection[str] | None = None) -> list[Path]:
        chosen = (day for day in self.days if days is None or day.day in days)
        return [path for day in chosen for path in self.store.shards(day)]

    @property
    def day_digests(self) -> dict[str, str]:
        return {day.day: day.digest for day in self.days}
