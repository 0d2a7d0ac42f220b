"""Write everything that a study hands over."""

from collections.abc import Callable
from operator import attrgetter
from pathlib import Path

import polars as pl

from pipeline.report.charts.gallery import gallery
from pipeline.report.charts.style import Spec, save_pictures
from pipeline.report.page import render_page
from pipeline.report.results import StudyResults
from pipeline.report.summary import study_summary, write_summary
from pipeline.store.tables import write_table

REPORT = "report.html"
CHARTS = "charts"
TABLES: dict[str, Callable[[StudyResults], pl.DataFrame]] = {
    "frontier": attrgetter("frontier.table"),
    "ads": StudyResults.ads,
    "advertisers": attrgetter("impact.advertisers"),
    "campaigns": attrgetter("impact.campaigns"),
    "placements": attrgetter("impact.placements"),
    "placement_frontier": StudyResults.placement_frontier,
    "placement_settings": attrgetter("placements.table"),
    "slices": attrgetter("impact.table"),
    "keywords": attrgetter("keywords.table"),
    "sensitivity": attrgetter("sensitivity.table"),
    "ranges": attrgetter("ranges.table"),
    "worlds": attrgetter("ranges.worlds"),
    "paths": attrgetter("adaptive.paths"),
    "monte_carlo": attrgetter("monte_carlo.table"),
    "sne": attrgetter("values.by_market"),
    "distributions": attrgetter("distributions.table"),
    "rejects": attrgetter("log.rejects"),
}
TABLE_FILES = [f"{name}.{suffix}" for name in TABLES for suffix in ("csv", "parquet")]


def export(results: StudyResults, folder: Path) -> dict[str, Spec]:
    """Write the files, and return the charts. A table with no rows is left out."""
    for name, table_of in TABLES.items():
        if len(table := table_of(results)):
            write_table(table, folder, name)
    write_summary(study_summary(results), folder)
    charts = gallery(results)
    (folder / REPORT).write_text(render_page(results, charts), "utf-8")
    save_pictures(charts if results.settings.report.pictures else {}, folder / CHARTS)
    return charts
