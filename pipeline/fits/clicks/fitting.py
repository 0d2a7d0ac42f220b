"""Choose a click model on held-out pages, and fit it."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from estimators.clicks import estimates
from estimators.clicks.crowding import with_any_crowding
from estimators.clicks.features import codes_of, describe_ads
from estimators.clicks.fit import Fit, fit
from estimators.clicks.model import ClickModel, Pages
from estimators.clicks.pooling import Pooling
from estimators.clicks.prior import Ads
from estimators.clicks.scoring import calibration, calibration_by_placement, score
from estimators.clicks.selection import Layout, Trial, starting_models, try_models
from pipeline.errors import InputError
from pipeline.fits.clicks import diagnosis
from pipeline.fits.clicks.click_scores import ClickScore, click_scores
from pipeline.fits.clicks.pages import SplitPages
from pipeline.fits.clicks.shapes import placement_shapes
from pipeline.fits.clicks.stored import ClickFit, Part, PlacementClicks, StoredFit, StoredPooling
from pipeline.fits.clicks.usable import usable_batches, with_replayed_positions
from pipeline.fits.log.columns import TypedColumn
from pipeline.fits.log.placements import OTHERS
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.stored import LoggedRule
from pipeline.fits.signals import Signals
from pipeline.passes.batch import AD
from pipeline.passes.stored_log import StoredLog
from pipeline.store import atomic


def fit_clicks(
    stored: StoredLog,
    log: LogSummary,
    signals: Signals,
    rule: LoggedRule | None = None,
    test: tuple[StoredLog, LogSummary] | None = None,
) -> ClickFit:
    """Choose a click model, fit it to the whole log, and score it on any `test` log.

    With a `rule` a replay follows, so each half of the log gets a fit too.
    """
    slots = [max(placement.deepest_position, 1) for placement in log.placements]
    slots = [each.rule.slots for each in rule.each] if rule else slots
    table = _with_new_ads(log.table, test[1].table) if test else log.table
    scale = _quality_scale(log, rule)
    pooling = _pooling(log, table, scale, signals)
    ads, count = pooling.ads, len(pooling.ads.keyword)
    busiest, *others = shapes = placement_shapes(stored.settings, log, slots)
    known = None if busiest.known is None else np.array(busiest.known)
    starts = starting_models(stored.settings.clicks.model, count, busiest.slots, known, (*others,))
    if pooling.pools:
        starts = [start.with_contrasts() for start in starts]
    starts = [start.with_signals(len(signals.each) * (1 + pooling.pools)) for start in starts]
    batches, warnings = usable_batches(stored, log, rule, signals.stored)

    with atomic.scratch(stored.cache or stored.store.folder) as folder:
        pages = SplitPages.write(batches, log, pooling, folder, scale, signals)
        unseen = pages["held out"] if "train" in pages and "held out" in pages else None
        deepest = max(slots)
        trial = try_models(starts, pages["train"], unseen, ads, deepest)
        layouts = [
            Layout.of(pages["all"].then(partial(Pages.on, placement=number)), count)
            for number in range(len(slots))
        ]
        final = fit(trial.best.model, pages["all"], ads, trial.best.prior)
        final, crowding = with_any_crowding(final, pages["all"], ads)
        fits: dict[Part, StoredFit] = {"all": StoredFit.of(final, with_posterior=True)}
        if rule:
            fits |= _fits_for_replay(final, trial, pages, ads)
        tested = trial.best.model
        test_score, calibrated = trial.scores.get(tested.name), trial.calibration
        if test:
            theirs = _numbered_like(log, test[1], table)
            of_test = theirs.batches(test[0], also=signals.stored)
            unseen = SplitPages.write(of_test, theirs, pooling, folder, scale, signals)["all"]
            tested, deepest = final.model, theirs.deepest_position
            test_score = score(tested, unseen, deepest)
            calibrated = calibration(tested, unseen, deepest)
        calibrations = [calibrated] * len(slots)
        if others and unseen is not None:
            calibrations = calibration_by_placement(tested, unseen, deepest)

    placements = [
        PlacementClicks(
            **estimates.by_position(final, slots[number], number)._asdict(),
            given=list(shape.known or []),
            identified=layouts[number].identifies_positions or bool(shape.known),
            calibration=calibrations[number],
        )
        for number, shape in enumerate(shapes)
    ]
    by_ad = estimates.by_pair(final, pooling) if pooling.pools else estimates.by_ad(final)
    clicks = ClickFit(
        table=by_ad.with_columns(table["log_quality"]).head(len(log.table)),
        name=final.model.name,
        **estimates.by_position(final, slots[0])._asdict(),
        placements=placements,
        pooling=StoredPooling.of(pooling, len(log.table)) if pooling.pools else None,
        quality_scale=scale,
        signals=signals,
        scores=_scores(stored, log, signals, fits.get("selection", fits["all"]).model, pages),
        fits=fits,
        crowding=crowding,
        known_continuation=log.has("continuation"),
        converged=final.converged,
        identified=all(placement.identified for placement in placements),
        spread=final.prior.sd.tolist(),
        held_out=trial.scores,
        test=test_score,
        calibration=calibrated,
    )
    warnings += diagnosis.warnings(log, clicks, layouts)
    return clicks.model_copy(update={"warnings": warnings})


def _scores(
    stored: StoredLog, log: LogSummary, signals: Signals, model: ClickModel, pages: SplitPages
) -> list[ClickScore]:
    if not (columns := [signal.column for signal in signals.each if signal.is_chance]):
        return []
    live = [TypedColumn(log.quality_name, "quality")] * (
        log.has("quality") and log.highest_quality <= 1
    )
    ranked_by, listed = (
        [log.quality_name, *stored.settings.qualities()],
        stored.settings.clicks.signals,
    )
    return click_scores([*live, *columns], ranked_by, listed, model, pages.shown, pages.pages_of)


def _quality_scale(log: LogSummary, rule: LoggedRule | None) -> float:
    """Estimate clicks per unit of quality in the top slot of the busiest placement.

    The scale is 0 for a log with no quality.
    """
    if not log.has("quality"):
        return 0.0
    sample = log.sample.where(log.sample.placements == 0)
    if rule and len(sample.rows) and not log.placements[0].has("position"):
        sample = with_replayed_positions(sample, rule, [0])
    # As in the fit, sampling weights count only against the others of their keyword.
    weight, keyword = sample.floats("weight", 1.0), log.table["keyword_index"].to_numpy()[sample.ad]
    top = weight * np.bincount(keyword)[keyword] / np.bincount(keyword, weight)[keyword]
    top *= sample.ints("position") == 1
    if not top.any():
        return float(log.highest_quality <= 1)
    clicks, quality = top @ sample.clicked(has_position=True), top @ sample.floats("quality", 1.0)
    # Rounded, as the fit must start from the very same numbers in any row order.
    return float(f"{clicks / quality:.2g}")


def _pooling(
    log: LogSummary, table: pl.DataFrame, quality_scale: float, signals: Signals
) -> Pooling:
    """Pool each ad's keywords if the log names campaigns. `table` may add a test log's ads."""
    by_position = not (log.has("quality") or log.has("bid"))
    pairs = describe_ads(table, by_position=by_position, quality_scale=quality_scale)
    pairs = replace(pairs, signals=signals.by_ad(len(table)))
    if not log.has("campaign_id"):
        # With placements, a bend made the intervals of simulated markets cover less often.
        return Pooling.none(replace(pairs, bends=log.has("quality") and not log.has_placements))
    markets = table.select("keyword").join(log.markets, "keyword", "left", maintain_order="left")
    due = markets["auctions"].fill_null(0).to_numpy() * sum(log.clicks_by_day) / log.auctions
    return Pooling.of(pairs, codes_of(table["ad_id"]), table["auctions"].to_numpy(), due)


def _fits_for_replay(
    final: Fit[ClickModel], trial: Trial, pages: SplitPages, ads: Ads
) -> dict[Part, StoredFit]:
    """Fit each half of the log, and keep a fit with continuations if the chosen one has none."""
    fits: dict[Part, StoredFit] = {}
    for half in ("selection", "holdout"):
        # A pooled ad's prior rests on its clicks elsewhere, which must be of this half alone.
        learn = ads.families is not None
        half_fit = fit(final.model, pages[half], ads, final.prior, learn=learn)
        fits[half] = StoredFit.of(half_fit, with_posterior=half == "holdout")
    if trial.with_continuation and not final.model.has_continuation:
        # This is fitted to all pages, or a ranking by it would depend on which auctions were in the
        # trial.
        cascade = fit(
            trial.with_continuation.model, pages["all"], ads, trial.with_continuation.prior
        )
        fits["cascade"] = StoredFit.of(cascade, with_posterior=False)
    return fits


def _numbered_like(log: LogSummary, test: LogSummary, table: pl.DataFrame) -> LogSummary:
    """Give the test log's ads and placements the numbers that they have in the fit."""
    known = [placement.name for placement in log.placements]
    if log.has_placements and OTHERS not in known:
        for placement in test.placements:
            if placement.name not in known:
                raise InputError(
                    f"The test log has the placement {placement.label}, which the model was not "
                    "fitted to. Leave its pages out, or add some to the log that is fitted."
                )
    return test.model_copy(update={"table": table, "named_placements": log.named_placements})


def _with_new_ads(known: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    new = others.join(known, on=AD, how="anti", maintain_order="left")
    return pl.concat([known, new], how="vertical_relaxed").with_columns(ad=pl.int_range(pl.len()))
