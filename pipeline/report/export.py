"""Write everything that a study hands over."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.errors import InputError
from pipeline.report.charts.gallery import gallery
from pipeline.report.charts.pictures import save_pictures
from pipeline.report.charts.style import Spec
from pipeline.report.page import render_page
from pipeline.report.results import StudyResults
from pipeline.report.summary import SUMMARY, study_summary, write_summary
from pipeline.store import atomic
from pipeline.store.documents import readable
from pipeline.store.tables import write_table
from replay.cores import cores

REPORT = "report.html"
CHARTS = "charts"
TABLES: dict[str, Callable[[StudyResults], pl.DataFrame]] = {
    "frontier": attrgetter("frontier.table"),
    "ads": StudyResults.ads,
    "click_scores": StudyResults.click_scores,
    "advertisers": attrgetter("impact.advertisers"),
    "campaigns": attrgetter("impact.campaigns"),
    "placements": attrgetter("impact.placements"),
    "placement_frontier": StudyResults.placement_frontier,
    "placement_settings": attrgetter("placements.table"),
    "slices": attrgetter("impact.table"),
    "keywords": attrgetter("keywords.table"),
    "squashing": attrgetter("keywords.squashing"),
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
_MARK = ".publishing"
_REJECTS = ("rejects.csv", "rejects.parquet")


def export(results: StudyResults, folder: Path) -> dict[str, Spec]:
    """Write the files, and return the charts. A table with no rows is left out."""
    for name, table_of in TABLES.items():
        if len(table := table_of(results)):
            write_table(table, folder, name)
    write_summary(study_summary(results), folder)
    charts = gallery(results)
    with ThreadPoolExecutor(1) as beside:
        drawn = charts if results.settings.report.pictures else {}
        saving = beside.submit(save_pictures, drawn, folder / CHARTS, cores())
        (folder / REPORT).write_text(render_page(results, charts), "utf-8")
        saving.result()
    return charts


@contextmanager
def staged_output(out: Path, *, replaces_study: bool) -> Iterator[Path]:
    """Stage output for `out`, which may hold our own earlier files but must lose no others."""
    earlier = _earlier_summary(out)
    is_study = "logged_rule" in earlier
    if is_study and not replaces_study:
        raise InputError(
            f"{out} holds a whole study, which this would spoil. Choose another --out."
        )
    with atomic.staged(out, TABLE_FILES if is_study else _REJECTS if earlier else ()) as staging:
        yield staging
        # The marker file is written before the renames, so that a run killed during them can be
        # repeated.
        if not (is_study or (out / _MARK).exists()):
            ours = (SUMMARY, "ads.csv", "ads.parquet", *_REJECTS) if earlier else ()
            atomic.refuse_to_replace(out, (e.name for e in staging.iterdir() if e.name not in ours))
        (out / _MARK).touch()
    (out / _MARK).unlink(missing_ok=True)


def _earlier_summary(out: Path) -> dict[str, Any]:
    try:
        summary = json.loads((out / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return {}
    is_ours = isinstance(summary, dict) and {"format_version", "click_model"} <= summary.keys()
    return readable(summary, out / SUMMARY) if is_ours else {}
