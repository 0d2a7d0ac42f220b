"""Maximum likelihood for any click model, with each ad's logits shrunk towards its peers'."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from estimators.clicks.families import Inherited, Kinship
from estimators.clicks.lbfgs import lbfgs
from estimators.clicks.model import UNIT, ClickModel, Pages
from estimators.clicks.posterior import Posterior, lay_out
from estimators.clicks.prior import Ads, Prior, RawLogits
from estimators.host_settings import ONE_BLAS_THREAD
from estimators.shards import Shards
from replay.arrays import Floats

Model = TypeVar("Model", bound=ClickModel)

# Tolerances on the largest remaining gradient, in standard errors.
_ROUGH, _CONVERGED, _POLISHED = 0.2, 0.05, 0.01
_STEPS = 12  # L-BFGS steps between two measurements of the curvature.
_MOST_ROUNDS = 6
_SHORT_PAGE = 8  # Ads, on average.


@dataclass(frozen=True)
class Fit(Generic[Model]):
    """A fitted model, with the prior that it was shrunk to and its remaining uncertainty."""

    model: Model
    prior: Prior
    posterior: Posterior
    converged: bool
    kinship: Kinship | None = None

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Model]:
        """Draw `count` models from the posterior."""
        model = self.model
        for _ in range(count):
            normals = rng.standard_normal(self.posterior.size)
            if self.kinship:
                own = normals[: model.ads.size].reshape(model.ads.shape)
                own[:] = self.kinship.correlated(own, rng)
            error = self.posterior.transform(normals)
            ads, shared, _ = np.split(error, [model.ads.size, model.ads.size + len(model.shared)])
            yield replace(
                model, ads=model.ads + ads.reshape(model.ads.shape), shared=model.shared + shared
            )

    def ctr_se(self) -> Floats:
        ctr = self.model.usual_ctr()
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

    A `prior` from a fit to like pages saves time, and without `learn` only its mean is refitted.
    """
    # With more threads, BLAS would sum in an order that depends on the machine.
    with ONE_BLAS_THREAD:
        problem = _Problem(start, pages, ads, prior or Prior.usual(start.ads, ads))
        problem.solve(_ROUGH if learn else _POLISHED)
        for round_ in range(_MOST_ROUNDS if learn else 0):
            before = problem.prior
            problem.learn_prior(with_features=round_ == 0)
            if problem.prior.is_near(before):
                break
            problem.solve(_ROUGH)
        remaining = problem.solve(_POLISHED)
        model, prior, posterior, kinship = problem.model, problem.prior, problem.posterior, None
        if ads.families and prior.inherited:
            variance = posterior.own_variance.reshape(model.ads.shape)
            kinship = ads.families.kinship(prior.inherited, variance)
        elif problem.tilts:
            model = model.at_mean_chances(posterior.own_variance.reshape(model.ads.shape))
        return Fit(model, prior, posterior, remaining < _CONVERGED, kinship)


def first_step(
    start: ClickModel, pages: Shards[Pages], ads: Ads, prior: Prior
) -> tuple[float, float]:
    """Estimate the last of `shared`, which is new and 0, by one of Newton's steps from a fit.

    Return the estimate and its standard error, whose ratio is the score test of the new parameter.
    """
    with ONE_BLAS_THREAD:
        problem = _Problem(start, pages, ads, prior)
        posterior, gradient = problem.posterior, problem.loss(start, prior)[1]
        step = posterior.transform(posterior.gather(-gradient))
    last = len(start.shared) - 1
    return float(step[start.ads.size + last]), float(np.linalg.norm(posterior.border[last]))


class _Problem(Generic[Model]):
    """The penalised likelihood of a flat vector: the ads' logits, `shared`, `coefficients`."""

    def __init__(self, start: Model, pages: Shards[Pages], ads: Ads, prior: Prior) -> None:
        count, logits = start.ads.shape
        self.views, page_count = _summed(
            pages,
            lambda shard: [np.bincount(shard.ad, minlength=count), np.array(len(shard.weight))],
        )
        self.tilts = bool(ads.families) or self.views.sum() <= _SHORT_PAGE * page_count
        if not self.views.any():
            raise ValueError("a click model needs at least one shown ad")
        if not start.ads_interact:
            # Position effects could not be told from a prior that follows the position.
            ads = replace(ads, position=None)
        self.model, self.pages, self.ads, self.prior = start, pages, ads, prior
        together = ads.keyword if start.ads_interact else np.arange(count)
        self.blocks = lay_out(together, self.views, logits)
        self.coefficient_mean = np.zeros(prior.coefficients.shape)
        self.coefficient_sd = ads.coefficient_sd
        self.coefficient_mean[:2, 0] = -2.0, 1.0  # Click chances are expected to follow quality.
        self._by_features = np.zeros(count)
        self._last_pass: tuple[Floats, list[Floats]] = np.empty(0), []
        self._measure()

    def solve(self, tolerance: float) -> float:
        """Move towards the optimum, and return the largest gradient left there."""
        for _ in range(_MOST_ROUNDS):
            remaining = self._descend(tolerance)
            if remaining <= tolerance:
                break
            self._measure()
        return remaining

    def learn_prior(self, *, with_features: bool) -> None:
        """Re-estimate the prior by empirical Bayes, from the ads' unshrunk logits."""
        self._measure()
        ads, sd = self.ads, self.prior.sd[0]
        family = ads.families.family if ads.families else None
        of_clicks, *of_others = self._evidence()
        if with_features and ads.features is not None:
            self._by_features = of_clicks.by_features(ads.features, sd, family)
        offset = self._by_features
        for group in ads.groups():
            offset = offset + of_clicks.less(offset).by_group(group, sd)
        left, coefficients = [of_clicks.less(offset), *of_others], self.prior.coefficients
        if ads.families:
            inherited = Inherited.stack(
                [
                    ads.families.inherit(e.ad, e.estimate, e.information, e.informative(self.views))
                    for e in left
                ]
            )
            self.prior = Prior(coefficients, offset, inherited.total_sd, inherited)
        else:
            self.prior = Prior(
                coefficients, offset, np.array([e.best_sd(self.views) for e in left])
            )
        self._factor()

    def _evidence(self) -> Iterator[RawLogits]:
        """Yield, for each logit, the log's own estimates of how far ads are from the regression."""
        model, prior, root = self.model, self.prior, self.posterior.root
        precision = 1 / self.posterior.own_variance.reshape(model.ads.shape)
        information = precision - prior.precision()
        off_mean, offsets = model.ads - prior.mean(self.ads), prior.offsets()
        # With a random sign on each page, the gradient keeps its noise and loses its signal.
        sign_flipped = (
            _summed(self.pages.then(Pages.sign_flipped), model.gradient)[1].ravel() * UNIT
        )
        null_error = (root @ (root.T @ sign_flipped)).reshape(model.ads.shape)
        # The fit has taken up some of each page's noise, and the more so the fewer an ad's pages.
        null_error /= 1 - information / precision / np.maximum(self.views, 1)[:, None]
        for logit in range(len(prior.sd)):
            ad = np.flatnonzero(information[:, logit] > 1e-6)
            unshrunk = precision[ad, logit] / information[ad, logit]
            estimate = unshrunk * off_mean[ad, logit] + offsets[ad, logit]
            yield RawLogits(ad, estimate, information[ad, logit], unshrunk * null_error[ad, logit])

    def _descend(self, tolerance: float) -> float:
        """Run L-BFGS in coordinates whitened by the posterior, where the curvature is near 1."""
        start = np.concatenate(
            [self.model.ads.ravel(), self.model.shared, self.prior.coefficients.ravel()]
        )

        def loss(step: Floats) -> tuple[float, Floats]:
            value, gradient = self.loss(*self._at(start + self.posterior.transform(step)))
            return value, self.posterior.gather(gradient)

        step, remaining = lbfgs(loss, len(start), tolerance, _STEPS)
        self.model, self.prior = self._at(start + self.posterior.transform(step))
        return remaining

    def _at(self, point: Floats) -> tuple[Model, Prior]:
        model = self.model
        ads, shared, coefficients = np.split(
            point, [model.ads.size, model.ads.size + len(model.shared)]
        )
        return (
            replace(model, ads=ads.reshape(model.ads.shape), shared=shared),
            replace(self.prior, coefficients=coefficients.reshape(len(self.coefficient_sd), -1)),
        )

    def loss(self, model: Model, prior: Prior) -> tuple[float, Floats]:
        total, ads, shared = self._likelihood(model)
        off_mean = model.ads - prior.mean(self.ads)
        pull = off_mean * self._precision
        mean, precision = model.shared_prior()
        shared_pull = precision @ (model.shared - mean)
        coefficient_pull = (prior.coefficients - self.coefficient_mean) / self.coefficient_sd[
            :, None
        ] ** 2
        penalty = (
            np.vdot(off_mean, pull)
            + (model.shared - mean) @ shared_pull
            + np.vdot(prior.coefficients - self.coefficient_mean, coefficient_pull)
            - 2 * np.vdot(model.ads, self._tilt)
        )
        gradients = (
            pull - ads - self._tilt,
            shared_pull - shared,
            coefficient_pull - self.ads.basis.T @ pull,
        )
        return penalty / 2 - total[0], np.concatenate([part.ravel() for part in gradients])

    def _likelihood(self, model: Model) -> list[Floats]:
        """The log-likelihood and its gradients.

        The last result is cached, as each descent starts where the one before ended.
        """
        point = np.append(model.ads, model.shared)
        if not np.array_equal(point, self._last_pass[0]):
            self._last_pass = point, [part * UNIT for part in _summed(self.pages, model.gradient)]
        return self._last_pass[1]

    def _measure(self) -> None:
        """Take the likelihood's curvature at the present model."""
        model, blocks = self.model, self.blocks
        self._information: list[Floats] = []
        sums = _summed(self.pages, lambda shard: model.information(shard, blocks))
        while sums:
            self._information.append(sums.pop(0) * UNIT)
        self._factor()

    def _factor(self) -> None:
        within, cross, shared = self._information
        basis, precision = self.ads.basis, self.prior.precision()
        self._precision, logits, first = precision, precision.shape[1], cross.shape[-1]
        vars(self).pop("posterior", None)  # It is large, and is about to be replaced.
        joined = np.zeros((precision.size, first + basis.shape[1] * logits), order="F")
        joined[:, :first] = cross.reshape(precision.size, -1)
        coefficients = np.diag(np.repeat(self.coefficient_sd**-2.0, logits))
        for logit in range(logits):
            weighted = basis * precision[:, [logit]]
            joined[logit::logits, first + logit :: logits] = -weighted
            coefficients[logit::logits, logit::logits] += basis.T @ weighted
        border = block_diag(shared + self.model.shared_prior()[1], coefficients)
        self.posterior = Posterior.of(self.blocks, within, precision, joined, border)
        self._tilt = self._towards_means()

    def _towards_means(self) -> Floats:
        """The (ad × logit) term in the gradient that moves the fit from posterior modes to means.

        At the modes, the prior's regression would run too low wherever the log says little of each
        ad. On short pages that would put abandonment several points too high. On long ones, with
        no ads pooled, it is 0: the bias is small there, and the modes predict real clicks better.
        """
        if not (skew := self.model.skew() * self.tilts).any():
            return skew
        variance = self.posterior.own_variance.reshape(self.model.ads.shape)
        from_clicks = 1 - variance * self._precision
        return np.asarray(skew * from_clicks)


def _summed(
    pages: Shards[Pages], function: Callable[[Pages], Sequence[NDArray[Any]]]
) -> list[NDArray[Any]]:
    parts = pages.map(function)
    total = list(next(parts))
    for part in parts:
        for index, more in enumerate(part):
            total[index] += more
    return total
