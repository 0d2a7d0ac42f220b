"""The study from files to finished output, in one process."""

from collections.abc import Sequence
from pathlib import Path

from estimators.shards import Mapper
from pipeline.commands.reuse import LastRun, reading_digest, record_reading
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.fits.clicks.fitting import fit_clicks
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.log.columns import LogColumns
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.inputs import PageKind
from pipeline.fits.signals import Signals
from pipeline.logs.ingest import ingest
from pipeline.passes.cluster import mapper_for
from pipeline.passes.compiling import compiling_ahead
from pipeline.passes.progress import Progress
from pipeline.report.export import TABLE_FILES, export, staged_output
from pipeline.report.results import StudyResults, ad_table
from pipeline.report.summary import click_summary, write_summary
from pipeline.schema import PAGE_LOG
from pipeline.steps.order import CATALOGUE, LOGGED_RULE, STEPS
from pipeline.steps.study import Study
from pipeline.store import atomic
from pipeline.store.store import STORE, Store
from pipeline.store.tables import write_table
from replay.warm import USUAL, grid_job


def run_study(
    settings: Settings, out: Path, progress: Progress | None = None, *, fresh: bool = False
) -> StudyResults:
    """Run every step, and replace the output in `out` only once all have succeeded.

    Unless it is to be `fresh`, it reuses what days and fits it can from the study in `out`.
    """
    progress = progress or Progress()
    for table in (
        name
        for grid in settings.policies
        for name in [*(grid.by_keyword or ()), *(grid.by_segment or ())]
    ):
        if Path(table).name in TABLE_FILES and Path(table).resolve().parent == out.resolve():
            raise InputError(
                f"A policy reads {table}, which this run would replace. Copy it out of {out}, and "
                "name the copy."
            )
    with staged_output(out, replaces_study=True) as staging:
        reading = reading_digest(settings, out)
        last = None if fresh else LastRun.matching(Store(out / STORE), reading)
        results = run_steps(settings, staging / STORE, progress, out, last)
        record_reading(Store(staging / STORE), reading)
        with progress.stage("Writing the report"):
            export(results, staging)
    return results


def run_steps(
    settings: Settings,
    store: Path,
    progress: Progress | None = None,
    out: Path | None = None,
    last: LastRun | None = None,
) -> StudyResults:
    """Read the logs into `store`, and run every step. No log is looked for inside `out`."""
    progress, store = progress or Progress(), store.resolve()
    with mapper_for(settings.cluster.scheduler, store.parent) as mapper, compiling_ahead() as ahead:
        ahead(USUAL)
        study = Study(settings, Store(store), progress.watching(mapper))
        if last:
            last.share_days(study.store)
            progress.reused("Reading the logs")
        else:
            with progress.stage("Reading the logs"):
                ingest(settings, study.store, output=out, mapper=study.mapper)
        with study.caching():
            for step in STEPS:
                if last and (fit := last.fit(step, study)) is not None:
                    study.keep(step, fit)
                    progress.reused(step.lazy.doing)
                else:
                    with progress.stage(step.lazy.doing):
                        study.run(step)
                if step is LOGGED_RULE:
                    ahead(_grid_job(study))
    study.finish(STEPS, out)
    return study.results()


def _grid_job(study: Study) -> str:
    """Guess which fast kernels the study will need. Any others are compiled on first use."""
    log, rule, given = study[CATALOGUE], study[LOGGED_RULE].rule, study.settings.study
    policy = study[LOGGED_RULE].inputs.compiled(rule, PageKind()).policy
    extras = ("score_bonus", "conversion_rate", "converted")
    return grid_job(
        rule.slots,
        budgets=bool(given.budgets or given.campaigns),
        extras=log.has_units or any(map(log.has, extras)) or policy.has_bonus,
        formula=rule.has_formula,
        rounding=rule.rounding != "none",
        vcg=rule.pricing == "vcg",
    )


def run_click_fit(
    settings: Settings, out: Path, test_logs: Sequence[str] = (), progress: Progress | None = None
) -> ClickFit:
    """Fit the click model alone, and score it on `test_logs` or else on held-out pages."""
    progress = progress or Progress()
    with (
        staged_output(out, replaces_study=False) as staging,
        atomic.scratch(staging.resolve().parent) as scratch,
        mapper_for(settings.cluster.scheduler, scratch) as mapper,
    ):
        with progress.stage("Reading the logs"):
            study, log = _pages(settings, scratch / "train", out, progress.watching(mapper))
            test = None
            if test_logs:
                given = settings.changed("input", logs=list(test_logs))
                test = _pages(given, scratch / "test", out, study.mapper)
        with progress.stage("Fitting the click model"):
            clicks = fit_clicks(study, log, Signals.of(LogColumns(study, log)), test=test)
        write_table(ad_table(log, clicks), staging, "ads")
        if len(log.rejects):
            write_table(log.rejects, staging, "rejects")
        write_summary(click_summary(settings, log, clicks, study.day_digests), staging)
    return clicks.model_copy(update={"warnings": log.warnings + clicks.warnings})


def _pages(settings: Settings, folder: Path, out: Path, mapper: Mapper) -> tuple[Study, LogSummary]:
    study = Study(settings, Store(folder), mapper)
    ingest(settings, study.store, kind=PAGE_LOG, output=out, mapper=mapper)
    log = study.run(CATALOGUE)
    name = log.source.logs[0].path
    if not log.has("position"):
        raise InputError(f"{name} shows no ad: every position is empty or 0. 1 is the top.")
    if not log.has("clicked"):
        raise InputError(f"{name} has no click to fit. Add a clicked column, or give --clicks.")
    return study, log
