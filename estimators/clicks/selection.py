"""Choose among the click models, by how well each predicts pages that it was not fitted to."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.clicks.fit import Fit, fit
from estimators.clicks.model import ClickModel, Pages, PlacementShape
from estimators.clicks.prior import Ads
from estimators.clicks.registry import MODELS, ModelChoice
from estimators.clicks.scoring import Calibration, Score, calibration, position_only, score
from estimators.movement import MOVING_ENOUGH, MOVING_VARIANCE
from estimators.shards import Shards
from replay.arrays import Floats


@dataclass(frozen=True)
class Trial:
    """Models fitted to part of the log, and how they did on the pages held out."""

    best: Fit[ClickModel]
    with_continuation: Fit[ClickModel] | None
    """A fit for rankers that need each ad's continuation, if such a model was tried."""
    scores: dict[str, Score]
    calibration: Calibration | None
    """The calibration of `best` on the held-out pages."""


@dataclass(frozen=True)
class Layout:
    """What the placing of ads on one placement's pages lets a click model learn."""

    identifies_positions: bool
    """Whether ads change position enough to tell an ad's effect from its slot's."""
    pages_with_gaps: int

    @classmethod
    def of(cls, pages: Shards[Pages], ads: int) -> Self:
        def moments(shard: Pages) -> Floats:
            return np.array([np.bincount(shard.ad, shard.slot**power, ads) for power in range(3)])

        def gaps(shard: Pages) -> int:
            return int(np.sum(shard.slot[shard.offsets[1:] - 1] >= np.diff(shard.offsets)))

        views, slots, squares = sum(pages.map(moments), np.zeros((3, ads)))
        moving = views[views * squares - slots**2 > MOVING_VARIANCE * views**2].sum()
        identified = not slots.any() or moving >= MOVING_ENOUGH * views.sum()
        return cls(bool(identified), sum(pages.map(gaps)))


def starting_models(
    wanted: ModelChoice,
    ads: int,
    slots: int,
    effects: Floats | None = None,
    others: tuple[PlacementShape, ...] = (),
) -> list[ClickModel]:
    """Return the models to try, each at the point where its fit begins.

    Given position effects rule out the models that have none. With one slot all models are alike.
    """
    if wanted != "auto":
        return [MODELS[wanted].start(ads, slots, effects, others)]
    are_given = effects is not None or any(other.known for other in others)
    kinds = [kind for kind in MODELS.values() if kind.has_position_effects or not are_given]
    deepest = max([slots, *(other.slots for other in others)])
    return [
        kind.start(ads, slots, effects, others) for kind in kinds[: 1 if deepest == 1 else None]
    ]


def try_models(
    starts: list[ClickModel],
    train: Shards[Pages],
    held_out: Shards[Pages] | None,
    ads: Ads,
    slots: int,
) -> Trial:
    """Fit each model to `train`, and choose the likeliest on `held_out`, or else the first."""
    fits = {start.name: fit(start, train, ads) for start in starts}
    with_continuation = next((each for each in fits.values() if each.model.has_continuation), None)
    if held_out is None:
        return Trial(fits[starts[0].name], with_continuation, {}, None)
    scores = {name: score(each.model, held_out, slots) for name, each in fits.items()}
    baseline = position_only(train, len(ads.keyword), slots, 1 + len(starts[0].others))
    scores["position only"] = score(baseline, held_out, slots)

    def merit(name: str) -> float:
        return scores[name].log_likelihood * scores[name].impressions - fits[name].model.handicap

    best = fits[max(fits, key=merit)]
    return Trial(best, with_continuation, scores, calibration(best.model, held_out, slots))
