"""The empirical Bayes prior on each ad's logits, from its quality, bid, keyword and features."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import lsqr

from estimators.clicks.families import Families, Inherited
from replay.arrays import Bools, Floats, Ints

USUAL_SD = 0.5
_INFORMATIVE = 0.5  # With less information, an ad's clicks are more noise than signal.
_FOLDS = 5
_PENALTIES = (3.0, 30.0, 300.0)
_GROUP_PENALTIES = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
_FEWEST_ADS = 30


@dataclass(frozen=True)
class Ads:
    """What is known of each ad apart from its clicks."""

    log_quality: Floats
    """As `features.log_odds` gives it."""
    keyword: Ints
    features: sparse.csr_array | None = None
    """Indicators and standardised numbers."""
    position: Floats | None = None
    """Where a log has no quality, the ad's usual position, which stands in for it."""
    log_bid: Floats | None = None
    """The ad's log bid, since ads that bid more may be clicked more than their quality says.

    Leaving it out would bias every policy that gives the bid more weight.
    """
    families: Families | None = None
    """Where ads are pooled, which of them have one `ad_id`."""
    bends: bool = False
    """Whether the line in quality may bend, as a noisy quality says least of the best ads."""
    signals: Floats | None = None
    """(ad × signal) The ad's mean of each further column that rules rank by."""

    @cached_property
    def basis(self) -> Floats:
        """The columns that the prior's mean is linear in."""
        standing = self.log_quality if self.position is None else -np.log(self.position)
        bid = np.zeros(len(standing)) if self.log_bid is None else self.log_bid
        line = standing - standing.mean()
        columns = [np.ones(len(bid)), line, bid - bid.mean()]
        bend = np.hypot(line, 1)  # It is straight in both tails.
        columns += [bend - bend.mean()] * self.bends
        return np.column_stack([*columns, *(x - x.mean() for x in self._signal_columns)])

    @property
    def coefficient_sd(self) -> Floats:
        """A weak prior on `basis`'s coefficients, in case, say, nobody reads on after a click."""
        return np.array([5.0, 1.0, 0.3, *[0.5] * self.bends, *[1.0] * len(self._signal_columns)])

    @property
    def _signal_columns(self) -> list[Floats]:
        return [] if self.signals is None else list(self.signals.T)

    def groups(self) -> list[Ints]:
        """The groupings whose ads may share a click offset: any usual position, and keyword."""
        places = [] if self.position is None else [self.position.round().astype(np.int64)]
        return [*places, self.keyword]


@dataclass(frozen=True)
class Prior:
    """An ad's logits are normal, with means that follow its log quality and log bid."""

    coefficients: Floats
    """Shape (column of `Ads.basis`, logit)."""
    offset: Floats
    """What each ad's keyword and features add to the logit of a click.

    The other logits have none. Any ad on a page can explain why users left it, so ads that share a
    label would each be given the whole of their common effect.
    """
    sd: Floats
    """The standard deviation of each logit."""
    inherited: Inherited | None = None
    """Where ads are pooled, what the rest of each one's family says of it."""

    @classmethod
    def usual(cls, logits: Floats, ads: Ads) -> Self:
        """Return a prior that is centred on the mean of these (ad × logit) values."""
        count, each = logits.shape
        coefficients = np.array([logits.mean(0), *np.zeros((ads.basis.shape[1] - 1, each))])
        return cls(coefficients, np.zeros(count), np.full(each, USUAL_SD))

    def mean(self, ads: Ads) -> Floats:
        mean = ads.basis @ self.coefficients
        mean[:, 0] += self.offset
        return mean + self.inherited.offset if self.inherited else mean

    def precision(self) -> Floats:
        """The (ad × logit) inverse variances of the prior."""
        if self.inherited:
            return 1 / self.inherited.variance
        return np.tile(self.sd**-2.0, (len(self.offset), 1))

    def offsets(self) -> Floats:
        """How far each (ad × logit) prior mean is from the regression on `Ads.basis`."""
        offsets = np.zeros((len(self.offset), len(self.sd)))
        offsets[:, 0] = self.offset
        return offsets + self.inherited.offset if self.inherited else offsets

    def is_near(self, other: "Prior") -> bool:
        """Tell whether the two priors would shrink estimates by about as much."""
        moved = np.sqrt(np.mean((self.offsets() - other.offsets())[:, 0] ** 2)) / self.sd[0]
        return bool(moved < 0.25 and np.allclose(self.sd, other.sd, rtol=0.1, atol=0.01))


@dataclass(frozen=True)
class RawLogits:
    """Unshrunk estimates of one logit, for the ads whose pages carry information on it."""

    ad: Ints
    estimate: Floats
    """How far the logit is from what has been explained so far."""
    information: Floats
    null_error: Floats
    """A draw from the sampling error of `estimate`, correlated among ads that share pages."""

    def less(self, offset: Floats) -> Self:
        return replace(self, estimate=self.estimate - offset[self.ad])

    def informative(self, views: Ints) -> Bools:
        """Mark the estimates of ads that are shown often enough to inform the prior's spread.

        A click or two looks the same under any spread, so seldom shown ads would add only the
        model's errors. They are chosen by views and not by clicks, so as not to select on the
        outcome.
        """
        shown = views[self.ad]
        return np.asarray(shown * self.information.sum() >= _INFORMATIVE * shown.sum())

    def best_sd(self, views: Ints) -> float:
        """The prior's standard deviation, by empirical Bayes."""
        informative = self.informative(views)
        noise, squares = 1 / self.information[informative], self.estimate[informative] ** 2

        def loss(log_sd: float) -> float:
            variance = noise + np.exp(2 * log_sd)
            misfit = np.sum(np.log(variance) + squares / variance)
            return float(misfit + (log_sd - np.log(USUAL_SD)) ** 2)

        optimum = minimize_scalar(
            loss, bounds=(-3.0, 1.0), method="bounded", options={"xatol": 0.01}
        )
        return float(np.exp(optimum.x))

    def by_group(self, group: Ints, sd: float) -> Floats:
        """Each ad's offset, as the shrunk mean of the other ads of its group."""
        weight, own = self._weights(sd), group[self.ad]

        def of_others(amounts: Floats) -> Floats:
            sums = np.bincount(own, weight * amounts, group.max() + 1).astype(np.float64)[group]
            sums[self.ad] -= weight * amounts
            return sums

        total, count = of_others(self.estimate), of_others(np.ones(len(own)))
        # A group's ads would agree through shared noise alone, so that is taken off the gain.
        agreement = (
            total[self.ad] * self.estimate - of_others(self.null_error)[self.ad] * self.null_error
        )
        squares, others = total[self.ad] ** 2, count[self.ad]

        def gains(penalty: float) -> Floats:
            shrunk = 1 / (others + penalty)
            return weight * shrunk * (2 * agreement - shrunk * squares)

        penalty = max(_GROUP_PENALTIES, key=lambda penalty: gains(penalty).sum())
        return total / (count + penalty) * _is_clear(gains(penalty))

    def by_features(
        self, features: sparse.csr_array, sd: float, family: Ints | None = None
    ) -> Floats:
        """Predict each ad's offset from its features, by ridge regression.

        The regression is fitted to other ads, or the ad's own clicks would count twice. For the
        same reason the ads of one `family` are left out together.
        """
        nothing = np.zeros(features.shape[0])
        if len(self.ad) < _FEWEST_ADS:
            return nothing
        known, target, weight = features[self.ad], self.estimate, self._weights(sd)
        kin = np.unique(self.ad if family is None else family[self.ad], return_inverse=True)[1]
        if kin.max() < _FOLDS:
            return nothing
        fold = np.random.default_rng(0).permutation(kin.max() + 1)[kin] % _FOLDS

        def fitted(penalty: float, used: Bools) -> Floats:
            root = np.sqrt(weight[used])
            rows = sparse.diags_array(root) @ known[used]
            return np.asarray(lsqr(rows, root * target[used], np.sqrt(penalty), 1e-5, 1e-5)[0])

        def gains(guess: Floats) -> Floats:
            return weight * guess * (2 * target - guess)

        trial = fold < 2
        trials = {penalty: gains(known @ fitted(penalty, ~trial))[trial] for penalty in _PENALTIES}
        penalty = max(trials, key=lambda penalty: trials[penalty].sum())
        if trials[penalty].sum() <= 0:
            return nothing
        effects = np.column_stack([fitted(penalty, fold != number) for number in range(_FOLDS)])
        guesses = features @ effects
        offset: Floats = guesses.mean(axis=1)
        offset[self.ad] = guesses[self.ad, fold]
        if family is not None:
            of_family = np.full(family.max() + 1, -1)
            of_family[family[self.ad]] = fold
            related = np.flatnonzero(of_family[family] >= 0)
            offset[related] = guesses[related, of_family[family[related]]]
        return offset * _is_clear(gains(offset[self.ad]))

    def _weights(self, sd: float) -> Floats:
        return 1 / (1 / self.information + sd**2)


def _is_clear(gains: Floats) -> bool:
    """Whether predictions beat none at all by more than a standard error."""
    return bool(len(gains) >= _FEWEST_ADS and gains.sum() > np.sqrt(len(gains)) * gains.std())
