"""What every click model reads, and what it must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from replay.arrays import Bools, Floats, Ints
from replay.jit import kernel
from replay.users import Users

Scalar = TypeVar("Scalar", bound=np.generic)

UNIT = 2.0**-30
"""The likelihood is summed in whole multiples of this.

Integer sums do not depend on their order, so the optimiser takes the very same path however the
log is cut into shards. With float sums, rounding would move its stopping point by far more than
1e-9.
"""

MOST_LOGIT = 27.0
"""Chances stay 1e-12 or so from 0 and 1, so that every page has a likelihood."""

LEVEL_SD = 1.5
"""The prior's spread in the log of how much more a placement is clicked than the busiest."""

# Clicks are expected to follow quality between an ad's keywords, and not the bid.
_CONTRAST_MEAN, _CONTRAST_SD = np.array([1.0, 0.0, 0.0]), np.array([1.0, 0.3, 0.3])
_CROWDING_SD = np.array([0.5, 0.2])


class Pages(NamedTuple):
    """Shown ads, top first. Page `a` holds rows `offsets[a]:offsets[a + 1]`."""

    offsets: Ints
    ad: Ints
    slot: Ints
    """0 is the top."""
    variation: Floats
    """The row's log quality less its ad's mean log quality, each through `features.log_odds`."""
    clicked: Bools
    weight: Floats
    """How many pages of evidence each counts as: 1, unless the log is a weighted sample."""
    random_sign: Bools
    """True for a random half of the pages, chosen without regard to the order of the log."""
    placement: Ints
    """Each page's placement. 0 is the busiest."""
    contrasts: Floats
    """Shape (row, contrast): any of `Pooling.contrasts`, and then each signal's variation."""
    shown: Ints
    """How many ads each page shows, counting any whose rows are left out."""

    def take(self, chosen: Ints) -> "Pages":
        """Return the pages numbered in `chosen`, in that order."""
        sizes = np.diff(self.offsets)[chosen]
        offsets = np.append(0, np.cumsum(sizes))
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[chosen] - offsets[:-1], sizes)
        return Pages(
            offsets,
            self.ad[rows],
            self.slot[rows],
            self.variation[rows],
            self.clicked[rows],
            self.weight[chosen],
            self.random_sign[chosen],
            self.placement[chosen],
            self.contrasts[rows],
            self.shown[chosen],
        )

    def on(self, placement: int) -> "Pages":
        """Return the pages of one placement."""
        here = self.placement == placement
        return self if here.all() else self.take(np.flatnonzero(here))

    def by_row(self, of_pages: NDArray[Scalar]) -> NDArray[Scalar]:
        """Repeat each page's entry for each of its rows."""
        return np.repeat(of_pages, np.diff(self.offsets))

    def sign_flipped(self) -> "Pages":
        """Return the same pages, with each weight multiplied by the page's random sign."""
        return self._replace(weight=np.where(self.random_sign, self.weight, -self.weight))


class Blocks(NamedTuple):
    """Ads whose logits are estimated together, as they share pages.

    The information between two ads of a block is kept in one flat array, with the row of the first
    ad's first logit starting at `start`, and the second ad's columns at `column`. Only the lower
    triangle of a block is filled.
    """

    block: Ints
    start: Ints
    column: Ints
    width: Ints
    size: int


class Gradient(NamedTuple):
    """The log-likelihood of some pages and its gradient in `ads` and `shared`, in `UNIT`s."""

    log_likelihood: Ints
    ads: Ints
    shared: Ints


class Information(NamedTuple):
    """Fisher information in `UNIT`s: among ads, between ads and `shared`, and in `shared`."""

    blocks: Ints
    cross: Ints
    """Shape (ads, logits, shared)."""
    shared: Ints


class AdEstimates(NamedTuple):
    """A model's (ad) estimates other than the click chance. None where it has no such estimate."""

    abandonment: Floats | None = None
    """The chance that a user who sees the ad leaves without a click."""
    abandonment_se: Floats | None = None
    continuation_se: Floats | None = None
    """The standard error of the log of the chance that a user reads on."""


class SlotEstimates(NamedTuple):
    """What a model reports of each slot. Effects that were not fitted have no standard errors."""

    position_effects: list[float]
    position_effects_se: list[float] | None = None
    decay_se: list[float] | None = None
    """The standard error of the log of each effect over the one before it."""


@dataclass(frozen=True)
class PlacementShape:
    """What is known, before the fit, of a placement other than the busiest."""

    slots: int
    known: tuple[float, ...] | None = None
    """Position effects that are given."""
    level_known: bool = False
    """Whether the `known` effects are used as given. If not, one factor on them all is fitted."""


class Crowding(NamedTuple):
    """How the number of ads on a page moves each one's log odds of a click, by `crowding_terms`."""

    full: Ints
    """The most ads that each placement's pages show."""
    usual: Floats
    """(ad × term) Each ad's mean terms, at which its own logits hold."""
    response: Floats = np.ones((0, 0))
    """(placement × number of ads) How a page's log clicks rise with its ads' log odds."""

    @property
    def terms(self) -> int:
        return int(self.usual.shape[1])


def crowding_terms(missing: Ints, terms: int) -> Floats:
    """A line in the number of ads that a page lacks, and then a bend past the first of them."""
    bend = missing * (missing - 1) / 2 * (missing > 0)
    return np.column_stack([missing.astype(np.float64), bend][:terms])


@dataclass(frozen=True)
class ClickModel(ABC):
    """A click model's parameters. `fit.fit` estimates them, and `registry` lists the models.

    `ads` has a row of logits for each ad, starting with its click chance when seen at its usual
    quality. `shared` starts with the slope of that logit in the auction's `variation`, and ends
    with its slopes in any contrasts, of which the last are the terms of any `crowding`.
    """

    name: ClassVar[str]
    """The value of `clicks.model` in the config that selects it."""
    ads_interact: ClassVar[bool]
    """Whether one ad's clicks say anything of another ad's logits."""
    has_position_effects: ClassVar[bool]
    """Whether attention depends on the slot, so that the config may give the effects."""
    has_continuation: ClassVar[bool]
    """Whether each ad has its own chance that users read on past it."""
    handicap: ClassVar[float] = 0.0
    """A penalty on the model's total held-out log-likelihood when the models are compared."""

    ads: Floats
    shared: Floats
    known: Floats | None = None
    """The busiest placement's position effects, if they are given and so are not fitted."""
    others: tuple[PlacementShape, ...] = ()
    """The placements after the busiest."""
    contrasts: int = 0
    """How many columns `Pages.contrasts` has, once `described` has added those of crowding."""
    crowding: Crowding | None = None
    signals: int = 0
    """How many of the contrasts are of signals. They come after those of quality and the bid."""

    @classmethod
    @abstractmethod
    def start(
        cls,
        ads: int,
        slots: int,
        known: Floats | None = None,
        others: tuple[PlacementShape, ...] = (),
    ) -> Self:
        """Return the parameters from which a fit begins."""

    def with_contrasts(self) -> Self:
        """Add the slopes that a fit to pooled ads needs."""
        shared = np.append(self.shared, _CONTRAST_MEAN)
        return replace(self, shared=shared, contrasts=len(_CONTRAST_MEAN))

    def with_signals(self, count: int) -> Self:
        shared = np.append(self.shared, np.zeros(count))
        return replace(self, shared=shared, contrasts=self.contrasts + count, signals=count)

    def with_crowding(self, crowding: Crowding) -> Self:
        """Add a slope for each new term of the crowding."""
        more = crowding.terms - (self.contrasts - self.row_contrasts)
        shared = np.append(self.shared, np.zeros(more))
        return replace(self, shared=shared, contrasts=self.contrasts + more, crowding=crowding)

    @property
    def row_contrasts(self) -> int:
        return self.contrasts - (self.crowding.terms if self.crowding else 0)

    def described(self, pages: Pages) -> Pages:
        """Add to the pages' contrasts how far their crowding is from each ad's usual one."""
        if not (crowding := self.crowding):
            return pages
        missing = pages.by_row(crowding.full[pages.placement] - pages.shown)
        terms = crowding_terms(missing, crowding.terms) - crowding.usual[pages.ad]
        return pages._replace(contrasts=np.hstack([pages.contrasts, terms]))

    def on_full_page(self, ad: Ints, contrasts: Floats | None) -> Floats | None:
        """Add the same to the contrasts of candidates, for a page that lacks no ad."""
        if not self.crowding:
            return contrasts
        pooled = np.zeros((len(ad), self.row_contrasts)) if contrasts is None else contrasts
        return np.hstack([pooled, -self.crowding.usual[ad]])

    def page_factors(self, slots: int, placement: int) -> Floats | None:
        """The factor on a page's clicks, over a full page's, if it shows from 1 to `slots` ads."""
        if not (crowding := self.crowding):
            return None
        terms = crowding_terms(crowding.full[placement] - 1 - np.arange(slots), crowding.terms)
        response = crowding.response[placement].take(np.arange(slots), mode="clip")
        return np.asarray(np.exp(response * (terms @ self.shared[-crowding.terms :])))

    @property
    def first_contrast(self) -> int:
        """Where in `shared` the slopes in the contrasts begin."""
        return len(self.shared) - self.contrasts

    def ctr(
        self,
        ad: Ints,
        variation: Floats,
        contrasts: Floats | None = None,
        shift: Floats | float = 0.0,
    ) -> Floats:
        """The chance of a click once the ad is seen, with `shift` added to its logit."""
        if self.contrasts and contrasts is not None:
            # Not a matrix product, whose rounding may depend on where a row stands.
            for column, slope in zip(contrasts.T, self.shared[self.first_contrast :], strict=True):
                shift = shift + slope * column
        shifts = np.broadcast_to(shift, len(ad)).copy() if np.any(shift) else np.empty(0)
        return _ctr(np.ascontiguousarray(self.ads[:, 0]), self.shared[0], ad, variation, shifts)

    def usual_ctr(self) -> Floats:
        """Each ad's chance of a click once seen, at its usual quality on the busiest placement."""
        return self.ctr(np.arange(len(self.ads)), np.zeros(len(self.ads)))

    def log_likelihood(self, pages: Pages) -> float:
        return float(self.gradient(pages).log_likelihood[0] * UNIT)

    def shared_prior(self) -> tuple[Floats, Floats]:
        """The mean and precision of a weak prior that keeps `shared` finite."""
        mean, precision = self.placement_prior()
        pooled, terms = self.row_contrasts - self.signals, self.contrasts - self.row_contrasts
        spreads = np.concatenate(
            [_CONTRAST_SD[:pooled], np.ones(self.signals), _CROWDING_SD[:terms]]
        )
        of_contrasts = np.diag(spreads**-2.0)
        return (
            np.concatenate([[1.0], mean, _CONTRAST_MEAN[:pooled], np.zeros(self.signals + terms)]),
            block_diag(np.ones((1, 1)), precision, of_contrasts),
        )

    def skew(self) -> Floats:
        """How far each (ad × logit) chance's posterior mean lies above its mode.

        That is in logits, for each unit of posterior variance. It is 0 where the clicks are a
        logistic regression on the logit, as the fit then matches their total.
        """
        return np.zeros(self.ads.shape)

    def at_mean_chances(self, variance: Floats) -> Self:
        """Move the skewed logits, which have this posterior variance, to their mean chances."""
        return self

    def ad_estimates(self, standard_errors: Callable[[Floats], Floats]) -> AdEstimates:
        """Report on each ad. `standard_errors` takes the (ad × logit) gradient of an estimate."""
        return AdEstimates()

    @abstractmethod
    def placement_prior(self) -> tuple[Floats, Floats]:
        """The part of `shared_prior` that lies between the slope and the contrasts."""

    @abstractmethod
    def slot_estimates(self, covariance: Floats, slots: int, placement: int = 0) -> SlotEstimates:
        """Report on each slot of a placement, given the posterior covariance of `shared`."""

    @abstractmethod
    def users(
        self,
        ad: Ints,
        variation: Floats,
        slots: int,
        placement: int = 0,
        contrasts: Floats | None = None,
    ) -> Users:
        """The model as the replay needs it, for these candidates of one placement."""

    @abstractmethod
    def gradient(self, pages: Pages) -> Gradient:
        """Return the log-likelihood of the pages, and its gradient."""

    @abstractmethod
    def information(self, pages: Pages, blocks: Blocks) -> Information:
        """Return the Fisher information of the pages, laid out by `blocks`."""

    @abstractmethod
    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        """Each row's click chance given the clicks above it, and its chance regardless of them."""

    @abstractmethod
    def sample(self, pages: Pages, rng: np.random.Generator) -> Pages:
        """The same pages, with clicks drawn from the model."""


@kernel
def _ctr(logits: Floats, slope: float, ad: Ints, variation: Floats, shifts: Floats) -> Floats:
    chance = np.empty(len(ad))
    for row in range(len(ad)):
        chance[row] = logits[ad[row]] + slope * variation[row]
    for row in range(len(shifts)):
        chance[row] += shifts[row]
    for row in range(len(ad)):
        # exp(x) as exp(x / 64) ** 64 by its series: good to 1e-13, and unlike np.exp it vectorises.
        x, odds = min(max(chance[row], -MOST_LOGIT), MOST_LOGIT) / 64, 1.0
        for power in range(13, 0, -1):
            odds = 1 + odds * x * (1 / power)
        for _ in range(6):
            odds *= odds
        chance[row] = odds / (1 + odds)
    return chance
