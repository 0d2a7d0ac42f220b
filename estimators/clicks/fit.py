"""Maximum likelihood for any click model, with each ad's logits shrunk towards its peers'."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from estimators.clicks.model import UNIT, ClickModel, Pages
from estimators.clicks.posterior import Posterior, lay_out
from estimators.clicks.prior import USUAL_SPREAD, Ads, Evidence
from estimators.shards import Shards
from replay.arrays import Floats

Model = TypeVar("Model", bound=ClickModel)

_LINE_SD = np.array([5.0, 1.0])  # Keeps the line finite when, say, nobody reads on after a click.
_CONVERGED = 0.02  # The largest remaining gradient, in standard errors.
_ROUGH_STEPS = 8
_MOST_STEPS = 300


@dataclass(frozen=True)
class Prior:
    """An ad's logits are normal around `Ads.line() @ line + offset`."""

    line: Floats
    offset: Floats
    spread: Floats


@dataclass(frozen=True)
class Fit(Generic[Model]):
    model: Model
    prior: Prior
    posterior: Posterior
    converged: bool

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Model]:
        """Models that the log leaves plausible."""
        model = self.model
        for _ in range(count):
            error = self.posterior.spread_out(rng.standard_normal(self.posterior.size))
            ads, shared, _ = np.split(error, [model.ads.size, model.ads.size + len(model.shared)])
            yield replace(
                model, ads=model.ads + ads.reshape(model.ads.shape), shared=model.shared + shared
            )

    def ctr_se(self) -> Floats:
        ctr = self.model.ctr(np.arange(len(self.model.ads)), np.zeros(1))
        gradient = np.zeros(self.model.ads.shape)
        gradient[:, 0] = ctr * (1 - ctr)
        return self.posterior.standard_errors(gradient)

    def shared_covariance(self) -> Floats:
        root = self.posterior.border[: len(self.model.shared)]
        return root @ root.T


def fit(
    start: Model, pages: Shards[Pages], ads: Ads, prior: Prior | None = None, *, learn: bool = True
) -> Fit[Model]:
    """Fit `start`'s kind of model to the pages. An ad that was never shown gets its prior.

    A `prior` from a fit to like pages saves time, and without `learn` only its line is refitted.
    """
    # With more threads, BLAS would sum in an order that depends on the machine.
    with threadpool_limits(1):
        problem = _Problem(start, pages, ads, prior)
        if prior is None:
            problem.solve(0.3, _ROUGH_STEPS)
        for round_ in range((3 if prior is None else 2) if learn else 0):
            problem.solve(0.1, 2 * _ROUGH_STEPS)
            problem.learn_prior(with_features=round_ == (prior is None))
        if not learn:
            problem.solve(0.1, _ROUGH_STEPS)
        remaining = problem.solve(2e-3, _MOST_STEPS)
        return Fit(problem.model, problem.prior, problem.posterior, remaining < _CONVERGED)


class _Problem(Generic[Model]):
    """The penalised likelihood of a flat vector: the ads' logits, `shared`, then the prior's line."""

    def __init__(self, start: Model, pages: Shards[Pages], ads: Ads, prior: Prior | None) -> None:
        count, logits = start.ads.shape
        (views,) = _summed(pages, lambda shard: [np.bincount(shard.ad, minlength=count)])
        if not views.any():
            raise ValueError("a click model needs at least one shown ad")
        self.model, self.pages, self.ads = start, pages, ads
        # Position effects could not be told from a prior that follows the position.
        self.basis = ads.line(with_rank=start.ads_interact)
        self.blocks = lay_out(
            ads.keyword if start.ads_interact else np.arange(count), views, logits
        )
        self.line_mean = np.zeros((2, logits))
        self.line_mean[:, 0] = -2.0, 1.0  # Click chances are expected to follow quality.
        self.prior = prior or Prior(
            np.array([start.ads.mean(0), np.zeros(logits)]),
            np.zeros((count, logits)),
            np.full(logits, USUAL_SPREAD),
        )
        self.posterior: Posterior

    def solve(self, tolerance: float, steps: int) -> float:
        """Move towards the optimum, and return the largest gradient left there."""
        # Steps are taken in the posterior's independent normals, where the problem is nearly round.
        self.posterior = self._posterior()
        start = np.concatenate([self.model.ads.ravel(), self.model.shared, self.prior.line.ravel()])

        def loss(step: Floats) -> tuple[float, Floats]:
            value, gradient = self._loss(*self._at(start + self.posterior.spread_out(step)))
            return value, self.posterior.gather(gradient)

        options: Any = {"gtol": tolerance, "ftol": 0.0, "maxiter": steps, "maxcor": 8}
        found = minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
        self.model, self.prior = self._at(start + self.posterior.spread_out(found.x))
        return float(np.abs(found.jac).max())

    def learn_prior(self, *, with_features: bool) -> None:
        """Take the old prior out of the posterior, and fit a new one to the evidence that is left."""
        prior = self.prior
        precision = 1 / self.posterior.own_variance.reshape(self.model.ads.shape)
        information = np.maximum(precision - prior.spread**-2.0 * (1 + 1e-9), 0)
        off_mean = self.model.ads - self.basis @ prior.line - prior.offset
        pull = off_mean * precision + information * prior.offset
        offset, spread = prior.offset.copy(), prior.spread.copy()
        for logit in range(len(spread)):
            evidence = Evidence(information[:, logit], pull[:, logit])
            if with_features:
                offset[:, logit] = evidence.offsets(self.ads.features, spread[logit])
            spread[logit] = evidence.best_spread(offset[:, logit])
        self.prior = Prior(prior.line, offset, spread)

    def _at(self, point: Floats) -> tuple[Model, Prior]:
        model = self.model
        ads, shared, line = np.split(point, [model.ads.size, model.ads.size + len(model.shared)])
        return (
            replace(model, ads=ads.reshape(model.ads.shape), shared=shared),
            replace(self.prior, line=line.reshape(2, -1)),
        )

    def _loss(self, model: Model, prior: Prior) -> tuple[float, Floats]:
        total, ads, shared = (part * UNIT for part in _summed(self.pages, model.gradient))
        off_mean = model.ads - self.basis @ prior.line - prior.offset
        pull = off_mean / prior.spread**2
        mean, precision = model.shared_prior()
        shared_pull = precision @ (model.shared - mean)
        line_pull = (prior.line - self.line_mean) / _LINE_SD[:, None] ** 2
        penalty = (
            np.vdot(off_mean, pull)
            + (model.shared - mean) @ shared_pull
            + np.vdot(prior.line - self.line_mean, line_pull)
        )
        gradients = (pull - ads, shared_pull - shared, line_pull - self.basis.T @ pull)
        return penalty / 2 - total[0], np.concatenate([part.ravel() for part in gradients])

    def _posterior(self) -> Posterior:
        model, blocks, precision = self.model, self.blocks, self.prior.spread**-2.0
        sums = _summed(self.pages, lambda shard: model.information(shard, blocks))
        within, cross, shared = (part * UNIT for part in sums)
        line = np.kron(self.basis.T @ self.basis, np.diag(precision))
        line += np.diag(np.repeat(_LINE_SD**-2.0, len(precision)))
        return Posterior.of(
            blocks,
            within,
            precision,
            np.hstack(
                [cross.reshape(model.ads.size, -1), -np.kron(self.basis, np.diag(precision))]
            ),
            block_diag(shared + model.shared_prior()[1], line),
        )


def _summed(pages: Shards[Pages], function: Any) -> list[np.ndarray]:
    parts = pages.map(function)
    total = list(next(parts))
    for part in parts:
        total = [so_far + more for so_far, more in zip(total, part, strict=True)]
    return total
