"""Click models as they are stored, and as the replay uses them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.fit import Fit
from estimators.clicks.model import ClickModel
from estimators.clicks.position import PositionModel, extended
from estimators.clicks.posterior import Posterior
from estimators.clicks.prior import Prior
from estimators.clicks.scoring import Calibration, Score
from estimators.values.uncertainty import ExaminationError
from pipeline.study.batch import Batch
from pipeline.study.result import Array, Figures, Record, Result
from replay import Users
from replay.arrays import Floats

Part = Literal["all", "selection", "holdout", "cascade"]
"""What a model was fitted to. `cascade` is for rankers that need one when the users are not."""


class StoredFit(Record):
    name: str
    ads: Array
    shared: Array
    known: Array | None
    posterior: dict[str, Array] | None
    """Kept where draws are wanted."""

    @classmethod
    def of(cls, fit: Fit[Any], *, with_posterior: bool) -> Self:
        model, posterior, root = fit.model, fit.posterior, fit.posterior.root
        arrays = {"data": root.data, "indices": root.indices, "indptr": root.indptr}
        arrays |= {"loading": posterior.loading, "border": posterior.border}
        return cls(
            name=model.name,
            ads=model.ads,
            shared=model.shared,
            known=getattr(model, "known", None),
            posterior=arrays if with_posterior else None,
        )

    @cached_property
    def model(self) -> ClickModel:
        if self.name == CascadeModel.name:
            return CascadeModel(self.ads, self.shared)
        return PositionModel(self.ads, self.shared, self.known)

    def fit(self) -> Fit[ClickModel]:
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
        )


class ClickFit(Result):
    """The table has each ad's `ctr`, `abandonment`, their standard errors and `log_quality`."""

    name: Literal["position", "cascade"]
    position_effects: list[float]
    """All 1 for the cascade."""
    position_effects_se: list[float] | None = None
    decay_se: list[float] | None = None
    """Of the log of each position effect over the one before it."""
    fits: dict[Part, StoredFit] = {}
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
    def fitted(self) -> bool:
        return bool(self.fits)

    def users(self, batch: Batch, slots: int, model: ClickModel | None = None) -> Users:
        """Under `model`, or else the one that was chosen."""
        if not self.fitted:
            effects = (
                None if self.name == "cascade" else extended(np.array(self.position_effects), slots)
            )
            users = Users(batch.floats("quality", 1.0), np.ones(len(batch.rows)), effects)
        else:
            users = (model or self.fits["all"].model).users(batch.ad, self.variation(batch), slots)
        if self.known_continuation and users.position_effects is None:
            return replace(users, continuation=batch.floats("continuation"))
        return users

    def cascade_users(self, batch: Batch, believed: Users) -> Users | None:
        """What a ranker that needs continuations is told, if there are any to be had."""
        if believed.position_effects is None:
            return believed
        if self.known_continuation:
            return Users(believed.ctr, batch.floats("continuation"), None)
        return self.users(batch, 1, self.fits["cascade"].model) if "cascade" in self.fits else None

    @property
    def given_slots(self) -> int:
        """How many position effects are given, and not fitted."""
        if not self.fitted:
            return len(self.position_effects)
        known = self.fits["all"].known
        return 0 if known is None else len(known)

    @property
    def are_chances(self) -> bool:
        """Otherwise clicks are only in proportion to the real ones."""
        return not self.table["ctr"].has_nulls()

    @property
    def has_continuation(self) -> bool:
        return self.name == "cascade" or self.known_continuation or "cascade" in self.fits

    def examination_error(self) -> ExaminationError:
        """The standard errors of how attention falls down a page, which are 0 where it is given."""
        by_ad = self.table["continuation_se"].fill_null(0.0).to_numpy()
        by_slot = np.array(self.decay_se or [0.0])
        return ExaminationError(by_ad * (not self.known_continuation), by_slot)

    def variation(self, batch: Batch) -> Floats:
        """How far each row's log quality is from its ad's mean."""
        usual: Floats = self.table["log_quality"].to_numpy()[batch.ad]
        return np.log(batch.floats("quality", 1.0)) - usual

    def figures(self) -> Figures:
        return {
            "model": self.name,
            "fitted": str(self.fitted).lower(),
            **(vars(self.test) if self.test else {}),
        }
