"""The command line. Heavy libraries are imported inside the commands, so that help is instant."""

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from pipeline.errors import InputError
from pipeline.formatting import printable
from pipeline.memory import tune_process
from pipeline.paths import user_path

if TYPE_CHECKING:
    from pipeline.config import Settings
    from pipeline.passes.progress import Progress

app = typer.Typer(
    help="Replay sponsored-search auction logs under other ranking rules and reserves.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _path_option(kind: str, description: str) -> Any:
    return typer.Option(metavar=kind, help=description, parser=user_path)


Logs = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="LOG...", help="Files, folders, globs or tables. Default: the config's input.logs."
    ),
]
ClickLogs = Annotated[
    list[str] | None,
    typer.Option("--clicks", metavar="PATH", help="A separate click log. May be repeated."),
]
Config = Annotated[Path | None, _path_option("FILE", "A TOML config.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Dask scheduler. Default: this machine's cores."),
]
Out = Annotated[Path, _path_option("DIR", "The folder to write to.")]


class BidUnit(StrEnum):
    """The units of `replay.units`, which is too heavy to import here. Typer repeats no Literal."""

    CLICK = "click"
    IMPRESSION = "impression"
    THOUSAND = "thousand"
    CONVERSION = "conversion"


@app.command()
def demo(out: Out = Path("out/demo")) -> None:
    """Simulate a market, and run the whole study on its logs."""
    from pipeline.config import load_settings
    from pipeline.passes.compiling import compiling_ahead
    from pipeline.simulation.design import DEMO
    from pipeline.simulation.files import write_market
    from replay.warm import grid_job

    progress = _progress()
    with compiling_ahead() as ahead:
        ahead(grid_job(DEMO.rule.slots, budgets=True, extras=True, rounding=True))
        with progress.stage("Simulating a market"):
            config = write_market(DEMO, out / "market")
        # The simulated dates are fixed, so that the demo is the same each day. They never go stale.
        _study(load_settings(config).changed("nightly", stale_after_days=100_000), out, progress)


@app.command()
def warm(
    slots: Annotated[int, typer.Option(min=1, help="The most ads that a page will show.")] = 12,
) -> None:
    """Compile all that a study may need, as when building an image."""
    from pipeline.commands.warm import warm

    warm(slots, _progress())
    print("Studies on this kind of processor will now start without compiling.")


@app.command()
def init(
    logs: Annotated[
        list[str], typer.Argument(metavar="LOG...", help="Files, folders, globs or tables.")
    ],
    clicks: ClickLogs = None,
    out: Annotated[Path, _path_option("FILE", "The config to write.")] = Path("config.toml"),
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="Default: detected.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook.")] = None,
) -> None:
    """Guess a log's columns from a sample, and write a commented config."""
    from pipeline.commands.init.write import write_starter

    text = write_starter(logs, clicks or (), out, encoding, sheet)
    with _printing_about(out):
        print(text, end="")
    print(
        f"\nWrote {out}. Check it, then: auction-replay run --config {out} --out out/study",
        file=sys.stderr,
    )


@app.command()
def run(
    out: Out,
    logs: Logs = None,
    clicks: ClickLogs = None,
    config: Config = None,
    scheduler: Scheduler = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Reuse no days or fits from the last run in --out.")
    ] = False,
) -> None:
    """Run the whole study on auction logs."""
    settings = _settings(config, logs, clicks).changed("cluster", scheduler=scheduler)
    _study(settings, out, _progress(), fresh=fresh)


@app.command("fit-clicks")
def fit_clicks(
    out: Out,
    logs: Logs = None,
    test: Annotated[
        list[str] | None,
        typer.Option(metavar="LOG", help="Pages to score on. Default: held-out pages of the log."),
    ] = None,
    model: Annotated[
        Literal["auto", "position", "cascade"] | None,
        typer.Option(help="Default: the config's, or auto."),
    ] = None,
    clicks: ClickLogs = None,
    config: Config = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit the click model alone. It needs no bids."""
    from pipeline.commands.run import run_click_fit

    settings = (
        _settings(config, logs, clicks)
        .changed("clicks", model=model)
        .changed("cluster", scheduler=scheduler)
    )
    fitted = run_click_fit(settings, out, test or (), _progress())
    _warn(fitted.warnings)
    with _printing_about(out):
        print(f"\nModel: {fitted.name}")
        if score := fitted.test:
            print(
                f"On {score.pages:,} {'test' if test else 'held-out'} pages: "
                f"log-likelihood {score.log_likelihood:.4f}, perplexity {score.perplexity:.4f}"
            )
        print(f"Tables: {out.resolve()}")


@app.command()
def simulate(
    out: Out = Path("out/market"),
    auctions: Annotated[int, typer.Option(min=1)] = 200_000,
    keywords: Annotated[int, typer.Option(min=1)] = 40,
    days: Annotated[int, typer.Option(min=1, max=3650)] = 7,
    users: Literal["position", "cascade"] = "position",
    bidders: Literal["best_response", "shaded", "sne"] = "best_response",
    seed: Annotated[int, typer.Option(min=0)] = 0,
    placements: Annotated[
        bool, typer.Option("--placements", help="Two kinds of page, each with its own rule.")
    ] = False,
    campaigns: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=1_000_000,
            metavar="N",
            help="Campaigns that bid across keywords. Default: each ad bids alone, on one.",
        ),
    ] = None,
    bid_units: Annotated[
        list[BidUnit] | None,
        typer.Option(help="May be repeated. The first is the unit of reserves. Default: click."),
    ] = None,
    bonus: Annotated[bool, typer.Option("--bonus", help="Add a term to some ads' scores.")] = False,
    conversions: Annotated[
        bool, typer.Option("--conversions", help="Let clicks convert, after a delay.")
    ] = False,
    strategies: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=SHARE,...",
            help="Shares of the --campaigns that bid as manual, target_cpa, target_roas, budget "
            "or fixed, such as manual=0.2,target_cpa=0.5,budget=0.3. Default: all are manual.",
        ),
    ] = None,
) -> None:
    """Write the logs of a simulated market, with its truth beside them."""
    from pipeline.simulation.design import MarketDesign
    from pipeline.simulation.files import write_market
    from pipeline.simulation.strategies import parse_shares

    market = MarketDesign(
        auctions=auctions,
        keywords=keywords,
        days=days,
        users=users,
        bidders=bidders,
        seed=seed,
        has_app=placements,
        campaigns=campaigns,
        bid_units=tuple(unit.value for unit in bid_units or [BidUnit.CLICK]),
        bonus=bonus,
        conversions=conversions,
        strategies={} if strategies is None else parse_shares(strategies),
    )
    with _progress().stage("Simulating a market"):
        config = write_market(market, out)
    with _printing_about(out):
        print(f"Next: auction-replay run --config {config} --out {out / 'study'}")


@app.command("what-if")
def what_if(
    out: Annotated[Path, _path_option("DIR", "The folder of a finished study or a saved market.")],
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A key of [[policies]]. May be repeated, and a list such as [1,2] makes a grid. "
            "Default: the config's policies.",
        ),
    ] = None,
    bidders: Literal["fixed", "equilibrium", "adaptive"] = "fixed",
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Show the lifts for each of its values too."),
    ] = None,
    report: Annotated[
        Path | None, _path_option("DIR", "Another folder, for a report and its tables.")
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Ask a fitted market about another rule or a scenario. Nothing in --out changes."""
    from pipeline.commands.terminal import show_slices
    from pipeline.commands.what_if import what_if
    from pipeline.market.display import is_beside_the_lifts
    from pipeline.report.export import REPORT

    answer = what_if(out, changes or (), [bidders], scheduler)
    _warn([str(each) for each in answer.warnings if not is_beside_the_lifts(each)])
    slices = None if by is None else answer.by(by)
    if report:
        answer.report(report)
    print(answer)
    if slices is not None:
        show_slices(slices)
    if report:
        print(f"Report: {(report / REPORT).resolve()}")


@app.command()
def explain(
    auction_id: str,
    out: Annotated[Path, _path_option("DIR", "The folder of a finished study.")] = Path("out/demo"),
    policy: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="A name or number in frontier.csv. Default: the best candidate."
        ),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a key of the logged rule, or of --policy. May be repeated.",
        ),
    ] = None,
    bidders: Literal["fixed", "equilibrium", "adaptive"] = "fixed",
) -> None:
    """Show one auction under the logged rule and another policy."""
    from pipeline.commands.explain import explain
    from pipeline.commands.terminal import show_explanation

    show_explanation(explain(out, auction_id, policy, changes or (), bidders))


@app.command()
def backtest(
    out: Out,
    logs: Logs = None,
    experiment: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column that names each auction's arm.")
    ] = None,
    treatment: Annotated[
        str, typer.Option(metavar="VALUE", help="Its value in the treatment.")
    ] = "treatment",
    control: Annotated[
        str | None,
        typer.Option(metavar="VALUE", help="Its value in the control. Default: any other."),
    ] = None,
    change: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"], metavar="DATE", help="Or the first day of the new rule."
        ),
    ] = None,
    clicks: ClickLogs = None,
    config: Config = None,
) -> None:
    """Predict a past experiment from its control, and compare with what happened."""
    from pipeline.commands.backtest import Split, backtest
    from pipeline.commands.terminal import show_backtest

    if (experiment is None) == (change is None):
        raise InputError(
            "Say which auctions had the new rule, with either --experiment or --change."
        )
    split = Split(experiment, treatment, control, change.date() if change else None)
    results = backtest(_settings(config, logs, clicks), split, out, _progress())
    _warn(results.warnings)
    with _printing_about(out):
        show_backtest(results)
        print(f"Table: {(out / 'backtest.csv').resolve()}")


@app.command()
def papers(out: Out = Path("out/papers")) -> None:
    """Recompute the five papers' tables and figures, and set ours beside theirs."""
    from pipeline.papers.page import write_papers

    page = write_papers(out, _progress())
    with _printing_about(out):
        print(f"\nPage: {page.resolve()}")


@app.command()
def archived(
    config: Annotated[Path, _path_option("FILE", "The nightly study's config.")],
    out: Annotated[Path, _path_option("DIR", "Its output folder.")] = Path("out/ui"),
    accept: Annotated[
        bool,
        typer.Option("--accept", help="Keep rows that are in doubt, or read under old settings."),
    ] = False,
    forget: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Leave out this file's rows. A glob; may be repeated."),
    ] = None,
    withdraw: Annotated[
        list[str] | None,
        typer.Option(metavar="CODE", help="Leave out rows that are in doubt. May be repeated."),
    ] = None,
    restore: Annotated[
        bool, typer.Option("--restore", help="Bring back the rows that are set aside.")
    ] = False,
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="The files or codes to restore. Default: all."),
    ] = None,
) -> None:
    """List the rows of a nightly store whose files have gone or been rewritten."""
    from pipeline.config import load_settings
    from pipeline.nightly.archived import review_archived

    if names and not restore:
        raise InputError(f"Say what to do with {names[0]}, as with --restore or --forget.")
    lines = review_archived(
        load_settings(config),
        out,
        accept=accept,
        forget=forget or [],
        withdraw=withdraw or [],
        restore=(names or ["*"]) if restore else [],
    )
    for line in lines:
        print(printable(line))


@app.command()
def ui(
    config: Config = None,
    port: Annotated[int, typer.Option(min=1, max=65535, metavar="N")] = 3000,
    out: Out = Path("out/ui"),
) -> None:
    """Serve the Dagster UI on 127.0.0.1. Without a config, it runs on a simulated market."""
    from pipeline.orchestration.serve import serve

    raise typer.Exit(serve(config, out, port))


def main() -> None:
    tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack some of the log's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except InputError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"Error: {error}.", *dict.fromkeys(getattr(error, "__notes__", ())), file=sys.stderr)
        sys.exit(1)


def _settings(config: Path | None, logs: list[str] | None, clicks: list[str] | None) -> "Settings":
    from pipeline.config import load_settings

    return load_settings(config).changed("input", logs=logs or None, clicks=clicks or None)


def _progress() -> "Progress":
    from rich.console import Console

    from pipeline.passes.progress import Progress

    return Progress(Console(stderr=True))


def _study(settings: "Settings", out: Path, progress: "Progress", *, fresh: bool = False) -> None:
    from pipeline.commands.run import run_study
    from pipeline.commands.terminal import show_answer
    from pipeline.report.export import REPORT

    results = run_study(settings, out, progress, fresh=fresh)
    with _printing_about(out):
        show_answer(results)
        print(results.age.line)
        print(f"Report: {(out / REPORT).resolve()}")


@contextmanager
def _printing_about(out: Path) -> Iterator[None]:
    """For what a command prints once its files are in place."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        sys.stdout = None  # Or Python would try to flush it again as it exits.
        raise OSError(
            f"The output is in {out}, but nothing more can be printed: {error.strerror}"
        ) from error


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"Note: {printable(warning)}", file=sys.stderr)


if __name__ == "__main__":
    main()
