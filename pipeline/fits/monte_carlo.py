"""Equilibrium frontiers for bidders drawn from the fitted distributions.

After Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions". It
asks what the ranking does to a market like this one, rather than to these very ads.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from estimators.decision.lifts import Z, lift
from estimators.distributions import sample_each
from estimators.monte_carlo import (
    draw_abandonment,
    draw_auctions,
    equilibrium_outcomes,
    reserve_levels,
    truthful_auctions,
    users_like,
)
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import EQUILIBRIUM
from pipeline.fits.distributions import Distributions
from pipeline.fits.fitted_market import LIFT_METRICS, Counterfactual, FittedMarket
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.inputs import RuleInputs
from pipeline.formatting import percent, rounded
from pipeline.passes.batch import Batch
from pipeline.passes.result import Figures, Result, Table
from pipeline.warnings.notice import Notice
from replay import Auctions, Policy, Users
from replay.outcomes import by_metric
from replay.policy import FITTED

_CORRELATIONS = (-1.0, -0.5, 0.0, 0.5, 1.0)
_EXPONENTS = [step / 10 for step in range(-10, 21)]
_COMPARED = (0.0, 0.5, 1.0, 1.5)
_MOST_GAP = 0.05
_CAUSES = {
    "alike": (
        ", under the same rule. The log's own ads are few, or unlike the fitted distributions, on "
        "which virtual_value rests too."
    ),
    "as_logged": (
        ". The replay keeps the logged reserves and quality scores, and the Monte Carlo has no "
        "reserve and ranks by fitted click chances."
    ),
}


class MonteCarlo(Result):
    """Equilibrium outcomes in markets drawn from the fitted distributions.

    The table is `monte_carlo.csv`. It is empty if the distributions could not be fitted.
    """

    auctions: int = 0
    replayed: Table = pl.DataFrame()
    """A few exponents' revenue lifts: as `drawn`, and on the log `alike` or `as_logged`."""

    def figures(self) -> Figures:
        if self.table.is_empty():
            return {}
        squashed = self.table.filter("fitted", policy="squash").sort("revenue")
        return {"auctions": self.auctions, "best_exponent": squashed["exponent"][-1]}


@dataclass(frozen=True)
class LikeMarkets:
    """Draws each auction's keyword by its traffic, and then its ads from that keyword's fits."""

    log: LogSummary
    market: FittedMarket
    fitted: Distributions
    seed: int

    @cached_property
    def _logged(self) -> Batch:
        """A sample of the busiest placement's auctions."""
        return self.log.sample.where(self.log.sample.placements == 0)

    def beside_replay(self) -> MonteCarlo:
        """The markets of a study, with a warning if the log's own ads give other lifts."""
        table = self.outcomes(None, self.market.logged.rule.slots, (None, *_CORRELATIONS))
        if table.is_empty():
            return MonteCarlo()
        drawn = table.filter("fitted", pl.col("exponent").is_in(_COMPARED), policy="squash")
        replayed = drawn.select("exponent", drawn="revenue_lift", se="revenue_lift_se")
        logged, exponents = self.market.logged.rule, replayed["exponent"].to_list()
        plain = PolicySpec(slots=logged.slots, quality=FITTED, reserve_price=0.0)
        # A logged table's settings would outrank those of the plain rule.
        bare = replace(self.market, inputs=RuleInputs())
        for name, market, rule in (("alike", bare, plain), ("as_logged", self.market, logged)):
            if rule.has_formula:  # It has no exponent.
                replayed = replayed.with_columns(pl.lit(None, pl.Float64).alias(name))
                continue
            arms = [Counterfactual(rule.changed(exponent=e), EQUILIBRIUM) for e in exponents]
            totals = by_metric(market.replay_batch(self._logged).grand_totals(arms))
            replayed = replayed.with_columns(
                pl.Series(name, lift(totals["revenue"])).fill_nan(None)
            )
        return MonteCarlo(
            table=table,
            auctions=table["auctions"][0],
            replayed=replayed,
            warnings=_disagreements(replayed),
        )

    def outcomes(
        self, candidates: int | None, slots: int, spearmans: Sequence[float | None]
    ) -> pl.DataFrame:
        """The rows of `monte_carlo.csv` for one size of market. None stands for the log's own.

        There are no rows unless all three distributions were fitted.
        """
        fitted, logged, rng = self.fitted, self._logged, np.random.default_rng([self.seed, 1])
        value, relevance = fitted.mixture or fitted.value, fitted.estimated_relevance
        if not (value and relevance and fitted.copula):
            return pl.DataFrame()
        sizes = np.diff(logged.offsets)
        sizes = np.full_like(sizes, candidates) if candidates else sizes
        chosen = draw_auctions(sizes, self.log.rows, slots, rng)
        sizes, weight = sizes[chosen], logged.auctions().weight[chosen]
        first_ads = logged.ad[logged.offsets[chosen]]
        keyword = np.repeat(self.log.table["keyword_index"].to_numpy()[first_ads], sizes)
        logged_users, shapes = self.market.clicks.users(logged, slots), fitted.shapes(self.log)
        abandonment = draw_abandonment(logged_users, len(keyword), rng)
        drawn = sample_each(
            value,
            relevance,
            (shapes.spearman[keyword] if given is None else given for given in spearmans),
            len(keyword),
            np.random.default_rng(self.seed),
        )
        tables, named = [], None
        for spearman, (values, chances) in zip(spearmans, drawn, strict=True):
            ads = shapes.values(values, keyword), shapes.relevances(chances, keyword)
            auctions = replace(truthful_auctions(*ads, sizes), weight=weight / weight.mean())
            named = named or _policies(auctions, slots)
            users = users_like(logged_users, auctions.quality, abandonment)
            keys = {
                "spearman": fitted.copula.spearman if spearman is None else float(spearman),
                "fitted": spearman is None,
            }
            tables.append(pl.DataFrame(keys | _columns(auctions, users, named)))
        market = {"candidates": candidates, "slots": slots, "auctions": len(sizes)}
        table = pl.concat(tables).fill_nan(None)
        return table.with_columns(pl.lit(size, pl.Int64).alias(key) for key, size in market.items())


def _columns(
    auctions: Auctions, users: Users, named: list[tuple[str, Policy]]
) -> dict[str, object]:
    outcomes = equilibrium_outcomes(auctions, users, [policy for _, policy in named])
    columns: dict[str, object] = {"policy": [name for name, _ in named]}
    for key in ("ranker", "exponent", "reserve_price", "reserve_score"):
        columns[key] = [getattr(policy, key) for _, policy in named]
    figures = {"": outcomes.mean, "_se": outcomes.mean_se}
    figures |= {"_lift": outcomes.lift, "_lift_se": outcomes.lift_se}
    return columns | {
        metric + suffix: by_metric(numbers)[metric]
        for metric in LIFT_METRICS
        for suffix, numbers in figures.items()
    }


def _disagreements(replayed: pl.DataFrame) -> list[Notice]:
    """Warn of the exponent at which the replay is furthest from the Monte Carlo, if that is far."""
    for column, cause in _CAUSES.items():
        beyond = (pl.col(column) - pl.col("drawn")).abs() - Z * pl.col("se")
        if len(far := replayed.filter(beyond > _MOST_GAP).sort(beyond)):
            row = far.row(-1, named=True)
            text = (
                f"The Monte Carlo and the replay disagree. In equilibrium, exponent "
                f"{row['exponent']:g} in place of 1 changes revenue by {percent(row['drawn'])} for "
                f"drawn bidders, and by {percent(row[column])} on a sample of the log{cause}"
            )
            gap = row["drawn"] - row[column]
            return [Notice("monte-carlo-differs", text, exponent=row["exponent"], gap=gap)]
    return []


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
