"""What to expect of an ad before it is shown."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

from replay.arrays import Floats, Ints

USUAL_SPREAD = 0.5
_FOLDS = 5
_PENALTIES = (3.0, 30.0, 300.0)
_FEWEST_ADS = 30


@dataclass(frozen=True)
class Ads:
    """What is known of each ad apart from its clicks."""

    log_quality: Floats
    keyword: Ints
    features: sparse.csr_array | None = None
    """Indicators and standardised numbers."""
    rank: Floats | None = None
    """Where a log has no quality, how high the ad is usually put, which stands in for it."""

    def line(self, *, with_rank: bool) -> Floats:
        """The columns that the prior's mean is linear in."""
        standing = self.rank if with_rank and self.rank is not None else self.log_quality
        return np.column_stack([np.ones(len(standing)), standing - standing.mean()])


@dataclass(frozen=True)
class Evidence:
    """What the log alone says of one logit of each ad: that it is `pull / information` off the
    line.
    """

    information: Floats
    pull: Floats

    def best_spread(self, offset: Floats) -> float:
        """The prior's standard deviation, by empirical Bayes."""
        seen = self.information > 0
        information, pull = self.information[seen], (self.pull - self.information * offset)[seen]

        def loss(log_spread: float) -> float:
            variance = np.exp(2 * log_spread)
            gain = 1 + variance * information
            misfit = np.sum(np.log(gain) - variance * pull**2 / gain)
            return float(misfit + (log_spread - np.log(USUAL_SPREAD)) ** 2)

        found = minimize_scalar(loss, bounds=(-3.0, 1.0), method="bounded", options={"xatol": 0.01})
        return float(np.exp(found.x))

    def offsets(self, features: sparse.csr_array | None, spread: float) -> Floats:
        """How far off the line each ad's features put it, by ridge regression.

        An ad's offset is learned from other ads only, or its own clicks would count twice. Features
        that do not clearly predict the ads left out are not used.
        """
        offset = np.zeros(len(self.pull))
        seen = np.flatnonzero(self.information > 1e-6)
        if features is None or len(seen) < _FEWEST_ADS:
            return offset
        # Imported late: scikit-learn takes most of a second to load.
        from sklearn.linear_model import Ridge

        known, target = features[seen], self.pull[seen] / self.information[seen]
        weight = 1 / (1 / self.information[seen] + spread**2)
        fold = np.random.default_rng(0).permutation(len(seen)) % _FOLDS

        def fitted(penalty: float, used: np.ndarray) -> Floats:
            ridge = Ridge(penalty, fit_intercept=False, solver="sparse_cg", tol=1e-3)
            return np.asarray(ridge.fit(known[used], target[used], weight[used]).coef_)

        def gains(guess: Floats, rows: np.ndarray) -> Floats:
            return np.asarray(weight[rows] * (target[rows] ** 2 - (target[rows] - guess) ** 2))

        trial = fold < 2
        penalty = max(
            _PENALTIES, key=lambda p: gains(known[trial] @ fitted(p, ~trial), trial).sum()
        )
        guess = np.empty(len(seen))
        for number in range(_FOLDS):
            guess[fold == number] = known[fold == number] @ fitted(penalty, fold != number)
        gain = gains(guess, fold >= 0)
        if gain.sum() <= np.sqrt(len(gain)) * gain.std():
            return offset
        offset = features @ fitted(penalty, fold >= 0)
        offset[seen] = guess
        return offset
