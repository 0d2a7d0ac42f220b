"""Write everything that a study hands over."""

from pathlib import Path

from pipeline.report.findings import Findings
from pipeline.report.page import render_page
from pipeline.report.summary import study_summary, write_summary
from pipeline.report.tables import write_table

REPORT = "report.html"


def export(found: Findings, folder: Path) -> None:
    write_table(found.frontier.table, folder, "frontier")
    write_table(found.ads(), folder, "ads")
    write_summary(study_summary(found), folder)
    (folder / REPORT).write_text(render_page(found), "utf-8")
