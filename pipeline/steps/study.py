"""What a step is, and how steps hand their results on through the store."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import polars as pl
from pydantic import BaseModel, ConfigDict, Field

from pipeline.errors import InputError
from pipeline.settings import Settings
from pipeline.storage import Day, Store

Figures = dict[str, str | int | float | None]


class Result(BaseModel):
    """Facts, which are stored as JSON, and at most one table."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    table: pl.DataFrame = Field(default_factory=pl.DataFrame, exclude=True)
    warnings: list[str] = []

    def figures(self) -> Figures:
        """The few numbers that say how the step went."""
        return {}


R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Step(Generic[R]):
    name: str
    doing: str
    """For progress messages."""
    compute: Callable[["Study"], R]
    result: type[R]
    needs: tuple["Step[Any]", ...] = ()
    reads: tuple[str, ...] = ()
    """The sections of the config that the step reads."""

    def sections(self) -> set[str]:
        """The sections that its result depends on."""
        return set(self.reads).union(*(step.sections() for step in self.needs))


@dataclass
class Study:
    settings: Settings
    store: Store

    @cached_property
    def days(self) -> list[Day]:
        if days := self.store.days():
            return days
        raise InputError(
            "No auctions are stored. Materialise daily_auctions for days that the log covers."
        )

    def run(self, step: Step[R]) -> R:
        """Compute a step from the stored results of those before it, and store its own."""
        result = step.compute(self)
        facts = {"stamp": self._stamp(step), "result": result.model_dump(mode="json")}
        self.store.write_result(step.name, facts, result.table)
        return result

    def __getitem__(self, step: Step[R]) -> R:
        """A step's stored result, provided that it was made from today's days and settings."""
        stored = self.store.read_result(step.name)
        if stored is None or stored[0]["stamp"] != self._stamp(step):
            state = (
                "has not been made" if stored is None else "was made from other days or settings"
            )
            raise InputError(f"{step.name} {state}. Materialise it, and the assets after it.")
        return step.result.model_validate({**stored[0]["result"], "table": stored[1]})

    def _stamp(self, step: Step[R]) -> str:
        # Defaults are left out, so that a release with a new key does not outdate stored results.
        settings = self.settings.model_dump(include=step.sections(), exclude_defaults=True)
        inputs = [[day.digest for day in self.days], settings]
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
