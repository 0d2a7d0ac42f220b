"""What a step is, and how steps hand their results on through the store."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from estimators.shards import Mapper, on_threads
from pipeline.errors import InputError
from pipeline.settings import Settings
from pipeline.steps.results import Parts, Result
from pipeline.storage import Day, Store

R = TypeVar("R", bound=Result)


@dataclass(frozen=True, eq=False)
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
        return {section for step in self.lineage() for section in step.reads}

    def lineage(self) -> list["Step[Any]"]:
        """The steps that lead to it, in an order in which they can run, and then itself."""
        return [*dict.fromkeys(step for need in self.needs for step in need.lineage()), self]


@dataclass
class Study:
    settings: Settings
    store: Store
    mapper: Mapper = on_threads
    cache: Path | None = field(default=None, init=False)
    """While there is one, a folder for shards in the form that is quickest to read."""
    _results: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def stored(cls, store: Store, step: Step[Any]) -> Self:
        """A finished study, with the settings that a step last ran under."""
        if (stored := store.read_result(step.name)) is None:
            raise InputError(
                f"{store.folder.parent} holds no finished study. Name the folder that one "
                "was written to with --out."
            )
        return cls(Settings.model_validate(stored[0]["settings"]), store)

    @cached_property
    def days(self) -> list[Day]:
        if days := self.store.days():
            return days
        raise InputError(
            "No auctions are stored. Materialise daily_auctions for days that the log covers."
        )

    @contextmanager
    def caching(self) -> Iterator[Self]:
        with self.store.scratch() as self.cache:
            try:
                yield self
            finally:
                self.cache = None

    def run(self, step: Step[R]) -> R:
        """Compute a step from the stored results of those before it, and store its own."""
        result = step.compute(self)
        parts: Parts = {}
        facts = {
            "stamp": self._stamp(step),
            "settings": self.settings.model_dump(exclude_defaults=True),
            "result": result.model_dump(mode="json", context=parts),
        }
        self.store.write_result(step.name, facts, parts)
        self._results[step.name] = result
        return result

    def __getitem__(self, step: Step[R]) -> R:
        """A step's stored result, provided that it was made from today's days and settings."""
        if step.name not in self._results:
            stored = self.store.read_result(step.name)
            if stored is None or stored[0]["stamp"] != self._stamp(step):
                state = (
                    "has not been made"
                    if stored is None
                    else "was made from other days or settings"
                )
                raise InputError(f"{step.name} {state}. Materialise it, and the assets after it.")
            self._results[step.name] = step.result.model_validate(
                stored[0]["result"], context=stored[1]
            )
        result: R = self._results[step.name]
        return result

    def _stamp(self, step: Step[R]) -> str:
        inputs = [[day.digest for day in self.days], self.settings.fingerprint(step.sections())]
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
