"""A folder of reports: one for each date, `latest`, what-ifs, and an index of them all."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pydantic import BaseModel

from pipeline import publish
from pipeline.documents import read_document, write_document
from pipeline.report.charts.style import Spec
from pipeline.report.export import export
from pipeline.report.findings import Findings
from pipeline.report.html import templates
from pipeline.storage import UNDATED

LATEST, WHAT_IF, INDEX = "latest", "what-if", "index.html"
_HISTORY = "history.json"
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
    """The advice of the night before, if that was different."""


@dataclass(frozen=True)
class Exports:
    folder: Path

    def history(self) -> list[Night]:
        """Earliest first. It outlives the reports that retention removes."""
        stored = read_document(self.folder / _HISTORY)
        return [Night.model_validate(night) for night in stored["nights"]] if stored else []

    def publish(self, found: Findings) -> tuple[Night, dict[str, Spec]]:
        """Write the report of the window's last day, and make it the latest."""
        night = _night(found)
        nights = sorted(
            [*(n for n in self.history() if n.date != night.date), night], key=lambda n: n.date
        )
        for before, after in zip([None, *nights], nights, strict=False):
            after.moved_from = before.advice if before and before.advice != after.advice else None
        charts = self._write(found, self.folder / night.date)
        with publish.staged(self.folder) as staging:
            (staging / LATEST).symlink_to(night.date, target_is_directory=True)
        write_document(self.folder / _HISTORY, {"nights": [n.model_dump() for n in nights]})
        keep = found.settings.nightly.keep_reports
        for old in sorted(self.folder.glob(_DATES))[:-keep]:
            if old.name != night.date:
                publish.remove(old)
        self._write_index()
        return night, charts

    def publish_what_if(self, found: Findings, name: str) -> dict[str, Spec]:
        charts = self._write(found, self.folder / WHAT_IF / name)
        self._write_index()
        return charts

    def _write(self, found: Findings, folder: Path) -> dict[str, Spec]:
        with publish.staged(folder.parent) as staging:
            (staging / folder.name).mkdir()
            return export(found, staging / folder.name)

    def _write_index(self) -> None:
        page = (
            templates("pipeline.nightly")
            .get_template(INDEX)
            .render(
                nights=self.history()[::-1],
                kept={path.name for path in self.folder.glob(_DATES)},
                what_ifs=sorted(path.name for path in self.folder.glob(f"{WHAT_IF}/[!.]*")),
            )
        )
        with publish.staged(self.folder) as staging:
            (staging / INDEX).write_text(page, "utf-8")


def _night(found: Findings) -> Night:
    days, best = (
        found.log.days,
        found.recommendation.candidate if found.recommendation.change else None,
    )
    return Night(
        date=str(datetime.now(UTC).date()) if days[-1] == UNDATED else days[-1],
        first_day=days[0],
        auctions=found.log.auctions,
        advice=best.rule.describe(found.rule.rule) if best else _KEEP,
        launch_lift=best.launch.revenue_lift if best else None,
        settled_lift=best.long_run.revenue_lift if best and best.long_run else None,
        fidelity=found.rule.fidelity,
        simulated=found.simulated,
    )
