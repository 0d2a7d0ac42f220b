"""Maximum likelihood for any click model, with each ad's logits shrunk towards its peers'."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_limits

from estimators.clicks.model import UNIT, ClickModel, Pages
from estimators.shards import Shards
from replay.arrays import Bools, Floats

Model = TypeVar("Model", bound=ClickModel)

_ROUNDS = 4  # Of fitting the parameters, then the spread of the prior.
_USUAL_SPREAD = 0.5
_MEAN_SD = 10.0  # Keeps the prior's mean finite when, say, nobody ever reads on after a click.
_CONVERGED = 0.02  # The largest remaining gradient, in standard errors.


@dataclass(frozen=True)
class Fit(Generic[Model]):
    model: Model
    spread: Floats
    """The standard deviation of the prior on each of an ad's logits."""
    variance: Floats
    """Of each ad's logits, were all other parameters known.

    Too small to serve as standard errors.
    """
    converged: bool


@dataclass(frozen=True)
class _Sums:
    log_likelihood: float
    gradient: Floats
    information: Floats


def fit(
    start: Model, pages: Shards[Pages], log_quality: Floats, *, spread: Floats | None = None
) -> Fit[Model]:
    """Fit `start`'s kind of model to the pages.

    Each logit has a normal prior whose mean is linear in the ad's mean `log_quality`. The line is
    fitted with the model, and the prior's `spread` is estimated from the log unless it is given.
    An ad that was never shown gets the prior's mean.
    """
    counts = sum(pages.map(lambda shard: np.bincount(shard.ad, minlength=len(start.ads))))
    shown = np.asarray(counts) > 0
    if not shown.any():
        raise ValueError("a click model needs at least one shown ad")

    # With more threads, BLAS would sum in an order that depends on the machine.
    with threadpool_limits(1):
        problem = _Problem(start, pages, shown, log_quality[shown])
        point = np.append(start.ads[shown], start.shared)
        sums = problem.sums(point)
        sd = np.full(start.ads.shape[1], _USUAL_SPREAD) if spread is None else spread
        for _ in range(_ROUNDS - 1):
            point, _ = problem.solve(point, sums, sd, tolerance=0.1)
            sums = problem.sums(point)
            sd = problem.best_spread(point, sums) if spread is None else spread
        point, remaining = problem.solve(point, sums, sd, tolerance=1e-3)

        model = problem.model(point)
        line = LinearRegression().fit(log_quality[shown, None], model.ads[shown])
        # Beyond the quality of any shown ad, only the click chance keeps following the line.
        within = np.clip(log_quality, log_quality[shown].min(), log_quality[shown].max())
        prior = line.predict(within[:, None])
        prior[:, 0] = line.predict(log_quality[:, None])[:, 0]

    precision = np.tile(sd**-2.0, (len(shown), 1))
    precision[shown] += problem.of_ads(sums.information)
    model = replace(model, ads=np.where(shown[:, None], model.ads, prior))
    return Fit(model, sd, 1 / precision, remaining < _CONVERGED)


class _Problem(Generic[Model]):
    """The penalised likelihood of a flat vector: the shown ads' logits, then `shared`."""

    def __init__(
        self, start: Model, pages: Shards[Pages], shown: Bools, log_quality: Floats
    ) -> None:
        self.start, self.pages, self.shown = start, pages, shown
        self.size = len(log_quality) * start.ads.shape[1]
        columns = [np.ones(len(log_quality))]
        if np.ptp(log_quality) > 0:
            columns.append(log_quality - log_quality.mean())
        self.basis: Floats = np.column_stack(
            [column / np.linalg.norm(column) for column in columns]
        )

    def of_ads(self, vector: Floats) -> Floats:
        return vector[: self.size].reshape(-1, self.start.ads.shape[1])

    def model(self, point: Floats) -> Model:
        ads = self.start.ads.copy()
        ads[self.shown] = self.of_ads(point)
        return replace(self.start, ads=ads, shared=point[self.size :].copy())

    def prior_mean(self, point: Floats) -> Floats:
        """The least-squares line through the logits, which is the best mean for their prior."""
        return self.basis @ (self.basis.T @ self.of_ads(point))

    def sums(self, point: Floats) -> _Sums:
        parts = self.pages.map(self.model(point).derivatives)
        total, ads, shared = next(parts)
        for part in parts:
            total, ads, shared = total + part.log_likelihood, ads + part.ads, shared + part.shared
        both = np.concatenate([ads[self.shown].reshape(-1, 2), shared]) * UNIT
        return _Sums(total[0] * UNIT, both[:, 0], both[:, 1])

    def loss(self, point: Floats, spread: Floats) -> tuple[float, Floats]:
        sums, mean = self.sums(point), self.prior_mean(point)
        deviation = self.of_ads(point) - mean
        mean_precision = 1 / (len(mean) * _MEAN_SD**2)
        penalty = np.sum((deviation / spread) ** 2 + mean_precision * mean**2) / 2
        shared_penalty, shared_gradient = self.model(point).shared_prior()
        gradient = np.append(deviation / spread**2 + mean_precision * mean, shared_gradient)
        return penalty + shared_penalty - sums.log_likelihood, gradient - sums.gradient

    def solve(
        self, point: Floats, sums: _Sums, spread: Floats, tolerance: float
    ) -> tuple[Floats, float]:
        """The optimum, and the largest gradient left there."""
        # Steps are in standard errors, which evens out ads with ten views and with a million.
        prior = np.append(np.tile(spread**-2.0, len(self.basis)), np.ones(len(point) - self.size))
        scale = (sums.information + prior) ** -0.5

        def scaled_loss(step: Floats) -> tuple[float, Floats]:
            loss, gradient = self.loss(point + scale * step, spread)
            return loss, gradient * scale

        found = minimize(
            scaled_loss,
            np.zeros(len(point)),
            jac=True,
            method="L-BFGS-B",
            options={"gtol": tolerance, "ftol": 0.0, "maxiter": 500, "maxcor": 20},
        )
        return point + scale * found.x, float(np.abs(found.jac).max())

    def best_spread(self, point: Floats, sums: _Sums) -> Floats:
        """Empirical Bayes, taking each logit's likelihood as normal."""
        information = self.of_ads(sums.information)
        deviation = self.of_ads(point) - self.prior_mean(point)
        pull = self.of_ads(sums.gradient) + information * deviation

        def best(information: Floats, pull: Floats) -> float:
            def loss(log_spread: float) -> float:
                variance = np.exp(2 * log_spread)
                gain = 1 + variance * information
                misfit = np.sum(np.log(gain) - variance * pull**2 / gain)
                return float(misfit + (log_spread - np.log(_USUAL_SPREAD)) ** 2)

            return float(np.exp(minimize_scalar(loss, bounds=(-3.0, 1.0), method="bounded").x))

        return np.array([best(*column) for column in zip(information.T, pull.T, strict=True)])
