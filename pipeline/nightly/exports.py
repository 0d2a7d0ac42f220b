"""A folder of reports: one for each date, `latest`, what-ifs, and an index of them all."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pydantic import BaseModel

from pipeline.config import Settings
from pipeline.nightly.config_keys import changed_keys, config_digests
from pipeline.nightly.window import current_window
from pipeline.report.age import Age, today
from pipeline.report.charts.style import Spec
from pipeline.report.export import export
from pipeline.report.html import templates
from pipeline.report.results import StudyResults
from pipeline.report.summary import SUMMARY
from pipeline.steps.order import STEPS
from pipeline.store import atomic
from pipeline.store.documents import read_document, write_document
from pipeline.store.store import UNDATED, Store
from pipeline.study.step import Study

LATEST, WHAT_IF, INDEX = "latest", "what-if", "index.html"
_HISTORY = "history.json"
_COPY_OF = ".date"
_DATES = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"
_KEEP = "to keep the current rule"


class Night(BaseModel):
    date: str
    first_day: str
    auctions: int
    advice: str
    launch_lift: float | None
    settled_lift: float | None
    fidelity: float | None
    simulated: bool
    moved_from: str | None = None
    """The advice of the report before, if that was different."""
    config_changed: list[str] = []
    """The keys that differ from those of the report before."""
    config: dict[str, str] | None = None
    days_digest: str | None = None
    """With `config`, what the report was made from. A history may have nights without them."""
    time_zone: str = "UTC"
    stale_after_days: int = Settings().nightly.stale_after_days

    def age(self, settings: Settings | None = None, now: datetime | None = None) -> Age:
        """Return the report's age under these settings, or else under those it was made with."""
        newest = None if self.first_day == UNDATED else self.date
        if settings:
            return Age.of([newest or UNDATED], settings, now)
        return Age(newest, today(self.time_zone, now), self.time_zone, self.stale_after_days)


@dataclass(frozen=True)
class Exports:
    folder: Path

    def history(self) -> list[Night]:
        """Return every night's record, earliest first. Records outlive the reports themselves."""
        stored = read_document(self.folder / _HISTORY)
        return [Night.model_validate(night) for night in stored["nights"]] if stored else []

    def latest(self) -> Night | None:
        """The night that `latest` leads to."""
        return self._latest_of(self.history())

    def is_current(self, settings: Settings, store: Store) -> bool:
        """Whether `latest` was made from this config and the stored window. It reads no log."""
        night = self.latest()
        if night is None or self._config_of(night) != config_digests(settings):
            return False
        if not (window := current_window(store, settings)):
            return False
        study = Study(settings, store, window=window)
        days = {day.day: day.digest for day in study.days}
        if night.days_digest is None:
            auctions = sum(day.auctions for day in study.days)
            if (night.first_day, night.auctions) != (min(days), auctions):
                return False
        elif night.days_digest != _digest(days):
            return False
        # Results are filed under their days and files. That covers a night with no digests, and a
        # file that was edited while the run was under way.
        return all(study.has(step) for step in STEPS if not (step.applies or step.is_newer))

    def publish(self, results: StudyResults) -> tuple[Night, dict[str, Spec]]:
        """Write the report of the window's last day, and make it the latest."""
        night, history = _night(results), self.history()
        # The comparison is with what readers last saw, which may be a report of the same date.
        before = self._latest_of(history) or (history[-1] if history else None)
        if before:
            night.moved_from = before.advice if before.advice != night.advice else None
            if (config := self._config_of(before)) is not None:
                night.config_changed = changed_keys(config, night.config or {})
        if replaced := next((n for n in history if n.date == night.date), None):
            if replaced.advice == night.advice:
                night.moved_from = night.moved_from or replaced.moved_from
            night.config_changed = sorted({*night.config_changed, *replaced.config_changed})
        nights = sorted([*(n for n in history if n is not replaced), night], key=lambda n: n.date)
        charts = self._write(results, self.folder / night.date)
        self._make_latest(night.date)
        write_document(self.folder / _HISTORY, {"nights": [n.model_dump() for n in nights]})
        keep = results.settings.nightly.keep_reports
        for old in sorted(self.folder.glob(_DATES))[:-keep]:
            if old.name != night.date:
                atomic.remove(old)
        self._write_index()
        return night, charts

    def publish_what_if(self, results: StudyResults, name: str) -> dict[str, Spec]:
        charts = self._write(results, self.folder / WHAT_IF / name)
        self._write_index()
        return charts

    def _make_latest(self, date: str) -> None:
        with atomic.staged(self.folder) as staging:
            try:
                (staging / LATEST).symlink_to(date, target_is_directory=True)
            except OSError:  # Some disks have no links.
                shutil.copytree(self.folder / date, staging / LATEST, copy_function=shutil.copyfile)
                (staging / LATEST / _COPY_OF).write_text(date, "utf-8")

    def _latest_of(self, history: list[Night]) -> Night | None:
        latest = self.folder / LATEST
        date = latest.resolve().name if latest.exists() else None
        if (latest / _COPY_OF).exists():
            date = (latest / _COPY_OF).read_text("utf-8")
        return next((night for night in history if night.date == date), None)

    def _config_of(self, night: Night) -> dict[str, str] | None:
        """Return the night's config digests, from its report's summary if it recorded none."""
        if night.config is not None:
            return night.config
        summary = read_document(self.folder / night.date / SUMMARY)
        return summary and config_digests(Settings.model_validate(summary["provenance"]["config"]))

    def _write(self, results: StudyResults, folder: Path) -> dict[str, Spec]:
        with atomic.staged(folder.parent) as staging:
            (staging / folder.name).mkdir()
            return export(results, staging / folder.name)

    def _write_index(self) -> None:
        history = self.history()
        page = (
            templates("pipeline.nightly")
            .get_template(INDEX)
            .render(
                nights=history[::-1],
                last=self._latest_of(history) or (history[-1] if history else None),
                kept={path.name for path in self.folder.glob(_DATES)},
                what_ifs=sorted(path.name for path in self.folder.glob(f"{WHAT_IF}/[!.]*")),
            )
        )
        with atomic.staged(self.folder) as staging:
            (staging / INDEX).write_text(page, "utf-8")


def _night(results: StudyResults) -> Night:
    days, best = (
        results.log.days,
        results.recommendation.candidate if results.recommendation.change else None,
    )
    return Night(
        date=str(datetime.now(UTC).date()) if days[-1] == UNDATED else days[-1],
        first_day=days[0],
        auctions=results.log.auctions,
        advice=best.rule.describe(results.rule.rule) if best else _KEEP,
        launch_lift=best.launch.revenue_lift if best else None,
        settled_lift=best.long_run.revenue_lift if best and best.long_run else None,
        fidelity=results.rule.fidelity,
        simulated=results.simulated,
        config=config_digests(results.settings),
        days_digest=_digest(results.day_digests),
        time_zone=results.settings.input.time_zone,
        stale_after_days=results.settings.nightly.stale_after_days,
    )


def _digest(days: Mapping[str, str]) -> str:
    return hashlib.sha256(json.dumps(days, sort_keys=True).encode()).hexdigest()[:20]
