"""Click models as they are stored, and as the replay uses them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse

from estimators.clicks.crowding import CrowdingEstimate
from estimators.clicks.families import Kinship
from estimators.clicks.features import log_odds
from estimators.clicks.fit import Fit
from estimators.clicks.model import ClickModel, Crowding, PlacementShape
from estimators.clicks.pooling import Pooling
from estimators.clicks.position import extended
from estimators.clicks.posterior import Posterior
from estimators.clicks.prior import Prior
from estimators.clicks.registry import MODELS, ModelName
from estimators.clicks.scoring import Calibration, Score
from estimators.values.uncertainty import ExaminationError
from pipeline.fits.clicks.click_scores import ClickScore
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.signals import Signals
from pipeline.passes.batch import Batch
from pipeline.passes.result import Array, Figures, Record, Result
from replay import Users
from replay.arrays import Floats, Ints

Part = Literal["all", "selection", "holdout", "cascade"]
"""Names a fit by the pages that it was fitted to.

`cascade` is the extra fit that gives rankers continuation chances when the chosen model has none.
"""


class StoredFit(Record):
    """The parameters of any registered click model, as arrays."""

    name: ModelName
    ads: Array
    shared: Array
    known: Array | None
    others: tuple[PlacementShape, ...] = ()
    contrasts: int = 0
    signals: int = 0
    crowding: dict[str, Array] | None = None
    posterior: dict[str, Array] | None
    """The arrays of the `Posterior` and any `Kinship`, for fits that will be drawn from."""

    @classmethod
    def of(cls, fit: Fit[Any], *, with_posterior: bool) -> Self:
        model, posterior, root = fit.model, fit.posterior, fit.posterior.root
        arrays = {"data": root.data, "indices": root.indices, "indptr": root.indptr}
        arrays |= {"loading": posterior.loading, "border": posterior.border}
        arrays |= fit.kinship._asdict() if fit.kinship else {}
        return cls(
            name=model.name,
            ads=model.ads,
            shared=model.shared,
            known=model.known,
            others=model.others,
            contrasts=model.contrasts,
            signals=model.signals,
            crowding=model.crowding._asdict() if model.crowding else None,
            posterior=arrays if with_posterior else None,
        )

    @cached_property
    def model(self) -> ClickModel:
        model = MODELS[self.name](self.ads, self.shared, self.known, self.others, self.contrasts)
        crowding = Crowding(**self.crowding) if self.crowding else None
        return replace(model, crowding=crowding, signals=self.signals)

    def fit(self) -> Fit[ClickModel]:
        """Rebuild enough of the fit to draw from it. The prior is not stored."""
        parts = self.posterior
        assert parts is not None
        root = sparse.csr_array(
            (parts["data"], parts["indices"], parts["indptr"]), shape=(self.ads.size,) * 2
        )
        nothing = np.empty(0)
        return Fit(
            self.model,
            Prior(nothing, nothing, nothing),
            Posterior(root, parts["loading"], parts["border"]),
            True,
            Kinship(parts["family"], parts["correlation"]) if "family" in parts else None,
        )


class StoredPooling(Record):
    """The arrays of a `Pooling` that a replay needs, with an entry for each of the log's ads."""

    group: Array
    contrasts: Array
    family: Array
    """The number of each ad's `ad_id`, which the ad shares across keywords."""

    @classmethod
    def of(cls, pooling: Pooling, ads: int) -> Self:
        assert pooling.ads.families
        group = pooling.group[:ads]
        family = pooling.ads.families.family[group]
        return cls(group=group, contrasts=pooling.contrasts[:ads], family=family)


class PlacementClicks(Record):
    """How one placement is clicked."""

    position_effects: list[float]
    """The effect of each slot. Under the cascade, all equal the placement's overall level."""
    position_effects_se: list[float] | None = None
    decay_se: list[float] | None = None
    given: list[float] = []
    """Position effects that were given, exactly or up to a factor. They may outnumber the slots."""
    identified: bool = True
    calibration: Calibration | None = None


class ClickFit(Result):
    """The chosen click model, or what stands in for one when the log has no clicks.

    The table has each ad's `ctr`, `abandonment`, their standard errors and `log_quality`.
    """

    name: ModelName
    position_effects: list[float]
    """The position effects of the busiest placement. They are all 1 for the cascade."""
    position_effects_se: list[float] | None = None
    decay_se: list[float] | None = None
    """The standard error of the log of each position effect over the one before it."""
    placements: list[PlacementClicks] = []
    """Each placement's effects. Older stored fits have none, so read `each` instead."""
    pooling: StoredPooling | None = None
    quality_scale: float = 0.0
    """The `scale` of `log_odds`, through which the models read quality."""
    signals: Signals = Signals()
    scores: list[ClickScore] = []
    """How well each logged click score predicts, if there are signals."""
    fits: dict[Part, StoredFit] = {}
    crowding: CrowdingEstimate | None = None
    """What the log shows of crowding, or None if it cannot tell."""
    known_continuation: bool = False
    converged: bool = True
    identified: bool = True
    spread: list[float] = []
    """The prior's standard deviation for each of an ad's logits."""
    held_out: dict[str, Score] = {}
    """The score of each model that was tried, on pages held out from its fit."""
    test: Score | None = None
    calibration: Calibration | None = None

    @property
    def kind(self) -> type[ClickModel]:
        return MODELS[self.name]

    @property
    def fitted(self) -> bool:
        return bool(self.fits)

    @property
    def each(self) -> list[PlacementClicks]:
        """How each placement is clicked, in the log's order."""
        if self.placements:
            return self.placements
        known = self.fits["all"].known if self.fitted else np.array(self.position_effects)
        only = PlacementClicks(
            position_effects=self.position_effects,
            position_effects_se=self.position_effects_se,
            decay_se=self.decay_se,
            given=[] if known is None else known.tolist(),
            identified=self.identified,
            calibration=self.calibration,
        )
        return [only]

    @property
    def calibration_error(self) -> float | None:
        """The share of held-out clicks predicted in the wrong position, on the worst placement."""
        known = [self.calibration, *(placement.calibration for placement in self.each)]
        return max((calibration.error for calibration in known if calibration), default=None)

    @property
    def groups(self) -> Ints:
        """Each ad's index into the model's parameters. Pooled ads share an index."""
        return self.pooling.group if self.pooling else np.arange(len(self.table))

    def impressions_behind(self, log: LogSummary) -> Ints:
        """For each of the log's ads, the impressions that its estimates rest on."""
        own = log.table["impressions"].to_numpy()
        if not self.pooling:
            return own
        family = self.pooling.family
        return np.asarray(np.bincount(family, own).astype(np.int64)[family])

    def users(self, batch: Batch, slots: int, model: ClickModel | None = None) -> Users:
        """Return how users click on one placement's ads, under `model` or the chosen one."""
        if not self.fitted:
            effects = None
            if self.kind.has_position_effects:
                effects = extended(np.array(self.each[batch.placement].given), slots)
            users = Users(batch.floats("quality", 1.0), np.ones(len(batch.rows)), effects)
        else:
            ad, contrasts = batch.ad, self.signals.variation(batch)
            if self.pooling:
                contrasts = np.hstack([self.pooling.contrasts.take(ad, axis=0), contrasts])
                ad = self.pooling.group[ad]
            model = model or self.fits["all"].model
            users = model.users(ad, self.variation(batch), slots, batch.placement, contrasts)
        if self.known_continuation and users.position_effects is None:
            return replace(users, continuation=batch.floats("continuation"))
        return users

    def cascade_users(self, batch: Batch, believed: Users) -> Users | None:
        """Return the users to give a ranker that needs continuations, if any are known."""
        if believed.position_effects is None:
            return believed
        if self.known_continuation:
            return Users(believed.ctr, batch.floats("continuation"), None)
        return self.users(batch, 1, self.fits["cascade"].model) if "cascade" in self.fits else None

    def given_slots(self, placement: int) -> int:
        """How many of a placement's position effects are given, and not fitted."""
        return len(self.each[placement].given)

    def effects_of(self, placement: int) -> list[float]:
        """A placement's position effects. The first says how much its top slot is clicked."""
        return self.each[placement].position_effects

    @property
    def are_chances(self) -> bool:
        """Whether `ctr` is a probability, and not merely in proportion to one."""
        return not self.table["ctr"].has_nulls()

    @property
    def has_continuation(self) -> bool:
        return self.kind.has_continuation or self.known_continuation or "cascade" in self.fits

    def examination_error(self, placement: int) -> ExaminationError:
        """The standard errors of how attention falls down a page, which are 0 where it is given."""
        by_ad = self.table["continuation_se"].fill_null(0.0).to_numpy()
        by_slot = np.array(self.each[placement].decay_se or [0.0])
        return ExaminationError(by_ad * (not self.known_continuation), by_slot)

    def variation(self, batch: Batch) -> Floats:
        """How far each row's log quality is from its ad's mean."""
        own = log_odds(np.log(batch.floats("quality", 1.0)), self.quality_scale)
        return np.asarray(own - self._usual_log_odds.take(batch.ad))

    @cached_property
    def _usual_log_odds(self) -> Floats:
        return log_odds(self.table["log_quality"].to_numpy(), self.quality_scale)

    def figures(self) -> Figures:
        return {
            "model": self.name,
            "fitted": str(self.fitted).lower(),
            **(vars(self.test) if self.test else {}),
        }
