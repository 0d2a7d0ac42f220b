"""The study from Python. docs/python.md shows it in use."""

import json
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl
from pydantic_core import to_json

from pipeline.commands.run import run_steps, run_study
from pipeline.config.document import load_settings, settings_from
from pipeline.errors import InputError
from pipeline.report.summary import study_summary

if TYPE_CHECKING:
    import dagster as dg

    from pipeline.orchestration.daily import Upstream

__all__ = ["InputError", "Results", "definitions", "study"]

SourceFile = str | PathLike[str]
Log = pl.DataFrame | SourceFile | Sequence[SourceFile]


@dataclass(frozen=True)
class Results:
    """What `frontier.parquet`, `ads.parquet` and `summary.json` hold."""

    frontier: pl.DataFrame
    ads: pl.DataFrame
    summary: dict[str, Any]


def study(
    logs: Log | None = None,
    *,
    clicks: Log | None = None,
    config: SourceFile | Mapping[str, Any] | None = None,
    out: SourceFile | None = None,
) -> Results:
    """What `auction-replay run` does. Files are written only if `out` is given.

    `config` is a TOML file, or the same keys as a dictionary. Bad input raises `InputError`.
    """
    if isinstance(config, Mapping):
        settings = settings_from(dict(config), Path.cwd(), "config")
    else:
        settings = load_settings(None if config is None else Path(config))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        settings = settings.changed(
            "input",
            logs=_paths(logs, folder / "log.parquet"),
            clicks=_paths(clicks, folder / "clicks.parquet"),
        )
        results = (
            run_steps(settings, folder / "store") if out is None else run_study(settings, Path(out))
        )
    return Results(
        results.frontier.table,
        results.ads(),
        json.loads(to_json(study_summary(results), inf_nan_mode="null")),
    )


def definitions(
    config: SourceFile,
    out: SourceFile,
    *,
    name: str | None = None,
    upstream: "Iterable[Upstream]" = (),
    reports_url: str | None = None,
) -> "dg.Definitions":
    """The nightly study, to merge into a Dagster code location or to be one.

    With `name="us"`, asset keys are `["us", ...]`, and every other name starts with `us_`.
    `upstream` are the keys of the assets that write the logs. `reports_url` is where a web server
    publishes `out/reports`, for the UI's links. Each study needs an `out` of its own.
    """
    from pipeline.orchestration.definitions import build_definitions

    return build_definitions(Path(config), Path(out), reports_url, name=name, upstream=upstream)


def _paths(log: Log | None, spare: Path) -> list[str] | None:
    if isinstance(log, pl.DataFrame):
        log.write_parquet(spare)
        return [str(spare)]
    if log is None or isinstance(log, str | PathLike):
        return None if log is None else [str(log)]
    if not isinstance(log, Sequence):
        raise InputError(
            "A log is a polars DataFrame, a path or a list of paths, not a "
            f"{type(log).__module__}.{type(log).__name__}."
        )
    return list(map(str, log))
