"""Choose a click model on held-out pages, and fit it."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.fit import Fit, fit
from estimators.clicks.model import ClickModel
from estimators.clicks.position import PositionModel
from estimators.clicks.scoring import calibration, position_only, score
from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.settings import Settings
from pipeline.steps.batch import AD, Batch
from pipeline.steps.catalogue import CATALOGUE, Catalogue
from pipeline.steps.clicks import diagnosis
from pipeline.steps.clicks.features import describe_ads
from pipeline.steps.clicks.pages import spill_pages
from pipeline.steps.clicks.result import Clicks, Part, StoredFit
from pipeline.steps.rule import LoggedRule
from pipeline.steps.study import Study
from replay import allocate

_SURELY_CLICKED = 20  # A day with no click where this many were due has lost its click log.
_STRAY_CLICKS = 0.05


def fit_clicks(
    study: Study, log: Catalogue, rule: LoggedRule | None = None, test: Study | None = None
) -> Clicks:
    """Without a `rule` no replay follows, so the halves are not fitted. `test` is only scored."""
    slots = rule.rule.slots if rule else log.deepest_position
    days, warnings = _days_with_clicks(log)
    batches = log.batches(study, days)
    if rule and not log.has("position"):
        batches = _with_replayed_positions(batches, rule, sum(log.clicks_by_day), warnings)
    table = log.table
    if test:
        new_ads = test[CATALOGUE].table.join(table, on=AD, how="anti", maintain_order="left")
        table = pl.concat([table, new_ads], how="vertical_relaxed").with_columns(
            ad=pl.int_range(pl.len())
        )
    ads = describe_ads(table, by_position=not (log.has("quality") or log.has("bid")))
    starts = _starting_models(study.settings, len(table), log.deepest_position or slots)

    with study.store.scratch() as folder:
        pages = spill_pages(batches, ads.log_quality, log.mean_weight, log.auctions, folder)
        train, held_out = pages.train or pages.everything, pages.held_out if pages.train else None
        trials = {start.name: fit(start, train, ads) for start in starts}
        models = {name: trial.model for name, trial in trials.items()}
        models["position only"] = position_only(train, len(table), slots)
        scores = {
            name: found
            for name, model in models.items()
            if held_out and (found := score(model, held_out, slots))
        }
        best = trials[max(trials, key=lambda name: scores[name].log_likelihood if scores else 0)]
        final = fit(best.model, pages.everything, ads, best.prior)

        fits: dict[Part, StoredFit] = {"all": StoredFit.of(final, with_posterior=True)}
        if rule:
            halves: dict[Part, Any] = {"choosing": pages.choosing, "quoting": pages.quoting}
            for part, half in halves.items():
                found = fit(final.model, half, ads, final.prior, learn=False) if half else final
                fits[part] = StoredFit.of(found, with_posterior=part == "quoting")
            if "cascade" in trials and final.model.name != "cascade":
                fits["cascade"] = StoredFit.of(trials["cascade"], with_posterior=False)
        test_score = scores.get(best.model.name)
        calibrated = calibration(best.model, held_out, slots) if held_out else None
        if test:
            theirs = test[CATALOGUE].model_copy(update={"table": table})
            split = spill_pages(
                theirs.batches(test), ads.log_quality, theirs.mean_weight, theirs.auctions, folder
            )
            test_score = score(final.model, split.everything, theirs.deepest_position)
            calibrated = calibration(final.model, split.everything, theirs.deepest_position)

    clicks = Clicks(
        table=_by_ad(final).with_columns(log_quality=ads.log_quality).head(len(log.table)),
        name=final.model.name,  # type: ignore[arg-type]
        **_by_position(final, slots),
        fits=fits,
        known_continuation=log.has("continuation"),
        converged=final.converged,
        identified=diagnosis.is_identified(log, study.settings),
        spread=final.prior.spread.tolist(),
        held_out=scores,
        test=test_score,
        calibration=calibrated,
    )
    return clicks.model_copy(
        update={"warnings": warnings + diagnosis.warnings(log, clicks, pages.with_gaps)}
    )


def _starting_models(settings: Settings, ads: int, deepest: int) -> list[ClickModel]:
    wanted, effects = settings.clicks.model, settings.clicks.position_effects
    position = PositionModel.start(ads, deepest, None if effects is None else np.array(effects))
    if wanted == "cascade":
        return [CascadeModel.start(ads)]
    if wanted == "position" or effects or deepest == 1:
        return [position]
    return [position, CascadeModel.start(ads)]


def _by_ad(found: Fit[ClickModel]) -> pl.DataFrame:
    model, errors = found.model, found.posterior.standard_errors
    table = pl.DataFrame(
        {"ctr": model.ctr(np.arange(len(model.ads)), np.zeros(1)), "ctr_se": found.ctr_se()}
    )
    if not isinstance(model, CascadeModel):
        nothing = pl.lit(None, pl.Float64)
        return table.with_columns(
            abandonment=nothing, abandonment_se=nothing, continuation_se=nothing
        )
    abandonment, gradient = model.abandonment()
    return table.with_columns(
        abandonment=abandonment,
        abandonment_se=errors(gradient),
        continuation_se=errors(model.continuation_gradient()),
    )


def _by_position(found: Fit[ClickModel], slots: int) -> dict[str, Any]:
    model = found.model
    if not isinstance(model, PositionModel):
        return {"position_effects": [1.0] * slots}
    effects = model.position_effects(slots)
    if model.known is not None:
        return {"position_effects": effects.tolist()}
    covariance = found.shared_covariance()
    covariance[0] = covariance[:, 0] = 0  # The top slot's effect is 1 by definition.
    steps = np.eye(len(covariance)) - np.eye(len(covariance), k=-1)
    return {
        "position_effects": effects.tolist(),
        "position_effects_se": (effects[: len(covariance)] * np.sqrt(np.diag(covariance))).tolist(),
        "decay_se": np.sqrt(np.diag(steps @ covariance @ steps.T)).tolist(),
    }


def _days_with_clicks(log: Catalogue) -> tuple[list[str], list[str]]:
    rate = sum(log.clicks_by_day) / max(sum(log.shown_by_day), 1)
    counts = zip(log.days, log.clicks_by_day, log.shown_by_day, strict=True)
    lost = [day for day, clicks, shown in counts if not clicks and shown * rate > _SURELY_CLICKED]
    warning = (
        f"The click model leaves out {', '.join(lost)}, with no click at all. Is a click file "
        "missing?"
    )
    return [day for day in log.days if day not in lost], [warning] if lost else []


def _with_replayed_positions(
    batches: Shards[Batch], rule: LoggedRule, clicks: int, warnings: list[str]
) -> Shards[Batch]:
    ranking = replace(rule.policy, pricing="gsp")

    def place(batch: Batch) -> Batch:
        position = allocate(rule.auctions(batch), ranking).position
        return Batch(batch.rows.with_columns(position=position).sort("lot", "position"))

    placed = batches.then(place)
    stray = sum(placed.map(lambda batch: len(batch.rows.filter("clicked", position=0))))
    if stray > _STRAY_CLICKS * clicks:
        raise InputError(
            f"The log has no positions, and {stray:,} of its {clicks:,} clicks are on ads that "
            "the rule would not show. Add a position column, or give the slots and the rule "
            "under [auction]."
        )
    warnings.append(
        "The click model takes positions from the replayed rule, as the log has none. "
        f"Clicks left out because the rule does not show their ad: {stray:,}."
    )
    return placed
