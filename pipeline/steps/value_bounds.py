"""What a click is worth to each advertiser."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from estimators.logged_rule.fidelity import price_tick
from estimators.shards import sum_by
from estimators.values import marginal
from estimators.values.audit import audit_quality
from estimators.values.likely import likely_values
from estimators.values.method import MOSTLY_SNE, choose_method
from estimators.values.pooling import pool_bounds, sum_bounds
from estimators.values.sne import value_bounds
from estimators.values.uncertainty import ExaminationError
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

# Standard errors of the click model, by which the bounds are widened. In the lowest SNE the value
# is at its upper bound, and one error in a position effect would put a whole slot's ads outside.
_SNE_ERRORS, _MARGINAL_ERRORS = 3.0, 2.0
_BOUNDS = ("value_low", "value_high", "value")


def values(study: Study) -> ValueFit:
    """Each ad's value per click, from Varian's inequalities or from its marginal cost."""
    log, rule, clicks = study[CATALOGUE], study[LOGGED_RULE], study[CLICK_MODEL]
    mean_bid = log.table["bid"].to_numpy()
    table, by_market = _sne(study, log, rule, clicks)
    weight, in_sne, deviation = by_market.select("weight", "in_sne", "deviation").sum().row(0)
    sne_share = in_sne / weight if weight else None
    method, reason = choose_method(study.settings.values.method, log, rule.rule, sne_share)

    markups = pl.DataFrame()
    if method == "marginal_cost":
        found, markups = marginal.pool_curves(_curves(study, log, rule, clicks), len(table))
        table = table.with_columns(found)
        markups = _with_likely(markups, found.hstack(log.table.select("keyword_index", "bid")))
    elif method == "truthful":
        bid = pl.when(pl.lit(mean_bid) > 0).then(mean_bid)
        table = table.with_columns(
            **dict.fromkeys([*_BOUNDS, "sne_low"], bid),
            value_source=pl.when(bid.is_not_null()).then(pl.lit("bid")),
        )
    if log.has("value"):
        known = pl.lit(_known(study, log)).fill_nan(None)
        source = pl.when(known.is_not_null()).then(pl.lit("logged")).otherwise("value_source")
        table = table.with_columns(
            **{name: pl.coalesce(known, name) for name in _BOUNDS}, value_source=source
        )

    audited = log.table.select("keyword", "clicks", "log_quality").hstack(
        [clicks.table["ctr"], table["value"]]
    )
    return ValueFit(
        table=table,
        method=method,
        reason=reason,
        mean_bid=mean_bid,
        markups=markups,
        sne_share=sne_share,
        mean_deviation=deviation / weight if weight else None,
        by_market=by_market.select(
            "keyword",
            "day",
            auctions="weight",
            sne_share=pl.col("in_sne") / pl.col("weight"),
            mean_deviation=pl.col("deviation") / pl.col("weight"),
        ),
        audit=audit_quality(audited) if clicks.fitted and log.has("quality") else None,
        warnings=_warnings(log, table, sne_share if method == "sne" else None),
    )


def _sne(
    study: Study, log: LogSummary, rule: LoggedRule, clicks: ClickFit
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Varian's bounds by ad, and how well they hold by keyword and day."""
    policy, ads, keyword_index = rule.policy, len(log.table), log.table["keyword_index"].to_numpy()
    tick = price_tick(log.sample.floats("bid"))
    doubt, sums = ExaminationError.of(clicks), np.zeros(())

    def bound(batch: Batch) -> tuple[Floats, pl.DataFrame]:
        auctions, firsts = rule.auctions(batch), batch.offsets[:-1]
        users = clicks.users(batch, policy.slots)
        bounds = value_bounds(auctions, users, policy, doubt.factor(batch, _SNE_ERRORS), tick)
        tests = pl.DataFrame(
            {
                "keyword_index": keyword_index[batch.ad[firsts]],
                "day": batch.ints("day")[firsts],
                "weight": auctions.weight,
                "in_sne": auctions.weight * (bounds.deviation == 0),
                "deviation": auctions.weight * bounds.deviation,
            }
        )
        tests = tests.filter(pl.col("deviation").is_not_nan(), policy.pricing == "gsp")
        return sum_bounds(batch.ad, bounds, batch.floats("weight", 1.0), ads), sum_by(
            tests, "keyword_index", "day"
        )

    def each_shards_tests() -> Iterator[pl.DataFrame]:
        nonlocal sums
        for more, tests in log.batches(study).map(bound):
            sums = sums + more
            yield tests

    tests = add_up(each_shards_tests(), "keyword_index", "day").sort("keyword_index", "day")
    named = tests.with_columns(
        log.markets["keyword"].gather(tests["keyword_index"]),
        day=pl.Series(log.days).gather(tests["day"]),
    )
    return pool_bounds(sums, log.table["bid"].to_numpy(), tick), named


def _curves(study: Study, log: LogSummary, rule: LoggedRule, clicks: ClickFit) -> pl.DataFrame:
    policy, mean_bid, doubt = rule.policy, log.table["bid"].to_numpy(), ExaminationError.of(clicks)

    def sums(batch: Batch) -> pl.DataFrame:
        auctions, users = rule.auctions(batch), clicks.users(batch, policy.slots)
        # The more users read on, the fewer clicks a higher slot adds, and the more each costs.
        doubted = {
            "value_low": doubt.shifted(users, batch.ad, -_MARGINAL_ERRORS),
            "value_high": doubt.shifted(users, batch.ad, _MARGINAL_ERRORS),
        }
        bid_band = marginal.bid_bands(batch.ad, auctions.bid, mean_bid)
        return marginal.sum_curves(auctions, users, policy, bid_band, doubted if doubt else None)

    return add_up(log.batches(study).map(sums), "bid_band")


def _with_likely(markups: pl.DataFrame, ads: pl.DataFrame) -> pl.DataFrame:
    """For the replay alone: the table of ads goes on showing only their bounds."""
    markup = pl.lit(likely_values(ads)).fill_nan(None) / pl.col("bid")
    bounded = pl.col("value_source").is_in(["range", "always_top"])
    by_ad = ads.select(pl.when(bounded).then(markup)).to_series()
    likely = by_ad.gather(markups["bid_band"] // marginal.BANDS)
    return markups.with_columns(pl.col("value").fill_null(likely))


def _known(study: Study, log: LogSummary) -> Floats:
    """Each ad's mean of the values that the log gives."""
    ads = len(log.table)

    def sums(batch: Batch) -> Floats:
        value = batch.floats("value")
        weight = batch.floats("weight", 1.0) * ~np.isnan(value)
        return np.array(
            [np.bincount(batch.ad, term, ads) for term in (np.nan_to_num(value) * weight, weight)]
        )

    total, weight = sum(log.batches(study).map(sums), np.zeros(()))
    return np.asarray(total / np.where(weight > 0, weight, np.nan))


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
