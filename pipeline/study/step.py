"""What a step is, and how steps hand their results on through the store."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from estimators.shards import Mapper, on_threads
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.memory import release_free_memory
from pipeline.paths import after_move
from pipeline.store.documents import read_document, write_document
from pipeline.store.store import Day, Store
from pipeline.study.result import Parts, Result
from replay.strategies.base import StrategyError

R = TypeVar("R", bound=Result)

_FINISHED = "finished.json"


@dataclass(frozen=True, eq=False)
class Step(Generic[R]):
    """One stage of a study, and one Dagster asset. It is computed from the steps it `needs`."""

    name: str
    doing: str
    """What the progress line says while it runs."""
    compute: Callable[["Study"], R]
    result: type[R]
    needs: tuple["Step[Any]", ...] = ()
    reads: tuple[str, ...] = ()
    """The sections of the config that the step reads."""
    applies: Callable[["Study"], bool] | None = None
    """Whether the log has anything for it. If not, its result is empty, and need not be stored."""
    is_newer: bool = False
    """Whether a released version finished studies without it. In those, its result is empty."""

    def sections(self) -> set[str]:
        """The sections that its result depends on."""
        return {section for step in self.lineage() for section in step.reads}

    def lineage(self) -> list["Step[Any]"]:
        """The steps that lead to it, in an order in which they can run, and then itself."""
        return [*dict.fromkeys(step for need in self.needs for step in need.lineage()), self]


@dataclass
class Study:
    """Runs steps on the stored days under one config, and holds their results.

    Each result is filed under a digest of all that it was made from, so a run that fails halfway
    overwrites nothing of the last study that finished.
    """

    settings: Settings
    store: Store
    mapper: Mapper = on_threads
    window: list[str] | None = None
    """The days to study. By default, all that are stored."""
    cache: Path | None = field(default=None, init=False)
    """While there is one, a folder for shards in the form that is quickest to read."""
    finished_steps: list[str] | None = field(default=None, kw_only=True)
    """For a finished study, the steps that it recorded."""
    locate: Callable[[str], str] = field(default=str, kw_only=True)
    """Finds a file that a stored policy names, as the study may have been moved since."""
    _results: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def finished(cls, store: Store) -> Self:
        """The last study that ran to its end, with its own days and settings."""
        if (record := read_document(store.folder / _FINISHED)) is None:
            raise InputError(
                f"{store.folder.parent} holds no finished study. Run one first, or name the "
                "folder that has it."
            )
        here = store.folder.resolve().parent
        locate = partial(after_move, old=Path(record.get("folder", here)), new=here)
        return cls(
            Settings.model_validate(record["settings"]).with_paths(locate),
            store,
            window=record["days"],
            finished_steps=record.get("steps", []),
            locate=locate,
        )

    @cached_property
    def days(self) -> list[Day]:
        if days := [
            day for day in self.store.days() if self.window is None or day.day in self.window
        ]:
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
        """Compute a step from the results of those before it, and store its own."""
        return self.keep(step, self.compute(step))

    def compute(self, step: Step[R]) -> R:
        release_free_memory()
        try:
            return step.result() if step.applies and not step.applies(self) else step.compute(self)
        except StrategyError as error:
            raise InputError(f"Under [strategies], {error}.") from error

    def keep(self, step: Step[R], result: R, *, store: bool = True) -> R:
        if store:
            parts: Parts = {}
            self._result_store.write_result(
                self._name(step), result.model_dump(mode="json", context=parts), parts
            )
        self._results[step.name] = result
        return result

    def __getitem__(self, step: Step[R]) -> R:
        """A step's result, provided that it was made from these days and settings."""
        if step.name not in self._results:
            if (stored := self._result_store.read_result(self._name(step))) is None:
                # A study from before the step existed has no result for it.
                predates = self.finished_steps is not None and step.name not in self.finished_steps
                if (step.is_newer and predates) or (step.applies and not step.applies(self)):
                    return step.result()
                if missing := self.settings.missing_files(step.sections()):
                    raise InputError(
                        f"The study was made with {missing[0]}, which is no longer there. Put it "
                        "back, or run the study again."
                    )
                raise InputError(
                    f"{step.name} has not been made from these days and settings, or a file that "
                    "they name has changed. Run the study again, or materialise it and the assets "
                    "after it."
                )
            self._results[step.name] = step.result.model_validate(stored[0], context=stored[1])
        result: R = self._results[step.name]
        return result

    def has(self, step: Step[R]) -> bool:
        """Whether the store holds the step's result for these days and settings."""
        return (self._result_store.folder / f"{self._name(step)}.zip").exists()

    def finish(self, steps: Sequence[Step[Any]], out: Path | None = None) -> None:
        """Mark this as the study to go back to, and drop the results of all others.

        `out` is the folder that the store will be put in, if it is not there yet.
        """
        record = {
            "folder": str((out or self.store.folder.parent).resolve()),
            "days": [day.day for day in self.days],
            "settings": self.settings.model_dump(exclude_defaults=True),
            "steps": [step.name for step in steps],
        }
        write_document(self.store.folder / _FINISHED, record)
        names = set(map(self._name, steps))
        for path in self._result_store.folder.glob("*.zip"):
            if path.stem not in names:
                path.unlink()

    @property
    def _result_store(self) -> Store:
        return Store(self.store.folder / "results")

    def _name(self, step: Step[R]) -> str:
        inputs = [[day.digest for day in self.days], self.settings.fingerprint(step.sections())]
        stamp = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
        return f"{step.name}-{stamp[:20]}"
