"""Choose a click model on held-out pages, and fit it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from estimators.clicks import estimates
from estimators.clicks.cascade import CascadeModel
from estimators.clicks.features import describe_ads
from estimators.clicks.fit import Fit, fit
from estimators.clicks.model import ClickModel
from estimators.clicks.position import PositionModel
from estimators.clicks.prior import Ads
from estimators.clicks.scoring import Calibration, Score, calibration, position_only, score
from pipeline.config import Settings
from pipeline.fitted.clicks import ClickFit, Part, StoredFit
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import LoggedRule
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model import diagnosis
from pipeline.steps.click_model.pages import SplitPages
from pipeline.steps.click_model.usable import usable_batches
from pipeline.study.batch import AD
from pipeline.study.step import Study

_CASCADE_MARGIN = 3.0
"""A cascade can mimic position effects, so it must make the held-out clicks 20 times as likely."""


def fit_clicks(
    study: Study, log: LogSummary, rule: LoggedRule | None = None, test: Study | None = None
) -> ClickFit:
    """Without a `rule` no replay follows, so the halves are not fitted. `test` is only scored."""
    slots = rule.rule.slots if rule else log.deepest_position
    table = _with_new_ads(log.table, test[CATALOGUE].table) if test else log.table
    ads = describe_ads(table, by_position=not (log.has("quality") or log.has("bid")))
    starts = _starting_models(study.settings, len(table), log.deepest_position or slots)
    batches, warnings = usable_batches(study, log, rule)

    with study.store.scratch() as folder:
        pages = SplitPages.write(batches, log, ads, folder)
        trial = _try_models(starts, pages, ads, slots)
        layout = diagnosis.Layout.of(pages["all"], len(table))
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
        **estimates.by_position(final, slots),
        fits=fits,
        known_continuation=log.has("continuation"),
        converged=final.converged,
        identified=layout.identifies_positions or bool(study.settings.clicks.position_effects),
        spread=final.prior.spread.tolist(),
        held_out=trial.scores,
        test=test_score,
        calibration=calibrated,
    )
    warnings += diagnosis.warnings(log, clicks, layout)
    return clicks.model_copy(update={"warnings": warnings})


@dataclass(frozen=True)
class _Trial:
    """Models fitted to part of the log, and how they did on the pages held out."""

    best: Fit[ClickModel]
    cascade: StoredFit | None
    scores: dict[str, Score]
    calibration: Calibration | None


def _try_models(starts: list[ClickModel], pages: SplitPages, ads: Ads, slots: int) -> _Trial:
    train = pages["train"]
    fits: dict[str, Fit[ClickModel]] = {start.name: fit(start, train, ads) for start in starts}
    cascade = StoredFit.of(fits["cascade"], with_posterior=False) if "cascade" in fits else None
    if "train" not in pages or "held out" not in pages:
        return _Trial(fits[starts[0].name], cascade, {}, None)
    held_out = pages["held out"]
    scores = {name: score(found.model, held_out, slots) for name, found in fits.items()}
    baseline = position_only(train, len(ads.keyword), slots)
    scores["position only"] = score(baseline, held_out, slots)

    def merit(name: str) -> float:
        total = scores[name].log_likelihood * scores[name].impressions
        return total - _CASCADE_MARGIN * (name == "cascade")

    best = fits[max(fits, key=merit)]
    return _Trial(best, cascade, scores, calibration(best.model, held_out, slots))


def _fits_for_replay(
    final: Fit[ClickModel], trial: _Trial, pages: SplitPages, ads: Ads
) -> dict[Part, StoredFit]:
    """A fit to each half of the log, and a cascade if that is not the model chosen."""
    fits: dict[Part, StoredFit] = {}
    for half in ("selection", "holdout"):
        found = fit(final.model, pages[half], ads, final.prior, learn=False)
        fits[half] = StoredFit.of(found, with_posterior=half == "holdout")
    if trial.cascade and final.model.name != "cascade":
        fits["cascade"] = trial.cascade
    return fits


def _with_new_ads(known: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    new = others.join(known, on=AD, how="anti", maintain_order="left")
    return pl.concat([known, new], how="vertical_relaxed").with_columns(ad=pl.int_range(pl.len()))


def _starting_models(settings: Settings, ads: int, deepest: int) -> list[ClickModel]:
    wanted, effects = settings.clicks.model, settings.clicks.position_effects
    position = PositionModel.start(ads, deepest, None if effects is None else np.array(effects))
    if wanted == "cascade":
        return [CascadeModel.start(ads)]
    if wanted == "position" or effects or deepest == 1:
        return [position]
    return [position, CascadeModel.start(ads)]
