"""What every click model reads, and what it must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit

from replay.arrays import Bools, Floats, Ints
from replay.users import Users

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

    def where(self, keep: Bools) -> "Pages":
        sizes = np.diff(self.offsets)
        rows = np.repeat(keep, sizes)
        by_row = (column[rows] for column in (self.ad, self.slot, self.variation, self.clicked))
        return Pages(np.append(0, np.cumsum(sizes[keep])), *by_row, self.weight[keep])  # type: ignore[arg-type, call-arg]


class Blocks(NamedTuple):
    """Ads whose logits are estimated together, as they share pages.

    The information between two ads of a block is kept in one flat array, with the row of the first
    ad's first logit starting at `start`, and the second ad's columns at `column`.
    """

    block: Ints
    start: Ints
    column: Ints
    width: Ints
    size: int


class Gradient(NamedTuple):
    """Of the log-likelihood of some pages, in `UNIT`s."""

    log_likelihood: Ints
    ads: Ints
    shared: Ints


class Information(NamedTuple):
    """Fisher's, in `UNIT`s."""

    blocks: Ints
    cross: Ints
    """Shape (ads, logits, shared)."""
    shared: Ints


@dataclass(frozen=True)
class ClickModel(ABC):
    """A click model's parameters. `fit.fit` estimates them.

    `ads` has a row of logits for each ad, starting with its click chance when seen at its usual
    quality. `shared` starts with the slope of that logit in the auction's `variation`.
    """

    name: ClassVar[str]
    ads_interact: ClassVar[bool]
    """Whether one ad's clicks say anything of another ad's logits."""
    ads: Floats
    shared: Floats

    def ctr(self, ad: Ints, variation: Floats) -> Floats:
        """The chance of a click once the ad is seen."""
        return np.asarray(expit(self.ads[:, 0][ad] + self.shared[0] * variation))

    def log_likelihood(self, pages: Pages) -> float:
        return float(self.gradient(pages).log_likelihood[0] * UNIT)

    def shared_prior(self) -> tuple[Floats, Floats]:
        """The mean and precision of a weak prior that keeps `shared` finite."""
        return np.ones(1), np.ones((1, 1))

    @abstractmethod
    def users(self, ad: Ints, variation: Floats, slots: int) -> Users:
        """The model as the replay needs it, for these candidates."""

    @abstractmethod
    def gradient(self, pages: Pages) -> Gradient: ...

    @abstractmethod
    def information(self, pages: Pages, blocks: Blocks) -> Information: ...

    @abstractmethod
    def predict(self, pages: Pages) -> tuple[Floats, Floats]:
        """Each row's click chance given the clicks above it, and its chance regardless of them."""

    @abstractmethod
    def sample(self, pages: Pages, rng: np.random.Generator) -> Pages:
        """The same pages, with clicks drawn from the model."""
