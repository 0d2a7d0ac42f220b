"""Calibrate conversion rates on the conversions that followed, and estimate their values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from estimators.conversions import model, sums
from estimators.conversions.delay import DAY, Arrivals, Delay, can_tell, fit_delay
from estimators.conversions.model import NestedAds, Predictions
from estimators.conversions.survey import FEWEST_CONVERSIONS, FEWEST_ORDERS, Survey, can_calibrate
from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.fits.conversions.stored import (
    ConversionFit,
    ConversionLevel,
    DelayBasis,
    StoredRates,
    StoredRegression,
)
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.signals import Signals
from pipeline.passes.ad_sums import add_up
from pipeline.passes.batch import Batch
from pipeline.passes.stored_log import StoredLog
from pipeline.warnings.notice import Notice

_ROUGH = 0.1  # A relative error in the level that is worth a warning.
_UNFINISHED = 0.9  # The least share that should have arrived for the oldest clicks.
_SET_DELAY = "Set delay_days under [conversions] to the days that they take, or to 0."

Fields = dict[str, Any]


@dataclass(frozen=True)
class _Log:
    """Reads the log's shards as the data frames that the functions in `sums` take."""

    stored: StoredLog
    summary: LogSummary
    signals: Signals

    def rows(self, *, timed: bool = False, days: list[str] | None = None) -> Shards[pl.DataFrame]:
        batches = self.summary.batches(
            self.stored, days, [*self.signals.stored, *["timestamp"] * timed]
        )
        return batches.then(partial(_rows, self.signals, has_position=self.summary.has("position")))

    @cached_property
    def survey(self) -> Survey:
        return Survey(add_up(self.rows().map(sums.counts), *sums.COUNT_KEYS))

    @cached_property
    def ads(self) -> NestedAds:
        table = self.summary.table
        return NestedAds.of(
            table, self.signals.by_ad(len(table)), has_campaigns=self.summary.has("campaign_id")
        )

    def means(self, column: str, times: pl.Expr) -> pl.DataFrame:
        by_ad = self.rows().map(partial(sums.means, column=column, times=times))
        return add_up(by_ad, *sums.MEAN_KEYS)

    def tracked(
        self, summed: Callable[[pl.DataFrame], pl.DataFrame], keys: tuple[str, ...], *, timed: bool
    ) -> pl.DataFrame:
        is_tracked = self.survey.is_tracked
        return add_up(self.rows(timed=timed).map(lambda r: summed(r.filter(is_tracked))), *keys)

    def last_hour(self) -> int:
        rows = self.rows(timed=True, days=self.summary.days[-1:])
        return max(rows.map(lambda shard: int(shard["hour"].to_numpy().max())))


def _rows(signals: Signals, batch: Batch, has_position: bool) -> pl.DataFrame:
    timed = "timestamp" in batch.rows
    return pl.DataFrame(
        {
            "ad": batch.ad,
            "day": batch.rows["day"],
            "hour": batch.rows["timestamp"].dt.epoch("s") // 3600 if timed else 0 * batch.ad,
            "placement": np.repeat(batch.placements, np.diff(batch.offsets)),
            "in_selection": batch.in_selection,
            "weight": batch.floats("weight", 1.0),
            "clicked": batch.clicked(has_position),
            "rate": batch.floats("conversion_rate"),
            "converted": batch.floats("converted"),
            "value": batch.floats("conversion_value"),
            **{f"signal {n}": column for n, column in enumerate(signals.variation(batch).T)},
        },
        nan_to_null=True,
    )


def fit_conversions(stored: StoredLog, summary: LogSummary, signals: Signals) -> ConversionFit:
    log, warnings = _Log(stored, summary, signals), list[Notice]()
    predictions = _predictions(log, warnings)
    rates = _calibrated(log, predictions, warnings) or _as_predicted(log, predictions, warnings)
    if not rates:
        return ConversionFit(warnings=warnings)
    values = _values(log, warnings)
    return ConversionFit(
        metrics=["conversions", "sales"] if values else ["conversions"],
        parents=list(log.ads.tree.parents),
        features=log.ads.features,
        signals=signals,
        has_rates=predictions.is_logged,
        rate_if_missing=predictions.if_missing,
        rate_if_zero=predictions.if_zero if "rates" in rates else 0.0,
        warnings=warnings,
        **rates,
        **values,
    )


def _predictions(log: _Log, warnings: list[Notice]) -> Predictions:
    total, missing = log.survey.total, log.survey.missing_rates
    if not total["rates"]:
        if total["zero_rates"]:
            warnings.append(
                Notice(
                    "conversion-data",
                    "conversion_rate is never above 0, so it predicts no conversions.",
                )
            )
        return Predictions(is_logged=False)
    if_missing, if_zero = None, 0.0
    if missing or total["converting_zero_rates"]:
        cells = log.means("rate", (pl.col("rate") > 0).cast(pl.Float64))
        if_missing = log.ads.factors(model.fit_means(cells, log.ads), None)[0]
        if total["converting_zero_rates"]:
            if_zero = float(cells["y"].to_numpy().sum() / cells["x"].to_numpy().sum())
    if missing:
        warnings.append(
            Notice(
                "conversion-data",
                f"Rows with no conversion_rate, which get their ad's usual one: {missing:,}.",
                rows=missing,
            )
        )
    return Predictions(True, if_missing, if_zero)


def _as_predicted(log: _Log, predictions: Predictions, warnings: list[Notice]) -> Fields:
    if not predictions.is_logged:
        warnings.append(
            Notice(
                "conversion-data",
                "Conversions and sales are left out. They need a conversion_rate column, or clicks "
                f"with at least {FEWEST_CONVERSIONS} conversions in a converted column.",
            )
        )
        return {}
    remedy = "" if log.summary.has("converted") else " Add a converted column to calibrate it."
    warnings.append(
        Notice(
            "conversion-data",
            "conversion_rate is taken to be true, so any error in it carries through to "
            "conversions, sales and the revenue from bids per conversion. The intervals do not "
            f"cover that.{remedy}",
        )
    )
    _warn_of_zero_rates(log.survey, warnings, converts=False)
    tracked = log.survey.tracked
    level = ConversionLevel(
        observed_conversions=tracked["observed"] if tracked["filled_clicks"] else None,
        predicted_conversions=tracked["predicted"] if tracked["clicks"] else None,
    )
    text = "Conversions are as the platform predicts them, and were not checked against real ones."
    return {"level": level, "text": text}


def _warn_of_zero_rates(survey: Survey, warnings: list[Notice], *, converts: bool) -> None:
    if survey.total["rates"] and (rows := survey.total["zero_rates"]):
        fate = "get a fitted one, as some converted" if converts else "are taken never to convert"
        warnings.append(
            Notice(
                "conversion-data",
                f"Rows with a conversion_rate of 0, which {fate}: {rows:,}.",
                rows=rows,
            )
        )


def _calibrated(log: _Log, predictions: Predictions, warnings: list[Notice]) -> Fields:
    if not log.summary.has("converted"):
        return {}
    if not log.survey.total["clicks"]:
        warnings.append(
            Notice(
                "conversion-data",
                "converted is not used, as the log has no clicks to count conversions against. "
                "Add a clicked column or a click log.",
            )
        )
        return {}
    warnings += _tracking_warnings(log.survey, log.summary)
    days = log.stored.settings.conversions.delay_days
    timed = log.summary.has("timestamp") and days != 0
    last_hour = log.last_hour() if timed else 0
    hours = log.tracked(partial(sums.hours, predictions=predictions), sums.HOUR_KEYS, timed=timed)
    if not can_calibrate(hours):
        warnings.append(_too_few(log.survey))
        return {}

    allowance = _allowance(hours, last_hour, days, timed, warnings)
    cells = log.tracked(
        partial(
            sums.clicks, predictions=predictions, arrivals=allowance.arrivals, last_hour=last_hour
        ),
        sums.CLICK_KEYS,
        timed=allowance.basis in ("estimated", "given") and timed,
    )
    placements = len(log.summary.placements)
    fits = {
        part: model.fit_rates(cells.filter(part=part), log.ads, placements, arrivals.variance)
        for part, arrivals in allowance.arrivals.items()
    }
    _warn_of_zero_rates(log.survey, warnings, converts=predictions.if_zero > 0)

    cells, observed = cells.filter(part="all"), log.survey.tracked["observed"]
    eventual = model.eventual_conversions(cells, fits["all"].calibration(log.ads))
    error = model.relative_error(cells, fits["all"])
    predicted = cells.filter(pl.col("kind") != model.ZERO)["eventual"].to_numpy().sum()
    has_ratio = predictions.is_logged and predicted > 0
    late = max(1 - observed / eventual, 0.0) if allowance.basis == "estimated" or days else 0.0
    level = ConversionLevel(
        observed_conversions=observed,
        predicted_conversions=predicted if has_ratio else None,
        eventual_conversions=eventual,
        calibration_ratio=eventual / predicted if has_ratio else None,
        calibration_ratio_se=error * eventual / predicted if has_ratio else None,
        not_yet_arrived_share=None if allowance.basis == "unknown" else late,
        delay=allowance.basis,
        mean_delay_days=allowance.wait_days,
    )
    if error > _ROUGH:
        warnings.append(
            Notice(
                "conversion-data",
                f"The level of conversions is known only to within {2 * error:.0%}, and little is "
                "known of each ad's. Study more days.",
                relative_error=error,
            )
        )
    rates = {part: StoredRates.of(fit) for part, fit in fits.items()}
    return {"rates": rates, "level": level, "text": _text(level, error, days)}


def _too_few(survey: Survey) -> Notice:
    tracked = survey.tracked
    due = f", where the platform predicted {tracked['predicted']:,.0f}" * bool(tracked["predicted"])
    return Notice(
        "conversion-data",
        f"Clicks that converted: {tracked['converting_clicks']:,}{due}. That is too few to fit to, "
        f"which takes {FEWEST_CONVERSIONS}. Check that converted is complete, or study more days.",
        clicks=tracked["converting_clicks"],
    )


def _tracking_warnings(survey: Survey, log: LogSummary) -> list[Notice]:
    warnings, total, tracked = [], survey.total, survey.tracked
    lost = [log.days[day] for day in survey.untracked_days]
    lost += [f"the placement {log.placements[n].label!r}" for n in survey.untracked_placements]
    if lost:
        more = f" and {len(lost) - 5:,} more" if len(lost) > 5 else ""
        warnings.append(
            Notice(
                "conversion-data",
                f"The conversion model leaves out {', '.join(lost[:5])}{more}, with no conversion "
                "at all. Are they missing from the log, or yet to arrive?",
            )
        )
    if stray := total["converting_rows"] - total["converting_clicks"]:
        warnings.append(
            Notice(
                "conversion-data",
                f"Rows whose conversions are left out, as the ad was not clicked or not shown: "
                f"{stray:,}. Only conversions that follow a click are counted.",
                rows=stray,
            )
        )
    if empty := tracked["clicks"] - tracked["filled_clicks"]:
        warnings.append(
            Notice(
                "conversion-data",
                f"Clicks whose converted is empty, which counts as 0: {empty:,}.",
                clicks=empty,
            )
        )
    return warnings


class _Allowance(NamedTuple):
    """The correction for conversions that had not arrived when the log ended."""

    basis: DelayBasis
    arrivals: dict[str, Arrivals] = dict.fromkeys(sums.PARTS, Arrivals.after(0))
    wait_days: float | None = None


def _allowance(
    hours: pl.DataFrame, last_hour: int, days: int | None, timed: bool, warnings: list[Notice]
) -> _Allowance:
    if days == 0:
        return _Allowance("given")
    if not timed:
        warnings.append(
            Notice(
                "conversion-delay",
                "The log has no timestamps, so there is no allowance for conversions that have not "
                f"arrived yet{', and delay_days has no effect' if days else ''}.",
            )
        )
        return _Allowance("unknown")
    if days:
        if not can_calibrate(hours.filter(last_hour - pl.col("hour") >= days * DAY)):
            raise InputError(
                f"delay_days = {days} under [conversions] leaves fewer than {FEWEST_CONVERSIONS} "
                f"conversions to fit to, as it leaves out the newest {days * DAY} hours of the "
                "log. Study more days, lower it, or remove it to have the delay estimated."
            )
        return _Allowance("given", dict.fromkeys(sums.PARTS, Arrivals.after(days)))
    if not can_tell(sums.by_age(hours, last_hour)[0]):
        warnings.append(
            Notice(
                "conversion-delay",
                "The log's clicks span two days or less, which is too short to tell whether "
                "conversions are still to arrive. If they are, conversions and sales are too low. "
                "Study more days, or set delay_days = 0 under [conversions] if all have arrived.",
            )
        )
        return _Allowance("unknown")

    def fitted(part: str) -> Delay:
        return fit_delay(*sums.by_age(hours.filter(sums.PARTS[part]), last_hour))

    whole = fitted("all")
    if not whole.is_clear:
        if whole.most_missing > _ROUGH:
            warnings.append(
                Notice(
                    "conversion-delay",
                    "The log shows no clear delay in conversions, so none is allowed for. But it "
                    f"is too short or too small to rule out that {whole.most_missing:.0%} of them "
                    f"are still to arrive. {_SET_DELAY}",
                    most_missing=whole.most_missing,
                )
            )
        return _Allowance("not found")
    warnings.append(
        Notice(
            "conversion-delay",
            "The newest clicks have fewer conversions than older ones. That is taken to be delay, "
            "and not a real fall, so conversions are scaled up to those that will arrive. If all "
            "have arrived, set delay_days = 0 under [conversions].",
        )
    )
    if whole.arrivals.shares[-1] < _UNFINISHED:
        warnings.append(
            Notice(
                "conversion-delay",
                "Conversions seem still to be arriving for the oldest clicks, so the log is too "
                "short to tell how many will come. Conversions and sales may be too low. Study "
                "more days.",
            )
        )
    arrivals = {part: (whole if part == "all" else fitted(part)).arrivals for part in sums.PARTS}
    return _Allowance("estimated", arrivals, whole.wait_days)


def _text(level: ConversionLevel, error: float, days: int | None) -> str:
    seen, ratio = f"{level.observed_conversions:,.0f} conversions", level.calibration_ratio
    fit = (
        f"Conversion rates are fitted to the {seen} in the log"
        if ratio is None
        else f"Clicks bring {ratio:.2f} (±{2 * error * ratio:.2f}) times the conversions that the "
        f"platform predicts, and its rates are calibrated on the {seen} in the log"
    )
    delay = {
        "estimated": f"An estimated {level.not_yet_arrived_share or 0:.0%} have not arrived yet, "
        "if the dip in the newest days is delay and not a real fall",
        "given": f"The newest {days * DAY} hours are left out, as theirs may not have arrived"
        if days
        else "All are taken to have arrived",
        "not found": "The log shows no clear delay, so all are taken to have arrived",
        "unknown": "The log cannot show whether more are still to arrive",
    }
    return f"{fit}. {delay[level.delay]}."


def _values(log: _Log, warnings: list[Notice]) -> Fields:
    survey, total = log.survey, log.survey.total
    if not log.summary.has("conversion_value"):
        return {}
    are_orders = survey.has_order_values
    if total["values"] < (FEWEST_ORDERS if are_orders or not total["values"] else 1):
        warnings.append(
            Notice(
                "conversion-data",
                f"Sales are left out, as conversion_value is above 0 on {total['values']:,} rows. "
                f"It must be the value of at least {FEWEST_ORDERS} orders, or what each row "
                "expects.",
                rows=total["values"],
            )
        )
        return {}
    if not (are_orders or total["missing_values"]):
        return {"has_order_values": False}
    cells = log.means("value", survey.times_valued)
    parts = {part: cells.filter(rows) for part, rows in sums.PARTS.items()}
    fits = {
        part: model.fit_means(part_cells if part_cells["y"].sum() else cells, log.ads)
        for part, part_cells in parts.items()
    }
    warnings.append(
        Notice(
            "conversion-data",
            f"conversion_value is taken to be the value of each of {total['values']:,} orders, so "
            "sales use an estimate of each ad's mean.",
            orders=total["values"],
        )
        if are_orders
        else Notice(
            "conversion-data",
            "Rows with no conversion_value, which get an estimate of their ad's mean: "
            f"{total['missing_values']:,}.",
            rows=total["missing_values"],
        )
    )
    values = {part: StoredRegression.of(fit) for part, fit in fits.items()}
    return {"values": values, "has_order_values": are_orders}
