"""The click model: fitted where the log has clicks, and otherwise taken from what it does have."""

from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.fit import fit
from estimators.clicks.model import ClickModel
from estimators.clicks.position import PositionModel
from estimators.clicks.scoring import Score, score
from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.steps.batch import AD, Batch
from pipeline.steps.catalogue import CATALOGUE, Catalogue
from pipeline.steps.pages import spill_pages
from pipeline.steps.rule import LOGGED_RULE, LoggedRule
from pipeline.steps.study import Figures, Result, Step, Study
from replay.auctions import Users
from replay.gsp import allocate

_FEW_CLICKS = 1000
_SURELY_CLICKED = 20  # A day with no click where this many were due has lost its click log.
_STRAY_CLICKS = 0.05


class Clicks(Result):
    """The table has each ad's `ctr`, `ctr_variance`, `abandonment` and, if fitted, `logits`."""

    name: Literal["position", "cascade"]
    fitted: bool
    position_effects: list[float]
    """All 1 for the cascade."""
    shared: list[float] = []
    known_continuation: bool = False
    converged: bool = True
    held_out: dict[str, Score] = {}
    """The score of each model that was tried, on pages held out from its fit."""
    test: Score | None = None

    def users(self, batch: Batch) -> Users:
        effects = np.array(self.position_effects)
        users = Users(batch.floats("quality", 1.0), np.ones(len(batch.rows)), effects)
        if self.fitted:
            kind = CascadeModel if self.name == "cascade" else PositionModel
            model = kind(self.table["logits"].to_numpy(), np.array(self.shared))
            users = replace(
                model.users(batch.ints("ad"), batch.variation(), 1), position_effects=effects
            )
        return (
            replace(users, continuation=batch.floats("continuation"))
            if self.known_continuation
            else users
        )

    def figures(self) -> Figures:
        return {
            "model": self.name,
            "fitted": str(self.fitted).lower(),
            **(vars(self.test) if self.test else {}),
        }


def click_model(study: Study) -> Clicks:
    """Position effects × ad effects, or a cascade with abandonment, by maximum likelihood."""
    log, rule = study[CATALOGUE], study[LOGGED_RULE]
    if not log.has("clicked"):
        return _given_clicks(study, log, rule.policy.slots)
    return fit_clicks(study, log, rule)


def fit_clicks(
    study: Study, log: Catalogue, rule: LoggedRule | None = None, test: Study | None = None
) -> Clicks:
    """Choose a model on held-out pages, and fit it to all. Score it on `test` if there is one."""
    slots = rule.policy.slots if rule else log.deepest_position
    days, warnings = _days_with_clicks(log)
    batches = log.batches(study, days)
    if rule and not log.has("position"):
        batches = _with_replayed_positions(batches, rule, sum(log.clicks_by_day), warnings)
    ads = log.table.select(*AD, "log_quality")
    if test:
        new_ads = (
            test[CATALOGUE]
            .table.select(ads.columns)
            .join(ads, on=AD, how="anti", maintain_order="left")
        )
        ads = pl.concat([ads, new_ads])
    log_quality = ads["log_quality"].to_numpy()
    starts = _starting_models(study, len(ads), log.deepest_position or slots, slots)

    with study.store.scratch() as folder:
        pages = spill_pages(batches, log.mean_weight, folder)
        trials = (
            [fit(start, pages.train, log_quality).model for start in starts]
            if pages.train_pages
            else []
        )
        scores = {
            model.name: found for model in trials if (found := score(model, pages.held_out, slots))
        }
        best = (
            max(trials, key=lambda model: scores[model.name].log_likelihood)
            if scores
            else starts[0]
        )
        final = fit(best, pages.everything(), log_quality)
        model, test_score = final.model, scores.get(best.name)
        if test:
            test_log = test[CATALOGUE].model_copy(
                update={"table": ads.with_columns(ad=pl.int_range(pl.len()))}
            )
            test_pages = spill_pages(test_log.batches(test), test_log.mean_weight, folder)
            test_score = score(model, test_pages.everything(), test_log.deepest_position)

    ctr = model.ctr(np.arange(len(ads)), np.zeros(len(ads)))
    table = pl.DataFrame(
        {
            "ctr": ctr,
            "ctr_variance": (ctr * (1 - ctr)) ** 2 * final.variance[:, 0],
            "logits": model.ads,
        }
    ).with_columns(abandonment=pl.lit(model.abandonment(), pl.Float64))
    known_continuation = isinstance(model, CascadeModel) and log.has("continuation")
    if not final.converged:
        warnings.append("The click model's fit did not converge, so its figures may be off.")
    return Clicks(
        table=table.head(len(log.table)),
        name="cascade" if isinstance(model, CascadeModel) else "position",
        fitted=True,
        position_effects=model.position_effects(slots).tolist(),
        shared=model.shared.tolist(),
        known_continuation=known_continuation,
        converged=final.converged,
        held_out=scores,
        test=test_score,
        warnings=warnings + _fit_warnings(log, model, slots),
    )


def _starting_models(study: Study, ads: int, deepest: int, slots: int) -> list[ClickModel]:
    wanted, effects = study.settings.clicks.model, _given_effects(study, slots)
    position = PositionModel.start(ads, deepest, None if effects is None else np.array(effects))
    if wanted == "cascade":
        return [CascadeModel.start(ads)]
    if wanted == "position" or effects or deepest == 1:
        return [position]
    return [position, CascadeModel.start(ads)]


def _given_effects(study: Study, slots: int) -> list[float] | None:
    effects = study.settings.clicks.position_effects
    if effects and len(effects) < slots:
        raise InputError(
            f"clicks.position_effects has {len(effects)} entries for {slots} slots. Give one for "
            "each."
        )
    return effects[:slots] if effects else None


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
    def place(batch: Batch) -> Batch:
        position = allocate(rule.auctions(batch), rule.policy).position
        return Batch(
            batch.rows.with_columns(position=position).sort("lot", "auction_id", "position")
        )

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


def _fit_warnings(log: Catalogue, model: ClickModel, slots: int) -> list[str]:
    warnings = []
    if (clicks := sum(log.clicks_by_day)) < _FEW_CLICKS:
        warnings.append(
            f"Clicks in the log: only {clicks:,}. The click model, and every lift, is rough."
        )
    if (np.diff(model.position_effects(slots)) > 0).any():
        warnings.append(
            "A lower position has a larger effect than the one above it. Unless the page's layout "
            "explains that, ads change position too seldom to tell the ad's effect from the slot's."
        )
    if log.has("continuation") and isinstance(model, PositionModel):
        warnings.append(
            'The continuation column is not used. To use it, set model = "cascade" under [clicks].'
        )
    return warnings


def _given_clicks(study: Study, log: Catalogue, slots: int) -> Clicks:
    wanted, effects = study.settings.clicks.model, _given_effects(study, slots)
    cascade = log.has("continuation") and wanted != "position" and not effects
    if slots > 1 and not (cascade or effects):
        raise InputError(
            f"The log has no clicks, so it cannot tell how attention falls over its {slots} "
            "slots. Supply a clicked column or --clicks; or position_effects = [1.0, 0.6, ...] "
            'under [clicks]; or a continuation column, with model = "cascade" or "auto".'
        )
    is_chance = log.has("quality") and log.highest_quality <= 1
    if is_chance:
        taken = (
            "quality is taken as the chance of a click once an ad is seen. Any error in it "
            "carries into every figure"
        )
    elif log.has("quality"):
        taken = (
            "clicks are taken to be in proportion to quality. As quality exceeds 1 it is not a "
            "chance, so read the lifts and not the totals"
        )
    else:
        taken = "every ad that is seen counts as one click"
    warnings = [f"The log has no clicks, so no click model is fitted, and {taken}."]
    if log.has("continuation") and not cascade:
        warnings.append(
            "The continuation column is not used, as the config asks for position effects."
        )
    nothing = pl.lit(None, pl.Float64)
    table = log.table.with_columns(
        ctr=pl.col("quality") if is_chance else nothing, ctr_variance=0.0, abandonment=nothing
    )
    return Clicks(
        table=table.select("ctr", "ctr_variance", "abandonment"),
        name="cascade" if cascade else "position",
        fitted=False,
        position_effects=effects or [1.0] * slots,
        known_continuation=cascade,
        warnings=warnings,
    )


CLICK_MODEL = Step(
    "click_model", "Fitting the click model", click_model, Clicks, (CATALOGUE, LOGGED_RULE)
)
