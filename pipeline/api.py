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
from pipeline.forks import require_polars_threads
from pipeline.paths import user_path
from pipeline.report.summary import study_summary

if TYPE_CHECKING:
    import dagster as dg

    from pipeline.orchestration.daily import Upstream

__all__ = ["InputError", "Results", "definitions", "study"]

PathName = str | PathLike[str]
Log = pl.DataFrame | PathName | Sequence[PathName]


@dataclass(frozen=True)
class Results:
    """The main results of a study. docs/output.md describes every column and key.

    Money is in the log's currency, in whole units, and lifts are shares: 0.05 is +5%.

    Attributes:
        frontier: A row for each policy and kind of bidder response, with the revenue, clicks and
            welfare over the whole log, and their lifts over the logged rule. It is the table in
            `frontier.parquet`.
        ads: A row for each keyword and ad, with its mean bid and its value (both per click) and
            its fitted click-through rate. It is the table in `ads.parquet`.
        summary: The logged rule, the fits, the recommendation and the warnings, as in
            `summary.json`.

    Example:
        >>> import polars as pl
        >>> log = pl.DataFrame({"auction_id": [1, 1], "ad_id": ["a", "b"], "bid": [3.0, 1.0]})
        >>> results = study(log, config={"policies": [{"reserve_price": 1.5}]})
        >>> results.frontier.filter(bidders="fixed")["revenue_lift"].to_list()
        [0.0, 0.5]
        >>> results.ads.select("ad_id", "bid").rows()
        [('a', 3.0), ('b', 1.0)]
        >>> results.summary["auctions"]
        1
    """

    frontier: pl.DataFrame
    ads: pl.DataFrame
    summary: dict[str, Any]


def study(
    logs: Log | None = None,
    *,
    clicks: Log | None = None,
    config: PathName | Mapping[str, Any] | None = None,
    out: PathName | None = None,
) -> Results:
    """Replay an auction log under other policies, as `auction-replay run` does.

    Args:
        logs: The auction log, with a row for each candidate ad in each auction: a polars frame,
            or one or more files, folders, globs or object-store URLs. It needs `auction_id`,
            `ad_id` and `bid`, and docs/input.md lists the other columns. Bids are per click, in
            whole units of one currency unless `input.units` says otherwise. The default is the
            config's `input.logs`.
        clicks: A separate click log in any of the same forms, with `auction_id` and `ad_id`.
            The default is the config's `input.clicks`.
        config: A TOML file, or the same keys as a dictionary. Paths in a file are relative to its
            folder, and those in a dictionary to the working directory.
        out: A folder for the report, the tables and the store. Without one, no file is kept.

    Returns:
        The table of policies, the table of ads and the summary.

    Raises:
        InputError: If a log or the config cannot be used, or if this process was forked from one
            that had used polars.

    Example:
        In two second-price auctions, a reserve of 1.50 a click raises the revenue from 2 to 3.

        >>> import polars as pl
        >>> log = pl.DataFrame(
        ...     {"auction_id": [1, 1, 2, 2], "ad_id": [*"abab"], "bid": [3.0, 1.0, 2.0, 1.0]}
        ... )
        >>> results = study(log, config={"policies": [{"reserve_price": 1.5}]})
        >>> results.frontier.filter(bidders="fixed")["revenue"].to_list()
        [2.0, 3.0]
    """
    require_polars_threads()
    if isinstance(config, Mapping):
        settings = settings_from(dict(config), Path.cwd(), "config")
    else:
        settings = load_settings(None if config is None else user_path(config))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        settings = settings.changed(
            "input",
            logs=_paths(logs, folder / "log.parquet"),
            clicks=_paths(clicks, folder / "clicks.parquet"),
        )
        if out is None:
            results = run_steps(settings, user_path(folder) / "store")
        else:
            results = run_study(settings, user_path(out))
    return Results(
        results.frontier.table,
        results.ads(),
        json.loads(to_json(study_summary(results), inf_nan_mode="null")),
    )


def definitions(
    config: PathName,
    out: PathName,
    *,
    name: str | None = None,
    upstream: "Iterable[Upstream]" = (),
    reports_url: str | None = None,
    dagster_url: str | None = None,
) -> "dg.Definitions":
    """Build the nightly study's Dagster definitions, to merge into a code location or to be one.

    This reads no log and writes nothing.

    Args:
        config: The study's TOML file.
        out: The folder for its store and reports. Each study needs one of its own.
        name: A prefix that lets several studies share one Dagster. With "us", asset keys are
            `["us", ...]`, and every other name starts with `us_`.
        upstream: The keys of the assets that write the logs.
        reports_url: Where a web server publishes `out/reports`, for the links in Dagster's UI
            and in alerts.
        dagster_url: The address of Dagster's UI, for the links to runs in alerts.

    Returns:
        The assets and their checks, the jobs, the schedule, the sensors and their resource.

    Raises:
        InputError: If the name cannot be used. A mistake in the config fails the runs instead.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("us.toml").write_text('input.logs = ["logs/us"]')
        >>> defs = definitions("us.toml", "out/us", name="us")
        >>> defs.resolve_job_def("us_study").name
        'us_study'
    """
    from pipeline.orchestration.definitions import build_definitions

    return build_definitions(
        config, out, reports_url, name=name, upstream=upstream, dagster_url=dagster_url
    )


def _paths(log: Log | None, spare: Path) -> list[str] | None:
    """The log as a list of paths. A frame is first written to the file `spare`."""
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
