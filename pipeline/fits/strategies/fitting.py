"""Give each bidder a strategy, and find what explains its logged bids."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from estimators.seeded import uniforms_of
from estimators.values.limits import Side, assign_by_spend
from pipeline.config.document import StudySettings
from pipeline.config.plugins import load_strategies
from pipeline.config.responses import ADAPTIVE
from pipeline.fits.budgets import Budgets
from pipeline.fits.fitted_market import FittedMarket
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.strategies.hints import autobidding_hints
from pipeline.fits.strategies.stored import StrategyFit
from pipeline.fits.strategies.sums import LoggedSums
from pipeline.fits.strategies.wording import strategy_warnings, welfare_note
from pipeline.fits.worlds import GIVEN, REDRAWN
from pipeline.logs.campaigns import read_campaigns
from pipeline.passes.stored_log import StoredLog
from pipeline.warnings.notice import Notice
from replay import Strategy
from replay.strategies.budget import BUDGET
from replay.strategies.manual import MANUAL
from replay.strategies.target_cpa import TARGET_CPA

_GUESSES = (MANUAL.name, TARGET_CPA.name, BUDGET.name)
_NEGLIGIBLE = 0.001  # Unknown strategies on a smaller share of spend get no further worlds.


def fit_strategies(
    stored: StoredLog, log: LogSummary, market: FittedMarket, budgets: Budgets | None
) -> StrategyFit:
    settings = stored.settings.study
    known, campaigns = load_strategies(stored.settings.strategies), None
    warnings: list[Notice] = []
    if settings.campaigns:
        campaigns, warnings = read_campaigns(
            stored.table(settings.campaigns), log.campaigns["campaign_id"], known
        )
    in_use = {
        *_GUESSES,
        *settings.strategies,
        *([] if campaigns is None else campaigns["strategy"]),
    }
    sums = LoggedSums.of(stored, log, market, [known[name] for name in sorted(in_use)])
    account = log.advertiser_of_bidder
    own, shared = sums.budgets(budgets, account)
    table = sums.by_bidder().hstack(sums.stated(campaigns))
    worlds = _worlds(table, log, settings)
    rest = "shares" if settings.strategies else "assumed"
    table = table.with_columns(
        *(assigned.alias(f"world {name}") for name, assigned in worlds.items()),
        source=pl.when(pl.col("strategy").is_null()).then(pl.lit(rest)).otherwise(pl.lit("table")),
        budget=own,
        account=account,
    ).drop("strategy")
    by_strategy = _spend_shares(table, f"world {next(iter(worlds))}")
    fit = StrategyFit(
        table=table,
        worlds=list(worlds),
        accounts=pl.DataFrame({"budget": shared}),
        values_known=log.has("value"),
        hints=autobidding_hints(stored, log) if by_strategy.get(MANUAL.name) else [],
        spend_by_strategy=by_strategy,
        spend_by_source=_spend_shares(table, "source"),
    )
    world = fit.world(fit.worlds[0], known)
    fit = fit.model_copy(
        update={"welfare": welfare_note(world), "ads": _ad_values(fit, known, sums)}
    )
    return fit.model_copy(
        update={"warnings": [*warnings, *strategy_warnings(fit, world, log, settings)]}
    )


def _worlds(table: pl.DataFrame, log: LogSummary, settings: StudySettings) -> dict[str, pl.Series]:
    """Each world's strategy for each bidder."""
    stated, spend = table["strategy"], table["spend"].to_numpy()
    unknown = stated.is_null().to_numpy()
    if not (settings.strategies and unknown.any()):
        matters = spend @ unknown > _NEGLIGIBLE * spend.sum() and ADAPTIVE in settings.responses
        if matters:
            return {name: stated.fill_null(name) for name in _GUESSES}
        return {MANUAL.name if unknown.all() else GIVEN: stated.fill_null(MANUAL.name)}
    shares = {name: share for name, share in sorted(settings.strategies.items()) if share}
    worlds = {}
    for name in (GIVEN, REDRAWN)[: 1 + (len(shares) > 1 and ADAPTIVE in settings.responses)]:
        order = uniforms_of(_bidder_ids(log), f"{settings.seed} {name}")[unknown]
        # Rounded, so that no order of adding can change which of two bidders is the larger.
        sizes = spend[unknown].astype(np.float32).astype(np.float64)
        drawn = assign_by_spend(sizes, np.array([*shares.values()]), order)
        worlds[name] = stated.clone().scatter(
            np.flatnonzero(unknown), pl.Series(list(shares)).gather(drawn)
        )
    return worlds


def _bidder_ids(log: LogSummary) -> pl.Series:
    ads = log.table.select(pl.concat_str("keyword", "ad_id", separator=" ")).to_series()
    return pl.concat([log.campaigns["campaign_id"], ads]).head(log.bidders)


def _spend_shares(table: pl.DataFrame, key: str) -> dict[str, float]:
    spend = table["spend"].to_numpy()
    shares = {
        name: float(spend[(table[key] == name).to_numpy()].sum() / max(spend.sum(), 1e-300))
        for name in table[key].unique().sort()
    }
    return {name: share for name, share in shares.items() if share}


def _ad_values(fit: StrategyFit, known: Mapping[str, Strategy], sums: LoggedSums) -> pl.DataFrame:
    """The values per click of the ads whose strategies set them, as rows of `ads.csv`."""
    if not fit.is_described:
        return pl.DataFrame()
    sides: dict[str, Side] = {"value_low": "low", "value": "estimate", "value_high": "high"}
    worlds = {column: fit.world(fit.worlds[0], known, side) for column, side in sides.items()}
    rows = sums.by_ad.filter(pl.col("weight") > 0).unique("ad", keep="first", maintain_order=True)
    parts = []
    for strategy, follows in worlds["value"].strategies.items():
        if strategy.counts:
            own = rows.filter(follows[rows["bidder"].to_numpy()])
            bidder = own["bidder"].to_numpy()
            each = own.get_column(f"each {strategy.name}", default=own["bids"]) / own["weight"]
            values = [each * world.explanation.price[bidder] for world in worlds.values()]
            has_max = worlds["value"].logged.has_max[bidder]
            source = pl.when(pl.lit(has_max)).then(pl.lit("max_bid")).otherwise(pl.lit("bid"))
            known_most = pl.lit(has_max | (strategy != BUDGET))
            parts.append(
                own.select(
                    "ad",
                    value_low=np.min(values, axis=0),
                    value_high=pl.when(known_most).then(pl.lit(np.max(values, axis=0))),
                    value=values[1],
                    value_source=source if strategy == BUDGET else pl.lit(strategy.name),
                ).filter(pl.col("value").is_not_nan())
            )
    return pl.concat(parts).sort("ad") if parts else pl.DataFrame()
