"""Li et al., "An Adaptive Online Ad Auction Scoring Algorithm for Revenue Maximization"."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pipeline.formatting import number
from pipeline.papers.charts import Axis, lines
from pipeline.papers.exhibit import Exhibit, FigureTable, Paper, listed
from replay import Auctions, Policy, allocate
from replay.arrays import Floats
from replay.score_search import Competitors, Market, ScoreSearch, search_scores, track_scores

MARKET = Market.of(
    value=[19, 8, 7, 6, 5, 4, 13, 12, 1],
    relevance=[35, 45, 35, 20, 50, 20, 10, 70, 5],
    position_effects=[65, 50, 40, 36, 30, 18, 12, 10],
)
CALM, VOLATILE = (0.1, 36, 25), (1, 100, 64)
"""Variances of the drift in value, relevance and position effect."""

_PERIODS, _GROUP_MARKETS, _SEED = 11, 100, 0
_PRINTED_RANKS = np.array([2, 3, 5, 7, 4, 8, 6, 1, 9])
_PRINTED_PRICES = np.array([18.94, 7.97, 6.997, 5.992, 4.997, 3.987, 12.995, 11.962, 0])
_DRINKS = ("Coke", "Pepsi", "Dr. Pepper", "Drink X")
_CLICKS_BY_PAGE = {(0, 1, 2): [70, 30, 20], (1, 0, 2): [50, 50, 20]}  # From Table 1, by slot.


class ScoringExample(NamedTuple):
    """One of Tables 2 to 4: the scores and bids of four ads, and the paper's results."""

    scores: list[float]
    bids: list[float]
    printed_prices: str
    printed_revenue: str


EXAMPLES = {
    "Table 2": ScoringExample(
        [70, 30, 20, 20], [0.05, 0.07, 0.1, 0.07], "(0.03, 0.067, 0.07)", "5.5"
    ),
    "Table 3": ScoringExample(
        [50, 50, 20, 20], [0.05, 0.07, 0.1, 0.07], "(0.05, 0.04, 0.07)", "5.9"
    ),
    "Table 4": ScoringExample(
        [50, 40, 20, 20], [0.05, 0.08, 0.1, 0.07], "(0.06125, 0.04, 0.07)", "6.525"
    ),
}


def soda(example: ScoringExample) -> tuple[tuple[int, ...], Floats, float]:
    """Run the soft-drink example, and return the ads shown, their prices and the revenue."""
    page = allocate(Auctions.of(example.bids, example.scores), Policy(slots=3))
    ads = tuple(page.order[:3].tolist())
    prices = page.price[list(ads)]
    return ads, prices, float(prices @ _CLICKS_BY_PAGE[ads])


def drifting(variances: tuple[float, float, float]) -> list[Market]:
    """Draw a market for each period. Noise is reflected at 0, and position effects are sorted."""
    random, markets = np.random.default_rng(_SEED), [MARKET]
    means = (MARKET.value, MARKET.relevance, MARKET.position_effects)
    for _ in range(_PERIODS - 1):
        value, relevance, effects = (
            np.abs(random.normal(mean, np.sqrt(variance)))
            for mean, variance in zip(means, variances, strict=True)
        )
        markets.append(Market.of(value, relevance, np.sort(effects)[::-1]))
    return markets


def shares_with_competitors(markets: int = _GROUP_MARKETS) -> Floats:
    """Revenue over the greatest welfare, in random markets with the ranges of section 5.1."""
    random, ads, shares = np.random.default_rng(_SEED), len(MARKET.value), []
    competitors = Competitors(np.arange(ads) < 6, group_users=400, other_users=200)
    for _ in range(markets):
        value, relevance = random.uniform(1, 19, ads), random.uniform(5, 70, ads)
        market = Market.of(value, relevance, MARKET.position_effects, competitors)
        # Long strides reveal the same values in fewer adjustments, which are not counted here.
        search = search_scores(market.settle, random.uniform(50, 150, ads), step=0.1)
        shares.append(search.revenue[-1] / market.surplus())
    return np.array(shares)


def reproduce() -> Paper:
    return Paper(
        authors="Li et al.",
        title="An Adaptive Online Ad Auction Scoring Algorithm for Revenue Maximization",
        setting="The platform adjusts scores, seeing only bids, ranks and revenue, until every ad "
        "pays nearly its value. After each adjustment our bidders settle into the lowest SNE. They "
        "never resist, so this is a ceiling on revenue and not a policy to adopt.",
        exhibits=[_tables(), _static(), _drift(), _groups()],
    )


def _tables() -> Exhibit:
    rows, revenues = [], []
    for name, example in EXAMPLES.items():
        ads, prices, revenue = soda(example)
        revenues.append(f"{revenue:g}")
        rows.append(
            [
                f"{name}: {', '.join(_DRINKS[ad] for ad in ads)}",
                example.printed_prices,
                listed(f"{price:.3g}" for price in prices),
                example.printed_revenue,
                revenues[-1],
            ]
        )
    return Exhibit(
        title="Tables 2 to 4: three ways to score the same ads",
        theirs="Scores that predict clicks and reflect quality earn least of the three.",
        ours=f"Revenues are {', '.join(revenues)}.",
        difference="Table 4's top price is a misprint: its own revenue of 3.125 from 50 clicks "
        "means 0.0625.",
        table=FigureTable(
            ["Page", "Prices, paper", "Prices, ours", "Revenue, paper", "Revenue, ours"], rows
        ),
    )


def _static() -> Exhibit:
    (search,) = track_scores([MARKET])
    surplus, steps = MARKET.surplus(), np.arange(search.adjustments + 1)
    attention = np.append(MARKET.position_effects, 0)[_PRINTED_RANKS - 1]
    printed = attention @ (MARKET.relevance * _PRINTED_PRICES)
    adjustments = Axis("Adjustments of the scores")
    by_ad = (search.scores * search.bids).T
    return Exhibit(
        title="Section 5.1 and Figure 2: nine ads, eight slots",
        theirs=f"After 338 adjustments the ranks are {listed(_PRINTED_RANKS)}, which is optimal. "
        "Revenue is 122,032.85, or 99.07% of a surplus of 123,180. Ads reveal their values from "
        "the lowest up, and their score × bid converges.",
        ours=f"After {search.adjustments} adjustments the ranks are {listed(search.ranks[-1])}. "
        f"Revenue is {number(search.revenue[-1], 2)}, or {search.revenue[-1] / surplus:.3%} of "
        f"{number(surplus)}. Values come out in the order "
        f"{listed(f'{value:g}' for value in MARKET.value[list(search.revealed)])}.",
        difference="The count depends on the size of each rise, and the share on the gap kept "
        "between neighbours. The paper's text gives neither, and its final gaps are wider than "
        f"ours. Its printed prices bring in {number(printed)} ({printed / surplus:.2%}), which is "
        "not the revenue that it states.",
        charts=[
            lines(
                {f"Ad {ad + 1}": (steps, course) for ad, course in enumerate(by_ad)},
                adjustments,
                Axis("Score × bid", ",.0f"),
            ),
            lines(
                {"Revenue": (steps, search.revenue / surplus)},
                adjustments,
                Axis("Share of the greatest surplus", ".0%"),
            ),
        ],
        table=FigureTable(
            ["Ad", *map(str, range(1, len(by_ad) + 1))],
            [
                ["Value", *(f"{value:g}" for value in MARKET.value)],
                ["Price, paper", *(f"{price:g}" for price in _PRINTED_PRICES)],
                ["Price, ours", *(f"{price:.5f}" if price else "0" for price in search.prices[-1])],
            ],
        ),
    )


def _drift() -> Exhibit:
    markets = {"Calm": drifting(CALM), "Volatile": drifting(VOLATILE)}
    searches = {name: track_scores(periods) for name, periods in markets.items()}
    periods, period = np.arange(1, _PERIODS + 1), Axis("Period")
    counts = {name: [search.adjustments for search in run] for name, run in searches.items()}
    ranks = np.array([search.ranks[-1] for search in searches["Calm"]])

    def optimal(market: Market, search: ScoreSearch) -> bool:
        return np.array_equal(search.ranks[-1], market.best_ranks())

    optimal_periods = sum(sum(map(optimal, markets[name], searches[name])) for name in markets)
    return Exhibit(
        title="Section 5.2, Figures 3 and 4: drifting parameters",
        theirs="Restarted from its last scores and order, the search finds the optimal ranks in "
        "every period. Later periods need few adjustments, and more when the drift is larger.",
        ours=f"The ranks are optimal in {optimal_periods} of {len(markets) * _PERIODS} periods. "
        f"The first takes {counts['Calm'][0]} adjustments. Later ones average "
        f"{np.mean(counts['Calm'][1:]):.0f} with calm drift and "
        f"{np.mean(counts['Volatile'][1:]):.0f} with volatile.",
        difference="The paper's section 5.2 prints the relevances and position effects of 5.1 "
        "under each other's names; we keep those of 5.1. We reflect noise at zero, and sort the "
        "position effects so that they still fall. The counts depend on our step, and vary widely "
        "from one period to the next.",
        charts=[
            lines(
                {f"Ad {ad + 1}": (periods, course) for ad, course in enumerate(ranks.T)},
                period,
                Axis("Rank, with calm drift", "d", reverse=True),
            ),
            lines(
                {name: (periods, count) for name, count in counts.items()},
                period,
                Axis("Adjustments of the scores"),
            ),
        ],
    )


def _groups() -> Exhibit:
    shares = shares_with_competitors()
    return Exhibit(
        title="Section 5.3: direct competitors",
        theirs="When six of the ads share 400 users who look at no others, swaps of neighbours can "
        "stop short of the best order. Over 100 random markets revenue averages 91.6% of the "
        "optimum, with standard deviation 0.0549.",
        ours=f"Over {len(shares)} random markets revenue averages {shares.mean():.1%} ± "
        f"{100 * stats.sem(shares):.1f} of the best of all orders, with standard deviation "
        f"{shares.std(ddof=1):.4f}. The worst is {shares.min():.1%}.",
        difference="The paper does not say how it draws markets; ours are uniform over the ranges "
        "of section 5.1. These clicks define no SNE, so our bidders bid as if clicks were still "
        "relevance × position effect. Our standard error allows for neither choice.",
        charts=[
            lines(
                {"Ours": (np.arange(1, len(shares) + 1), np.sort(shares))}
                | {"The paper's mean": (np.array([1, len(shares)]), np.full(2, 0.916))},
                Axis("Markets, from the worst to the best"),
                Axis("Share of the greatest surplus", ".0%"),
            )
        ],
    )
