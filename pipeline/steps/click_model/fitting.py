"""Choose a click model on held-out pages, and fit it."""

import numpy as np
import polars as pl

from estimators.clicks import estimates
from estimators.clicks.features import describe_ads
from estimators.clicks.fit import Fit, fit
from estimators.clicks.model import ClickModel
from estimators.clicks.prior import Ads
from estimators.clicks.scoring import calibration, score
from estimators.clicks.selection import Layout, Trial, starting_models, try_models
from pipeline.fitted.clicks import ClickFit, Part, StoredFit
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import LoggedRule
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model import diagnosis
from pipeline.steps.click_model.pages import SplitPages
from pipeline.steps.click_model.usable import usable_batches
from pipeline.study.batch import AD
from pipeline.study.step import Study


def fit_clicks(
    study: Study, log: LogSummary, rule: LoggedRule | None = None, test: Study | None = None
) -> ClickFit:
    """Choose a model, fit it to the whole log, and score it on the `test` log if there is one.

    With a `rule` a replay follows, so each half of the log gets a fit too.
    """
    slots = rule.rule.slots if rule else log.deepest_position
    table = _with_new_ads(log.table, test[CATALOGUE].table) if test else log.table
    ads = describe_ads(table, by_position=not (log.has("quality") or log.has("bid")))
    wanted, effects = study.settings.clicks.model, study.settings.clicks.position_effects
    known = None if effects is None else np.array(effects)
    starts = starting_models(wanted, len(table), log.deepest_position or slots, known)
    batches, warnings = usable_batches(study, log, rule)

    with study.store.scratch() as folder:
        pages = SplitPages.write(batches, log, ads, folder)
        held_out = pages["held out"] if "train" in pages and "held out" in pages else None
        trial = try_models(starts, pages["train"], held_out, ads, slots)
        layout = Layout.of(pages["all"], len(table))
        final = fit(trial.best.model, pages["all"], ads, trial.best.prior)
        fits: dict[Part, StoredFit] = {"all": StoredFit.of(final, with_posterior=True)}
        if rule:
            fits |= _fits_for_replay(final, trial, pages, ads)
        test_score, calibrated = trial.scores.get(final.model.name), trial.calibration
        if test:
            theirs = test[CATALOGUE].model_copy(update={"table": table})
            unseen = SplitPages.write(theirs.batches(test), theirs, ads, folder)["all"]
            test_score = score(final.model, unseen, theirs.deepest_position)
            calibrated = calibration(final.model, unseen, theirs.deepest_position)

    by_ad = estimates.by_ad(final).with_columns(log_quality=ads.log_quality)
    clicks = ClickFit(
        table=by_ad.head(len(log.table)),
        name=final.model.name,
        **estimates.by_position(final, slots)._asdict(),
        fits=fits,
        known_continuation=log.has("continuation"),
        converged=final.converged,
        identified=layout.identifies_positions or bool(effects),
        spread=final.prior.sd.tolist(),
        held_out=trial.scores,
        test=test_score,
        calibration=calibrated,
    )
    warnings += diagnosis.warnings(log, clicks, layout)
    return clicks.model_copy(update={"warnings": warnings})


def _fits_for_replay(
    final: Fit[ClickModel], trial: Trial, pages: SplitPages, ads: Ads
) -> dict[Part, StoredFit]:
    """Fit each half of the log, and keep a fit with continuations if the chosen one has none."""
    fits: dict[Part, StoredFit] = {}
    for half in ("selection", "holdout"):
        half_fit = fit(final.model, pages[half], ads, final.prior, learn=False)
        fits[half] = StoredFit.of(half_fit, with_posterior=half == "holdout")
    if trial.with_continuation and not final.model.has_continuation:
        fits["cascade"] = StoredFit.of(trial.with_continuation, with_posterior=False)
    return fits


def _with_new_ads(known: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    new = others.join(known, on=AD, how="anti", maintain_order="left")
    return pl.concat([known, new], how="vertical_relaxed").with_columns(ad=pl.int_range(pl.len()))
