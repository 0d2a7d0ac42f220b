"""A folder of reports: one for each date, `latest`, what-ifs, and an index of them all."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from pipeline.config import Settings
from pipeline.config.changes import Change
from pipeline.formatting import listed
from pipeline.nightly.config_keys import changed_keys, config_digests
from pipeline.nightly.config_words import config_changes, config_topics
from pipeline.nightly.window import current_window
from pipeline.report.advice import Advice
from pipeline.report.age import Age, today
from pipeline.report.charts.style import Spec
from pipeline.report.export import REPORT, export
from pipeline.report.html import templates
from pipeline.report.results import StudyResults
from pipeline.report.summary import SUMMARY
from pipeline.steps.order import STEPS
from pipeline.steps.study import Study
from pipeline.store import atomic
from pipeline.store.documents import read_document, write_document
from pipeline.store.manifest import fingerprint_of
from pipeline.store.store import UNDATED, Store

LATEST, WHAT_IF, INDEX = "latest", "what-if", "index.html"
_EDITIONS = "editions"
_HISTORY = "history.json"
_COPY_OF = ".date"
_DATES = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"
_KEEP = "to keep the current rule"


class Night(BaseModel):
    date: str
    first_day: str
    auctions: int
    advice: str
    """The whole rule that is advised, by which two nights' advice is compared."""
    launch_lift: float | None
    settled_lift: float | None
    fidelity: float | None
    simulated: bool
    moved_from: str | None = None
    """The advice of the report before, if that was different."""
    config_changed: list[str] = []
    """The keys that differ from those of the report before."""
    advice_in_words: str | None = None
    moved_from_in_words: str | None = None
    changes_in_words: list[str] = []
    """`advice`, `moved_from` and `config_changed` in plain words. Old nights may lack them."""
    config: dict[str, str] | None = None
    days_digest: str | None = None
    """Digests of the config and of the days behind the report. Old nights may lack them."""
    time_zone: str = "UTC"
    stale_after_days: int = Settings().nightly.stale_after_days

    @property
    def told(self) -> str:
        return self.advice_in_words or self.advice

    @property
    def told_before(self) -> str | None:
        return self.moved_from and (self.moved_from_in_words or self.moved_from)

    @property
    def told_changes(self) -> list[str]:
        return self.changes_in_words or config_topics(self.config_changed)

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
        days = study.day_digests
        if night.days_digest is None:
            auctions = sum(day.auctions for day in study.days)
            if (night.first_day, night.auctions) != (min(days), auctions):
                return False
        elif night.days_digest != fingerprint_of(days):
            return False
        # Results are filed under their days and files. That covers a night with no digests, and a
        # file that was edited while the run was under way.
        return all(study.has(step) for step in STEPS if not (step.applies or step.is_newer))

    def publish(self, results: StudyResults) -> tuple[Night, dict[str, Spec]]:
        """Write the report of the window's last day, and make it the latest."""
        night, history = _night(results), self.history()
        for past in history:
            if not past.advice_in_words and (answer := self._summary(past.date).get("answer")):
                changes = [Change(**change) for change in answer["changes"]]
                past.advice_in_words = _in_words(changes if past.advice != _KEEP else [])
        # The comparison is with what readers last saw, which may be a report of the same date.
        if before := self._latest_of(history) or (history[-1] if history else None):
            self._compare(night, before, results)
        if replaced := next((n for n in history if n.date == night.date), None):
            if replaced.advice == night.advice and not night.moved_from:
                night.moved_from = replaced.moved_from
                night.moved_from_in_words = replaced.moved_from_in_words
            night.changes_in_words = [*dict.fromkeys(replaced.told_changes + night.told_changes)]
            night.config_changed = sorted({*night.config_changed, *replaced.config_changed})
        nights = sorted([*(n for n in history if n is not replaced), night], key=lambda n: n.date)
        self._keep_edition(night.date)  # A report of an earlier release has none yet.
        charts = self._write(results, self.folder / night.date)
        self._keep_edition(night.date)
        self._make_latest(night.date)
        write_document(self.folder / _HISTORY, {"nights": [n.model_dump() for n in nights]})
        keep = results.settings.nightly.keep_reports
        for old in sorted(self.folder.glob(_DATES))[:-keep]:
            if old.name != night.date:
                for folder in (*self.editions(old.name), old.name):
                    atomic.remove(self.folder / folder)
        self._write_index()
        return night, charts

    def publish_what_if(self, results: StudyResults, name: str) -> dict[str, Spec]:
        charts = self._write(replace(results, what_if=name), self.folder / WHAT_IF / name)
        self._write_index()
        return charts

    def editions(self, date: str) -> list[str]:
        """The folder of each report that this date has had, earliest first. None ever changes."""
        names = (f"{_EDITIONS}/{path.name}" for path in self.folder.glob(f"{_EDITIONS}/{date}.*"))
        return sorted(names, key=lambda name: (len(name), name))

    def address(self, date: str) -> str:
        """The folder to send readers to, for the date's present report."""
        return [date, *self.editions(date)][-1]

    def _keep_edition(self, date: str) -> None:
        page, editions = self.folder / date / REPORT, self.editions(date)
        if not page.exists() or (
            editions and (self.folder / editions[-1] / REPORT).read_bytes() == page.read_bytes()
        ):
            return
        number = int(editions[-1].rpartition(".")[2]) + 1 if editions else 1
        with atomic.staged(self.folder / _EDITIONS) as staging:
            shutil.copytree(
                page.parent, staging / f"{date}.{number}", copy_function=shutil.copyfile
            )

    def _compare(self, night: Night, before: Night, results: StudyResults) -> None:
        if before.advice != night.advice:
            night.moved_from, night.moved_from_in_words = before.advice, before.told
        if (config := self._config_of(before)) is not None:
            night.config_changed = changed_keys(config, night.config or {})
        if settings := self._settings_of(before):
            night.changes_in_words = config_changes(
                settings, results.settings, night.config_changed, results.rule.reserve_unit
            )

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
        settings = self._settings_of(night)
        return config_digests(settings) if settings else None

    def _settings_of(self, night: Night) -> Settings | None:
        summary = self._summary(night.date)
        return Settings.model_validate(summary["provenance"]["config"]) if summary else None

    def _summary(self, folder: str) -> dict[str, Any]:
        return read_document(self.folder / folder / SUMMARY) or {}

    def _write(self, results: StudyResults, folder: Path) -> dict[str, Spec]:
        with atomic.staged(folder.parent) as staging:
            (staging / folder.name).mkdir()
            return export(results, staging / folder.name)

    def start_index(self) -> None:
        """Give readers a page to find before the first report."""
        if not (self.folder / INDEX).exists():
            self._write_index()

    def _write_index(self) -> None:
        history, what_ifs = self.history(), sorted(self.folder.glob(f"{WHAT_IF}/[!.]*"))
        page = (
            templates("pipeline.nightly")
            .get_template(INDEX)
            .render(
                nights=history[::-1],
                last=self._latest_of(history) or (history[-1] if history else None),
                kept={
                    path.name: self.editions(path.name) or [path.name]
                    for path in self.folder.glob(_DATES)
                },
                what_ifs={path.name: self._summary(f"{WHAT_IF}/{path.name}") for path in what_ifs},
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
        advice_in_words=_in_words(Advice.of(results).changes if best else []),
        launch_lift=best.launch.revenue_lift if best else None,
        settled_lift=best.long_run.revenue_lift if best and best.long_run else None,
        fidelity=results.rule.fidelity,
        simulated=results.simulated,
        config=config_digests(results.settings),
        days_digest=fingerprint_of(results.day_digests),
        time_zone=results.settings.input.time_zone,
        stale_after_days=results.settings.nightly.stale_after_days,
    )


def _in_words(changes: Sequence[Change]) -> str:
    """What would change from today's rule, with every new value, so that a move can be seen."""
    actions = [
        change.action
        if change.after in change.action or change.key == "ranker"
        else f"{change.action} ({change.after}, against {change.before} today)"
        for change in changes
    ]
    return f"to {listed(actions)}" if actions else _KEEP
