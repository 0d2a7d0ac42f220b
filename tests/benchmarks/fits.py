"""Distributions, crowding and abandonment on simulated markets, against separate, plain code.

python -m tests.benchmarks.fits SECTION [MARKETS]

The sections are distributions, squashing, crowding and abandonment. Errors of lifts are in points.
"""

import sys
from itertools import product

import numpy as np
import polars as pl

from tests.pipeline.plain_keywords import Keywords

LEVELS = {"dear keywords are clicked more": 0.5, "dear keywords are clicked less": -0.5}
SIZES = {
    "40 keywords of 40 ads": {"keywords": 40, "ads": 40},
    "2,000 keywords of 4 ads": {
        "keywords": 2000,
        "ads": 4,
        "candidates": (3, 4),
        "traffic_skew": 0.5,
    },
}


def distribution_errors(plain):
    """The errors of the correlation and of the Monte Carlo, and what virtual_value gains."""
    market = plain.fit()
    drawn = market.monte_carlo().filter(policy="squash")
    replayed = market.what_if(bidders="equilibrium", exponent=[0, 0.5]).frontier[1:]
    gaps = [
        drawn.filter(exponent=e)["revenue_lift"].item() - lift
        for e, lift in replayed["exponent", "revenue_lift"].rows()
    ]
    floors = np.quantile(plain.truth["true_value"], [0.02, 0.05, 0.1, 0.2, 0.4]).tolist()
    policies = [
        {"ranker": "virtual_value"},
        {"ranker": ["score", "anchored"], "reserve_price": floors},
    ]
    lifts = market.what_if(bidders="equilibrium", policies=policies).frontier["revenue_lift"]
    return {
        "Spearman": market.distributions.summary()["copula"]["spearman"] - plain.spearman,
        "Monte Carlo": 100 * max(gaps, key=abs),
        "virtual_value over the best reserve": 100 * (lifts[1] - lifts[2:].max()),
    }


def distributions(markets):
    for (size, keys), (levels, slope) in product(SIZES.items(), LEVELS.items()):
        keys = {**keys, "value_levels": 0.6, "click_levels": slope, "auctions": 60_000, "slots": 1}
        errors = pl.DataFrame(
            distribution_errors(Keywords(seed, spearman=[-0.6, 0.5][seed % 2], **keys))
            for seed in range(markets)
        )
        print(f"{size}, where {levels}")
        for each in errors:
            span = f"from {each.min():+.2f} to {each.max():+.2f}"
            print(f"  {each.name:<38}mean {each.mean():+.2f}, {span}")


def squashing_errors(plain):
    """The errors of each keyword's equilibrium lifts from three exponents."""
    answer = plain.fit().what_if(bidders="equilibrium", exponent=0.5)
    table = answer._decision.keywords.squashing.sort("keyword")
    rows = []
    for exponent in (0.0, 0.5, 1.5):
        true = plain.equilibrium_revenue(exponent) / plain.equilibrium_revenue(1.0) - 1
        rows.append(_beside(table.filter(exponent=exponent), "revenue", true))
    return pl.concat(rows)


def squashing(markets):
    keys = {"spearman": (-0.7, -0.3, 0.3, 0.7), "in_equilibrium": True, "quality_error": 0.25}
    _print(
        "lifts by keyword",
        [squashing_errors(Keywords(seed, 60_000, **keys)) for seed in range(markets)],
    )


def crowding_errors(plain):
    """The errors of lifts from two slots in place of four, and from a higher floor."""
    market, asked = plain.fit(), [{"slots": 2}, {"reserve_price": 1.2}]
    table = market.what_if(policies=asked).frontier[1:]
    true = [plain.lifts(slots=2), plain.lifts(floor=1.2)]
    found = market.clicks.summary()["crowding"]["is_clear"]
    rows = (_beside(table, name, [each[name] for each in true]) for name in ("revenue", "clicks"))
    return pl.concat(rows).with_columns(found=found)


def crowding(markets):
    for users, gain in product(("position", "cascade"), (0.0, 0.08)):
        keys = {"slots": 4, "candidates": (1, 8), "floor": 0.3, "quality_error": 0.25}
        errors = [
            crowding_errors(Keywords(seed, 300_000, users=users, crowding=gain, **keys))
            for seed in range(markets)
        ]
        found = sum(each["found"][0] for each in errors)
        _print(f"{users} users, crowding {gain:.0%}, found in {found} of {markets}", errors)


def abandonment_errors(plain):
    ads = plain.fit(clicks={"model": "cascade"}).clicks.table.join(plain.truth, on="ad_id")
    error = pl.col("abandonment") - pl.col("true_abandonment")
    return ads.select(error=100 * error, covers=error.abs() < 1.96 * pl.col("abandonment_se"))


def abandonment(markets):
    for slots, auctions in ((2, 20_000), (2, 100_000), (4, 20_000)):
        keys = {"slots": slots, "users": "cascade", "quality_error": 0.25}
        errors = [abandonment_errors(Keywords(seed, auctions, **keys)) for seed in range(markets)]
        _print(f"{slots} slots, {auctions:,} auctions", errors)


def _beside(table, metric, true):
    true = pl.lit(pl.Series(true))
    return table.select(
        error=100 * (pl.col(f"{metric}_lift") - true),
        covers=true.is_between(f"{metric}_lift_low", f"{metric}_lift_high"),
    )


def _print(title, tables):
    error, covers = pl.concat(tables).select("error", "covers")
    print(
        f"{title}: mean error {error.mean():+.2f}, without sign {error.abs().mean():.2f}, worst "
        f"{error.abs().max():.2f}; {covers.mean():.1%} of {len(covers):,} intervals cover",
        flush=True,
    )


if __name__ == "__main__":
    sections = {each.__name__: each for each in (distributions, squashing, crowding, abandonment)}
    sections[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 20)
