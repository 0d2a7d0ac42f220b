"""Find whether ads are clicked more when fewer share their page.

Keywords with few ads often have more clicks for other reasons. So only the changes in the number of
an ad's own neighbours, from page to page, count as evidence.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimators.clicks.fit import Fit, first_step, fit
from estimators.clicks.model import ClickModel, Crowding, Pages, crowding_terms
from estimators.clicks.prior import Ads
from estimators.shards import Shards
from replay.arrays import Floats, Ints

_CLEAR = 3.0  # Standard errors. Fitting crowding widens intervals, so weak signs of it are ignored.
_TERMS = 2
_LEAST_INFORMATION = 25.0  # With less, a term's standard error is over 0.2 in the log odds.
_NUDGE = 0.1


@dataclass(frozen=True)
class CrowdingEstimate:
    gain: float
    """The share more clicks that an ad gets on a page that is one ad short of full."""
    gain_se: float
    is_clear: bool
    """Whether the model has it. If not, the replay takes it to be none."""


def with_any_crowding(
    plain: Fit[ClickModel], pages: Shards[Pages], ads: Ads
) -> tuple[Fit[ClickModel], CrowdingEstimate | None]:
    """Add each term of crowding that the log clearly shows. The estimate is None if it cannot."""
    usual, full, information = _variation(plain.model, pages)
    if information[0] < _LEAST_INFORMATION:
        return plain, None
    best = plain
    for terms in range(1, 1 + int(np.sum(information >= _LEAST_INFORMATION))):
        start = best.model.with_crowding(Crowding(full, usual[:, :terms]))
        slope, error = first_step(start, pages, ads, best.prior)
        if abs(slope) < _CLEAR * error:
            break
        best = fit(start, pages, ads, best.prior)
    if not (crowding := best.model.crowding):
        missed = 1 - float(np.mean(plain.model.usual_ctr()))
        return plain, CrowdingEstimate(slope * missed, error * missed, is_clear=False)
    response = _response(best.model, pages, int(full.max()))
    model = replace(best.model, crowding=crowding._replace(response=response))
    first, share = len(model.shared) - crowding.terms, response[0, max(full[0] - 2, 0)]
    gain = float(np.expm1(share * model.shared[first]))
    gain_se = float((1 + gain) * share * np.sqrt(best.shared_covariance()[first, first]))
    return replace(best, model=model), CrowdingEstimate(gain, gain_se, is_clear=True)


def _variation(model: ClickModel, pages: Shards[Pages]) -> tuple[Floats, Ints, Floats]:
    """Return each ad's mean terms, each placement's fullest page, and each term's information."""
    count, placements = len(model.ads), 1 + len(model.others)

    def fullest(shard: Pages) -> Ints:
        by_placement = np.ones(placements, np.int64)
        np.maximum.at(by_placement, shard.placement, shard.shown)
        return by_placement

    full = np.max(list(pages.map(fullest)), axis=0)

    def sums(shard: Pages) -> Floats:
        missing = shard.by_row(full[shard.placement] - shard.shown)
        short = np.flatnonzero(missing)
        terms, ad = crowding_terms(missing[short], _TERMS).T, shard.ad[short]
        moments = [np.bincount(ad, each, count) for each in (*terms, *terms**2)]
        return np.array([np.bincount(shard.ad, minlength=count), *moments])

    views, *moments = sum(pages.map(sums), np.zeros((1 + 2 * _TERMS, count)))
    total, squares = np.split(np.array(moments), 2)
    usual = np.where(views > 0, total / views.clip(1), total.sum(1, keepdims=True) / views.sum())
    return usual.T, full, (squares - total * usual) @ model.usual_ctr()


def _response(model: ClickModel, pages: Shards[Pages], slots: int) -> Floats:
    """By placement and number of ads, how a page's log clicks rise with every ad's log odds.

    That is under 1, as a chance rises less than its odds, and in a cascade a click may end a visit.
    """
    placements, nudged = 1 + len(model.others), model.ads.copy()
    nudged[:, 0] += _NUDGE

    def clicks(shard: Pages) -> Floats:
        first_rows = shard.by_row(shard.offsets[:-1])
        cell = shard.by_row(shard.placement) * slots + np.arange(len(shard.ad)) - first_rows
        chances = (each.predict(shard)[1] for each in (model, replace(model, ads=nudged)))
        weight = shard.by_row(shard.weight)
        return np.array([np.bincount(cell, weight * each, placements * slots) for each in chances])

    by_slot = np.sum(list(pages.map(clicks)), axis=0).reshape(2, placements, slots)
    before, after = by_slot.cumsum(2) + 1e-300
    return np.asarray(np.log(after / before) / _NUDGE)
