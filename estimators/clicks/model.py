"""What every click model reads, and what it must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Users

UNIT = 2.0**-30
"""The likelihood is summed in whole multiples of this.

Integer sums do not depend on their order, so the optimiser takes the very same path however the
log is cut into shards. With float sums, rounding would move its stopping point by far more than
1e-9.
"""


class Pages(NamedTuple):
    """Shown ads, top first. Page `a` holds rows `offsets[a]:offsets[a + 1]`."""

    offsets: Ints
    ad: Ints
    slot: Ints
    """0 is the top."""
    variation: Floats
    """The row's log quality less its ad's mean log quality."""
    clicked: Bools
    weight: Floats
    """The sampling weight of each page, scaled to a mean of about 1 over the log."""


class Derivatives(NamedTuple):
    """The log-likelihood of some pages, with its gradient and expected information, in `UNIT`s."""

    log_likelihood: Ints
    ads: Ints
    """Shape (ads, parameters of an ad, 2): the gradient, then the information."""
    shared: Ints
    """Shape (shared parameters, 2), likewise."""


@dataclass(frozen=True)
class ClickModel(ABC):
    """A click model's parameters.

    `ads` has a row of logits for each ad, starting with its click chance when seen at its usual
    quality. `shared` starts with the slope of that logit in the auction's `variation`.
    """

    name: ClassVar[str]
    ads: Floats
    shared: Floats

    def ctr(self, ad: Ints, variation: Floats) -> Floats:
        """The chance of a click once the ad is seen."""
        return np.asarray(expit(self.ads[ad, 0] + self.shared[0] * variation))

    def abandonment(self) -> Floats | None:
        """Each ad's chance that a user who sees it leaves without a click, if the model has one."""
        return None

    def shared_prior(self) -> tuple[float, Floats]:
        """A weak penalty that keeps `shared` finite where the log is silent, and its gradient."""
        gradient = np.zeros(len(self.shared))
        gradient[0] = self.shared[0] - 1
        return gradient[0] ** 2 / 2, gradient

    @abstractmethod
    def position_effects(self, slots: int) -> Floats:
        """The factor that each slot puts on the click chance, whatever is above it."""

    @abstractmethod
    def users(self, ad: Ints, variation: Floats, slots: int) -> Users:
        """The model as the replay needs it, for these candidates."""

    @abstractmethod
    def derivatives(self, pages: Pages) -> Derivatives:
        """The sums that the fit needs from one shard."""

    @abstractmethod
    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        """Each row's click chance given the clicks above it, and its chance regardless of them."""
