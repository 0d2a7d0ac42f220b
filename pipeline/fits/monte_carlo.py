"""Equilibrium frontiers for bidders drawn from the fitted distributions.

After Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions". It
asks what the ranking does to a market like this one, rather than to these very ads.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from estimators.monte_carlo import (
    draw_abandonment,
    draw_markets,
    draw_sizes,
    equilibrium_outcomes,
    reserve_levels,
    users_like,
)
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.distributions import Distributions
from pipeline.fits.fitted_market import LIFT_METRICS
from pipeline.fits.log.stored import LogSummary
from pipeline.formatting import rounded
from pipeline.passes.result import Figures, Result
from replay import Auctions, Policy
from replay.outcomes import by_metric

_CORRELATIONS = (-1.0, -0.5, 0.0, 0.5, 1.0)
_EXPONENTS = [step / 10 for step in range(-10, 21)]


class MonteCarlo(Result):
    """Equilibrium outcomes in markets drawn from the fitted distributions.

    The table is `monte_carlo.csv`. It is empty if the distributions could not be fitted.
    """

    auctions: int = 0

    def figures(self) -> Figures:
        if self.table.is_empty():
            return {}
        squashed = self.table.filter("fitted", policy="squash").sort("revenue")
        return {"auctions": self.auctions, "best_exponent": squashed["exponent"][-1]}


def draw_like_markets(
    log: LogSummary, logged: PolicySpec, clicks: ClickFit, fitted: Distributions, seed: int
) -> MonteCarlo:
    if not (fitted.value and fitted.relevance and fitted.copula):
        return MonteCarlo()
    rng = np.random.default_rng([seed, 1])
    busiest = log.sample.where(log.sample.placements == 0)
    sizes = draw_sizes(np.diff(busiest.offsets), log.rows, rng, logged.slots)
    logged_users = clicks.users(busiest, logged.slots)
    abandonment = draw_abandonment(logged_users, int(sizes.sum()), rng)

    tables, named = [], None
    spearmans = (fitted.copula.spearman, *_CORRELATIONS)
    markets = draw_markets(fitted.mixture or fitted.value, fitted.relevance, spearmans, sizes, seed)
    for number, (spearman, auctions) in enumerate(zip(spearmans, markets, strict=True)):
        users = users_like(logged_users, auctions.quality, abandonment)
        named = named or _policies(auctions, logged.slots)
        outcomes = equilibrium_outcomes(auctions, users, [policy for _, policy in named])
        columns = {
            f"{metric}{suffix}": by_metric(numbers)[metric]
            for metric in LIFT_METRICS
            for suffix, numbers in (
                ("", outcomes.mean),
                ("_se", outcomes.mean_se),
                ("_lift", outcomes.lift),
                ("_lift_se", outcomes.lift_se),
            )
        }
        keys = {
            key: [getattr(p, key) for _, p in named]
            for key in ("ranker", "exponent", "reserve_price", "reserve_score")
        }
        tables.append(
            pl.DataFrame(
                {
                    "spearman": spearman,
                    "fitted": not number,
                    "policy": [name for name, _ in named],
                    **keys,
                    **columns,
                }
            )
        )
    return MonteCarlo(table=pl.concat(tables).fill_nan(None), auctions=len(sizes))


def _policies(auctions: Auctions, slots: int) -> list[tuple[str, Policy]]:
    """List the baseline (bid × quality, no reserve), and then policies that vary it."""
    plain = Policy(slots=slots, reserve_price=0.0)
    prices, scores = ([rounded(level) for level in levels] for levels in reserve_levels(auctions))
    return [
        *(("squash", replace(plain, exponent=e)) for e in sorted(_EXPONENTS, key=lambda e: e != 1)),
        *(("reserve price", replace(plain, reserve_price=price)) for price in prices),
        *(("anchored", replace(plain, ranker="anchored", reserve_price=price)) for price in prices),
        *(("reserve score", replace(plain, reserve_score=score)) for score in scores),
    ]
