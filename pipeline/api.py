"""Markets and studies from Python. docs/python.md shows them in use."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import polars as pl

from pipeline.commands.run import run_steps, run_study
from pipeline.config import Settings
from pipeline.config.document import load_settings, settings_from
from pipeline.errors import InputError
from pipeline.forks import require_polars_threads
from pipeline.logs.frames import as_in_toml
from pipeline.market.answer import Answer
from pipeline.market.fit_views import FitView
from pipeline.market.fitting import fit_market
from pipeline.market.market import Market
from pipeline.passes.progress import Waiting
from pipeline.paths import user_path
from pipeline.report.summary import as_in_json, study_summary
from pipeline.steps.loading import load_folder

if TYPE_CHECKING:
    import dagster as dg

    from pipeline.orchestration.daily import Upstream

__all__ = [
    "Answer",
    "FitView",
    "InputError",
    "Market",
    "Results",
    "definitions",
    "fit",
    "load",
    "study",
]

PathName = str | PathLike[str]
Config = PathName | Mapping[str, Any]


class _ArrowStream(Protocol):
    """A frame of pandas, Arrow or any other library that gives its rows to Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Log = pl.DataFrame | pl.LazyFrame | _ArrowStream | PathName | Sequence[PathName]


def fit(
    logs: Log | None = None,
    *,
    clicks: Log | None = None,
    config: Config | None = None,
    out: PathName | None = None,
) -> Market:
    """Read an auction log into a market, which can then be asked any number of questions.

    Args:
        logs: The auction log, as for `study`. Every column of a frame can be named in a question.
            Of files, `input.keep` in the config lists the further columns to store.
        clicks: A separate click log, as for `study`.
        config: A TOML file, or the same keys as a dictionary, in which a frame will do for a table.
        out: A folder to save the market in, as `Market.save` does. Nothing else there is touched.

    Returns:
        The market, with its logged rule checked. Every other fit is made when it is first needed.

    Raises:
        InputError: If a log or the config cannot be used.

    Example:
        >>> import polars as pl
        >>> log = pl.DataFrame({"auction_id": 1, "ad_id": [*"abc"], "bid": [3.0, 2.0, 1.0]})
        >>> market = fit(log, config={"auction": {"slots": 1}})
        >>> market.what_if(without="ad_id = 'a'").frontier["revenue_lift"].to_list()
        [0.0, -0.5]
    """
    require_polars_threads()
    folder = None if out is None else user_path(out)
    with tempfile.TemporaryDirectory() as frames:
        market = fit_market(_settings(logs, clicks, config, Path(frames)), Waiting(), folder)
    if folder:
        market.save(folder)
    return market


def load(folder: PathName, *, scheduler: str | None = None) -> Market:
    """Open a saved market, or the output of any run, nightly or not.

    The market answers from the days that it was fitted on, whatever then happens to the folder.

    Args:
        folder: The folder that was given to `save`, or as `out`. If it holds both a run and a
            saved market, the later is opened.
        scheduler: The address of a Dask scheduler, whose workers all see the folder.

    Returns:
        The market, with every fit that was stored.

    Raises:
        InputError: If the folder is damaged, is newer than this release, or has lost those days.

    Example:
        >>> import polars as pl
        >>> log = pl.DataFrame({"auction_id": [1, 1], "ad_id": ["a", "b"], "bid": [3.0, 1.0]})
        >>> fit(log).save("shop")
        >>> load("shop").what_if(reserve_price=1.5).frontier["revenue"].to_list()
        [1.0, 1.5]
    """
    require_polars_threads()
    return load_folder(user_path(folder), Waiting(), scheduler).market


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
    config: Config | None = None,
    out: PathName | None = None,
) -> Results:
    """Replay an auction log under other policies, as `auction-replay run` does.

    Args:
        logs: The auction log, with a row for each candidate ad in each auction: a frame of polars,
            pandas or Arrow, or one or more files, folders, globs or object-store URLs. It needs
            `auction_id`, `ad_id` and `bid`, and docs/input.md lists the other columns. Bids are per
            click, in whole units of one currency unless `input.units` says otherwise. The default
            is the config's `input.logs`.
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
    with tempfile.TemporaryDirectory() as temporary:
        settings = _settings(logs, clicks, config, Path(temporary))
        if out is None:
            results = run_steps(settings, user_path(temporary) / "store")
        else:
            results = run_study(settings, user_path(out))
    return Results(results.frontier.table, results.ads(), as_in_json(study_summary(results)))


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


def _settings(
    logs: Log | None, clicks: Log | None, config: Config | None, folder: Path
) -> Settings:
    """Frames are written to `folder`, and the settings name those files."""
    if isinstance(config, Mapping):
        settings = settings_from(as_in_toml(config, lambda: folder), Path.cwd(), "config")
    else:
        settings = load_settings(None if config is None else user_path(config))
    return settings.changed(
        "input", logs=_paths(logs, folder, "log"), clicks=_paths(clicks, folder, "clicks")
    )


def _paths(log: Log | None, folder: Path, name: str) -> list[str] | None:
    if log is None:
        return None
    paths = as_in_toml(log, lambda: folder, name)
    paths = paths if isinstance(log, Sequence) and isinstance(paths, list) else [paths]
    if not all(isinstance(path, str) for path in paths):
        raise InputError(
            "A log is a frame of polars, pandas or Arrow, a path or a list of paths, not a "
            f"{type(log).__module__}.{type(log).__name__}."
        )
    return list(paths)
