"""A run of the steps, which hand their results on through the store."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pipeline.config.plugins import load_rankers
from pipeline.errors import InputError
from pipeline.evaluation.choice.decision import Decision
from pipeline.fits.fits import Fits
from pipeline.market.market import Market, ask
from pipeline.market.saving import write_manifest
from pipeline.passes.lazy import LazyResult
from pipeline.passes.result import R, read_result, write_result
from pipeline.passes.stored_log import StoredLog
from pipeline.report.results import StudyResults
from pipeline.steps.order import CATALOGUE, STEPS
from pipeline.steps.step import Step
from pipeline.store.manifest import Manifest
from pipeline.store.store import Store

_STEP_OF = {step.lazy.name: step for step in STEPS}


@dataclass
class Study(StoredLog):
    """Asks the market of the stored days for the config's policies, one step at a time.

    Each result is filed under a stamp, which is a digest of all that it was made from. So a run
    that fails halfway overwrites nothing of the last study that finished.
    """

    finished_steps: list[str] | None = field(default=None, kw_only=True)
    """For a finished study, the steps that it recorded."""
    stamps_signals: bool = field(default=True, kw_only=True)
    """False to find the results of a release that calibrated no model on signals."""
    _results: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def finished(cls, store: Store) -> Self:
        """The last study that ran to its end, with its own days and settings."""
        manifest = Manifest.require(store.folder)
        return cls(
            manifest.settings_at(store.folder),
            store,
            window=manifest.days,
            finished_steps=manifest.steps,
        )

    @cached_property
    def decision(self) -> Decision:
        """The question that the steps answer. It reads each earlier result from the store."""
        return ask(Market(Fits(self, find=self._find)), self.settings, find=self._find)

    def results(self) -> StudyResults:
        return StudyResults.of(self.decision)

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
        if "rankers" in step.reads:  # A run checks every plug-in, even one that no policy names.
            load_rankers(self.settings.rankers)
        is_fit = hasattr(Fits, step.lazy.name)
        return step.lazy.work_out(self.decision.fits if is_fit else self.decision)

    def keep(self, step: Step[R], result: R) -> R:
        write_result(self.path_of(step), result)
        if step.name in self._results:  # The market may hold what was made from the old result.
            vars(self).pop("decision", None)
        self._results[step.name] = result
        return result

    def __getitem__(self, step: Step[R]) -> R:
        """A step's result, provided that it was made from these days and settings."""
        if step.name not in self._results:
            if not self.has(step):
                return self._empty(step)
            self._results[step.name] = read_result(self.path_of(step), step.lazy.kind)
        result: R = self._results[step.name]
        return result

    def has(self, step: Step[R]) -> bool:
        """Whether the store holds the step's result for these days and settings."""
        return self.path_of(step).exists()

    def finish(self, steps: Sequence[Step[Any]], out: Path | None = None) -> None:
        """Mark this as the study to go back to, and drop the results of all others.

        `out` is the folder that the store will be put in, if it is not there yet.
        """
        names, out = [step.name for step in steps], out or self.store.folder.parent
        write_manifest(self, self.store, out, self.stored_results(steps), names)

    def stored_results(self, steps: Sequence[Step[Any]]) -> dict[str, str]:
        """The file of each of these steps that has one, by the name of its lazy result."""
        paths = {step.lazy.name: self.path_of(step) for step in steps}
        return {name: path.name for name, path in paths.items() if path.exists()}

    def path_of(self, step: Step[R]) -> Path:
        inputs = [[day.digest for day in self.days], self.settings.fingerprint(step.sections())]
        if self.stamps_signals and step.reads_signals and (signals := self.settings.signals()):
            inputs.append(signals)
        stamp = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
        return self.store.results / f"{step.name}-{stamp[:20]}.zip"

    def _find(self, lazy: LazyResult[R]) -> R:
        result: R = self[_STEP_OF[lazy.name]]
        return result

    def _empty(self, step: Step[R]) -> R:
        """The result of a step that need not have been stored. For any other, raise."""
        predates = self.finished_steps is not None and step.name not in self.finished_steps
        if (step.is_newer and predates) or (step.applies and not step.applies(self[CATALOGUE])):
            return step.lazy.kind()
        if missing := self.settings.missing_files(step.sections()):
            raise InputError(
                f"The study was made with {missing[0]}, which is no longer there. Put it back, or "
                "run the study again."
            )
        raise InputError(
            f"{step.name} has not been made from these days and settings, or a file that they "
            "name has changed. Run the study again, or materialise it and the assets after it."
        )
