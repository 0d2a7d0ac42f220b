"""The step that infers each advertiser's value per click."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from estimators.logged_rule.fidelity import price_tick
from estimators.values import deviations, marginal
from estimators.values.audit import audit_quality
from estimators.values.known import with_bids_as_values, with_logged_values
from estimators.values.likely import with_likely_markups
from estimators.values.method import MOSTLY_SNE, Reason, choose_method
from estimators.values.pooling import pool_bounds, sum_bounds
from estimators.values.sne import value_bounds
from pipeline.errors import InputError
from pipeline.fitted.clicks import ClickFit
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import LoggedRule
from pipeline.fitted.values import ValueFit
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model.step import CLICK_MODEL
from pipeline.steps.logged_rule import LOGGED_RULE
from pipeline.study.ad_sums import add_up
from pipeline.study.batch import Batch
from pipeline.study.step import Step, Study
from replay.arrays import Floats

_REASONS = {
    Reason.FIRST_PRICES: (
        "At first prices, bidders shade their bids by what a higher bid would cost."
    ),
    Reason.TRUTHFUL_RULE: "Under the logged rule an advertiser does best to bid its value.",
    Reason.REQUESTED: "The config asks for it.",
    Reason.NO_TWO_ADS: "No auction shows two ads, so there are no steps between slots to price.",
    Reason.STANDING_BIDS: (
        "Bids stand while rivals and quality vary: {:.0%} repeat the ad's last one."
    ),
    Reason.FEW_EQUILIBRIA: "Only {:.0%} of auctions are in equilibrium one by one.",
    Reason.EQUILIBRIA: "{:.0%} of auctions are in equilibrium one by one.",
}


def values(study: Study) -> ValueFit:
    """Each ad's value per click, from Varian's inequalities or from its marginal cost."""
    log, rule, clicks = study[CATALOGUE], study[LOGGED_RULE], study[CLICK_MODEL]
    wanted, mean_bid = study.settings.values.method, log.table["bid"].to_numpy()
    if wanted == "sne" and rule.rule.pricing == "first_price":
        raise InputError(
            'values.method = "sne" is for second prices, and this log has first prices. Use "auto".'
        )
    table, tests = _sne(study, log, rule, clicks)
    sne_share, mean_deviation = deviations.overall_means(tests)
    choice = choose_method(
        wanted, rule.policy, sne_share, log.table, log.sample.rows, has_position=log.has("position")
    )

    markups = pl.DataFrame()
    if choice.method == "marginal_cost":
        by_ad, markups = marginal.pool_curves(_curves(study, log, rule, clicks), len(table))
        table = table.with_columns(by_ad)
        with_bids = by_ad.hstack(log.table.select("keyword_index", "bid"))
        markups = with_likely_markups(markups, with_bids)
    elif choice.method == "truthful":
        table = with_bids_as_values(table, mean_bid)
    if log.has("value"):
        logged = log.batches(study).then(
            lambda batch: (batch.ad, batch.floats("value"), batch.floats("weight", 1.0))
        )
        table = with_logged_values(table, logged)

    audited = log.table.select("keyword", "clicks", "log_quality").hstack(
        [clicks.table["ctr"], table["value"]]
    )
    return ValueFit(
        table=table,
        method=choice.method,
        reason=_REASONS[choice.reason].format(choice.share),
        mean_bid=mean_bid,
        markups=markups,
        sne_share=sne_share,
        mean_deviation=mean_deviation,
        by_market=tests.select("keyword", "day").hstack(deviations.group_means(tests)),
        audit=audit_quality(audited) if clicks.fitted and log.has("quality") else None,
        warnings=_warnings(log, table, sne_share if choice.method == "sne" else None),
    )


def _sne(
    study: Study, log: LogSummary, rule: LoggedRule, clicks: ClickFit
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return Varian's bounds by ad, and the sums of their test by keyword and day."""
    policy, ads, keyword_index = rule.policy, len(log.table), log.table["keyword_index"].to_numpy()
    tick = price_tick(log.sample.floats("bid"))
    error, sums = clicks.examination_error(0), np.zeros(())

    def bound(batch: Batch) -> tuple[Floats, pl.DataFrame]:
        auctions, firsts = rule.auctions(batch), batch.offsets[:-1]
        users = clicks.users(batch, policy.slots)
        decay_factor = error.decay_factor(batch.ad, batch.ints("position"))
        bounds = value_bounds(auctions, users, policy, decay_factor, tick)
        keyword, day = keyword_index[batch.ad[firsts]], batch.ints("day")[firsts]
        return (
            sum_bounds(batch.ad, bounds, batch.floats("weight", 1.0), ads),
            deviations.sum_deviations(bounds.deviation, auctions.weight, keyword, day, policy),
        )

    def each_shards_tests() -> Iterator[pl.DataFrame]:
        nonlocal sums
        for more, tests in log.batches(study).map(bound):
            sums = sums + more
            yield tests

    tests = add_up(each_shards_tests(), *deviations.KEYS).sort(deviations.KEYS)
    named = tests.with_columns(
        log.markets["keyword"].gather(tests["keyword_index"]),
        day=pl.Series(log.days).gather(tests["day"]),
    )
    return pool_bounds(sums, log.table["bid"].to_numpy(), tick), named


def _curves(study: Study, log: LogSummary, rule: LoggedRule, clicks: ClickFit) -> pl.DataFrame:
    """Sum, over the whole log, what other bids would change for each ad and band of bids."""
    policy, mean_bid, error = rule.policy, log.table["bid"].to_numpy(), clicks.examination_error(0)

    def sums(batch: Batch) -> pl.DataFrame:
        auctions, users = rule.auctions(batch), clicks.users(batch, policy.slots)
        bid_band = marginal.bid_bands(batch.ad, auctions.bid, mean_bid)
        bounding_users = error.bounding_users(users, batch.ad)
        return marginal.sum_curves(auctions, users, policy, bid_band, bounding_users)

    return add_up(log.batches(study).map(sums), "bid_band")


def _warnings(log: LogSummary, table: pl.DataFrame, sne_share: float | None) -> list[str]:
    warnings, shown = [], log.table["impressions"]
    if (
        sne_share is not None
        and sne_share < MOSTLY_SNE
        and (table["value_source"] != "logged").any()
    ):
        warnings.append(
            f"Only {sne_share:.0%} of auctions are in equilibrium, so values from the SNE "
            'bounds are rough. Try values.method = "auto".'
        )
    unknown = float(shown.filter(table["value"].is_null()).sum()) / max(float(shown.sum()), 1)
    if unknown > 0.1:
        warnings.append(
            f"{unknown:.0%} of impressions are of ads whose value has only bounds, such as "
            "ads that are always on top. Welfare and the long run rest on a guess within those "
            "bounds: see the sensitivity table."
        )
    return warnings


VALUE_BOUNDS = Step(
    "value_bounds",
    "Inferring values",
    values,
    ValueFit,
    (CATALOGUE, LOGGED_RULE, CLICK_MODEL),
    ("values",),
)
