"""A hierarchical prior that lets an ad's clicks on some keywords inform it on the others.

A family is the ads of a fit that share an `ad_id`. For each logit,

    logit = the prior's regression + an effect of the `ad_id` + an effect of the (keyword, ad) pair

Both effects are normal, with standard deviations that are learned from the log.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from replay.arrays import Bools, Floats, Ints

_USUAL_SD = 0.35  # The two effects together then have the spread that is usual without pooling.
_LOG_SDS = np.linspace(-3.5, 1.0, 46)


@dataclass(frozen=True)
class Inherited:
    """Each ad's prior, given the clicks on the rest of its family. The last axis is the logit."""

    offset: Floats
    variance: Floats
    pair_sd: Floats
    """The standard deviation of one `ad_id`'s logit between keywords."""
    total_sd: Floats
    """The standard deviation of both effects together, as for a pair with no data."""

    @classmethod
    def stack(cls, logits: Sequence[Self]) -> Self:
        fields = zip(*(vars(logit).values() for logit in logits), strict=True)
        return cls(*(np.stack(field, axis=-1) for field in fields))


class Kinship(NamedTuple):
    """The correlation among the errors of ads that share an `ad_id`, through its common effect."""

    family: Ints
    correlation: Floats
    """(ad × logit) The correlation of each error with the error in its family's effect."""

    def correlated(self, normals: Floats, rng: np.random.Generator) -> Floats:
        """Turn independent (ad × logit) standard normals into ones with these correlations."""
        common = rng.standard_normal((self.family.max() + 1, normals.shape[1]))[self.family]
        return np.asarray(np.sqrt(1 - self.correlation**2) * normals + self.correlation * common)


@dataclass(frozen=True)
class Families:
    """The ads of a fit, each of which is one `ad_id` on one keyword or on many."""

    family: Ints
    """The number of each ad's `ad_id`."""
    concentration: Floats
    """Each ad's sum of squared keyword shares, which scales the variance of its pair effects."""

    def inherit(
        self, ad: Ints, estimate: Floats, information: Floats, informative: Bools
    ) -> Inherited:
        """Learn one logit's prior from unshrunk estimates of it, for the ads numbered in `ad`."""
        ad_sd, pair_sd = self._spreads(
            ad[informative], estimate[informative], 1 / information[informative]
        )
        own_variance = pair_sd**2 * self.concentration
        weight, weighted = np.zeros((2, len(self.family)))
        weight[ad] = 1 / (1 / information + own_variance[ad])
        weighted[ad] = weight[ad] * estimate

        def of_others(amounts: Floats) -> Floats:
            return np.asarray(np.bincount(self.family, amounts)[self.family] - amounts)

        variance = 1 / (ad_sd**-2 + of_others(weight))
        return Inherited(
            variance * of_others(weighted),
            variance + own_variance,
            np.array(pair_sd),
            np.hypot(ad_sd, pair_sd),
        )

    def kinship(self, inherited: Inherited, variance: Floats) -> Kinship:
        """Find how much of each (ad × logit) posterior `variance` is its family's."""
        own_prior = inherited.pair_sd**2 * self.concentration[:, None]
        given_family = 1 / (1 / variance - 1 / inherited.variance + 1 / own_prior)
        return Kinship(self.family, np.sqrt(np.clip(1 - given_family / variance, 0, 1)))

    def _spreads(self, ad: Ints, estimate: Floats, noise: Floats) -> tuple[float, float]:
        """Estimate the standard deviations of the `ad_id` effect and of the pair effect.

        They maximise the marginal likelihood under a weak prior. They are taken from a grid, so
        that rounding in the estimates cannot move them.
        """
        family, variances = self.family[ad], np.exp(2 * _LOG_SDS)
        from_usual = (_LOG_SDS - np.log(_USUAL_SD)) ** 2
        losses = from_usual[:, None] + from_usual
        for column, pair_variance in enumerate(variances):
            weight = 1 / (noise + pair_variance * self.concentration[ad])
            total, weighted = np.bincount(family, weight), np.bincount(family, weight * estimate)
            widened = 1 + variances[:, None] * total
            losses[:, column] += np.sum(weight * estimate**2 - np.log(weight))
            losses[:, column] += np.sum(
                np.log(widened) - variances[:, None] * weighted**2 / widened, axis=1
            )
        of_ads, of_pairs = np.exp(_LOG_SDS[list(np.unravel_index(losses.argmin(), losses.shape))])
        return float(of_ads), float(of_pairs)
