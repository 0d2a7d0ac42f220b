"""Infer each advertiser's value per click."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from estimators.grouping import sum_in_place
from estimators.logged_rule.fidelity import price_tick
from estimators.shards import Shards
from estimators.values import deviations, marginal
from estimators.values.audit import audit_quality
from estimators.values.by_bidder import marginal_values
from estimators.values.known import with_bids_as_values, with_logged_values
from estimators.values.method import MOSTLY_SNE, Reason, choose_method
from estimators.values.pooling import pool_bounds, sum_bounds
from estimators.values.sne import value_bounds
from estimators.values.uncertainty import ExaminationError
from pipeline.errors import InputError
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.conversions.stored import ConversionFit
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.inputs import Part
from pipeline.fits.rule.stored import LoggedRule
from pipeline.fits.values.stored import ValueFit
from pipeline.passes.ad_sums import add_up
from pipeline.passes.batch import Batch
from pipeline.passes.stored_log import StoredLog
from pipeline.warnings.notice import Notice
from replay import Auctions, Policy, Users
from replay.arrays import Floats

_REASONS = {
    Reason.FIRST_PRICES: (
        "At first prices, bidders shade their bids by what a higher bid would cost."
    ),
    Reason.PER_IMPRESSION: "Some bids are per impression, and cost as much in any slot.",
    Reason.CAMPAIGNS: "Each campaign sets its bids together, so all its auctions show its value.",
    Reason.TRUTHFUL_RULE: "Under the logged rule an advertiser does best to bid its value.",
    Reason.REQUESTED: "The config asks for it.",
    Reason.NO_TWO_ADS: "No auction shows two ads, so there are no steps between slots to price.",
    Reason.STANDING_BIDS: (
        "Bids stand while rivals and quality vary: {:.0%} repeat the ad's last one."
    ),
    Reason.FEW_EQUILIBRIA: "Only {:.0%} of auctions are in equilibrium one by one.",
    Reason.EQUILIBRIA: "{:.0%} of auctions are in equilibrium one by one.",
}


_LoggedPart = tuple[Batch, Auctions, Users, Policy, ExaminationError]
"""One placement's rows of a shard, with their auctions, users, rule and click-model errors."""


def fit_values(
    stored: StoredLog,
    log: LogSummary,
    rule: LoggedRule,
    clicks: ClickFit,
    conversions: ConversionFit,
) -> ValueFit:
    wanted, mean_bid = stored.settings.values.method, log.table["bid"].to_numpy()
    shards = _logged(
        log.batches(
            stored, also=[*rule.inputs.stored, *clicks.signals.stored, *conversions.signals.stored]
        ),
        rule,
        clicks,
        conversions,
    )
    units_per_click = _units_per_click(shards, len(mean_bid)) if log.has_units else None
    scale = pl.lit(1.0 if units_per_click is None else units_per_click)
    ads = log.table.select("keyword_index", bid=pl.col("bid") * scale, bidder=log.bidder_of_ad)
    table, tests = _sne(shards, log)
    table = table.with_columns(pl.exclude("value_source") * scale)
    sne_share, mean_deviation = deviations.overall_means(tests)
    choice = choose_method(
        wanted,
        [each.policy for each in rule.each],
        sne_share,
        log.table,
        log.sample.rows,
        has_position=log.has("position"),
        has_campaigns=log.has("campaign_id"),
        per_impression=bool({"impression", "thousand"} & {*log.bid_units}),
    )
    if wanted == "sne" and choice.method == "marginal_cost":
        has = "first prices" if choice.reason is Reason.FIRST_PRICES else "bids per impression"
        raise InputError(
            f'values.method = "sne" is for second prices per click, and this log has {has}. Use '
            '"auto".'
        )

    markups = campaigns = pl.DataFrame()
    if choice.method == "marginal_cost":
        mean_bid = np.append(np.full(len(log.campaigns), np.nan), mean_bid)[: log.bidders]
        by_ad, campaigns, markups = marginal_values(
            _curves(shards, mean_bid), ads, len(log.campaigns), log.bidders
        )
        table = table.with_columns(by_ad)
    elif choice.method == "truthful":
        table = with_bids_as_values(table, ads["bid"].to_numpy())
    if log.has("value"):
        logged = log.batches(stored).then(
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
        campaigns=campaigns,
        units_per_click=units_per_click,
        sne_share=sne_share,
        mean_deviation=mean_deviation,
        by_market=tests.select("keyword", "day").hstack(deviations.group_means(tests)),
        audit=audit_quality(audited) if clicks.fitted and log.has("quality") else None,
        warnings=_warnings(log, table, sne_share if choice.method == "sne" else None),
    )


def _logged(
    batches: Shards[Batch], rule: LoggedRule, clicks: ClickFit, conversions: ConversionFit
) -> Shards[list[_LoggedPart]]:
    errors = list(map(clicks.examination_error, range(len(rule.each))))

    def logged(part: Part) -> _LoggedPart:
        batch, (auctions, policy) = part.batch, rule.applied(part)
        auctions, users = conversions.converting(auctions, batch), clicks.users(batch, policy.slots)
        return batch, auctions, users, policy, errors[batch.placement]

    return batches.then(lambda batch: list(map(logged, rule.inputs.parts(batch))))


def _units_per_click(shards: Shards[list[_LoggedPart]], ads: int) -> Floats:
    """Return the factor that turns each ad's mean bid into its mean cost of a click at that bid."""

    def sums(parts: list[_LoggedPart]) -> Floats:
        total = np.zeros((2, ads))
        for batch, auctions, users, *_ in parts:
            bid = auctions.bid * auctions.spread(auctions.weight)
            for index, amount in enumerate((bid * auctions.units_per_click(users.ctr), bid)):
                total[index] += np.bincount(batch.ad, amount, ads)
        return total

    per_click, own = sum(shards.map(sums), np.zeros((2, ads)))
    return np.asarray(np.divide(per_click, own, out=np.ones(ads), where=per_click > 0))


def _sne(shards: Shards[list[_LoggedPart]], log: LogSummary) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return Varian's bounds on each ad's value, and the equilibrium test's sums.

    The bounds are in each ad's own bid unit. The sums are by keyword and day.
    """
    ads, keyword_index = len(log.table), log.table["keyword_index"].to_numpy()
    tick, sums = price_tick(log.sample.floats("bid")), np.zeros(())

    def bound(logged: _LoggedPart) -> tuple[Floats, pl.DataFrame]:
        batch, auctions, users, policy, error = logged
        firsts, decay_factor = (
            batch.offsets[:-1],
            error.decay_factor(batch.ad, batch.ints("position")),
        )
        bounds = value_bounds(auctions, users, policy, decay_factor, tick)
        keyword, day = keyword_index[batch.ad[firsts]], batch.ints("day")[firsts]
        return (
            sum_bounds(batch.ad, bounds, batch.floats("weight", 1.0), ads),
            deviations.sum_deviations(bounds.deviation, auctions.weight, keyword, day, policy),
        )

    def each_shards_tests() -> Iterator[pl.DataFrame]:
        nonlocal sums
        for more, tests in chain.from_iterable(shards.map(lambda parts: list(map(bound, parts)))):
            sums = np.add(sums, more, out=more)
            yield tests

    tests = add_up(each_shards_tests(), *deviations.KEYS).sort(deviations.KEYS)
    named = tests.with_columns(
        log.markets["keyword"].gather(tests["keyword_index"]),
        day=pl.Series(log.days).gather(tests["day"]),
    )
    return pool_bounds(sums, log.table["bid"].to_numpy(), tick), named


def _curves(shards: Shards[list[_LoggedPart]], mean_bid: Floats) -> pl.DataFrame:
    """Sum, over the whole log, what other bids would change for each bidder and band of bids."""

    def sums(logged: _LoggedPart) -> pl.DataFrame:
        batch, auctions, users, policy, error = logged
        bid_band = marginal.bid_bands(batch.bidder, auctions.bid, mean_bid)
        bounding_users = error.bounding_users(users, batch.ad)
        return marginal.sum_curves(auctions, users, policy, bid_band, bounding_users)

    return sum_in_place(shards.map(lambda parts: pl.concat(map(sums, parts))), "bid_band")


def _warnings(log: LogSummary, table: pl.DataFrame, sne_share: float | None) -> list[Notice]:
    warnings, shown = [], log.table["impressions"]
    if (
        sne_share is not None
        and sne_share < MOSTLY_SNE
        and (table["value_source"] != "logged").any()
    ):
        warnings.append(
            Notice(
                "values-uncertain",
                f"Only {sne_share:.0%} of auctions are in equilibrium, so values from the SNE "
                'bounds are rough. Try values.method = "auto".',
                sne_share=sne_share,
            )
        )
    unknown = float(shown.filter(table["value"].is_null()).sum()) / max(float(shown.sum()), 1)
    if unknown > 0.1:
        warnings.append(
            Notice(
                "values-uncertain",
                f"{unknown:.0%} of impressions are of ads whose value has only bounds, such as "
                "ads that are always on top. Welfare and the long run rest on a guess within those "
                "bounds: see the sensitivity table.",
                share=unknown,
            )
        )
    return warnings
