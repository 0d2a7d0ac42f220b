"""Roberts et al., "Ranking and Tradeoffs in Sponsored Search Auctions": Figures 1 to 9."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from estimators.monte_carlo import draw_bidders, equilibrium_outcomes
from pipeline.formatting import percent
from pipeline.papers import lahaie
from pipeline.papers.charts import Axis, bars, lines
from pipeline.papers.exhibit import Exhibit, FigureTable, Paper
from pipeline.report.charts.style import LIFT, Spec
from replay import Auctions, Policy, Ranker, replay, virtual_value
from replay.arrays import Floats
from replay.outcomes import METRICS

ANCHORED, PRICE, SCORE = "Anchored reserve", "Reserve price", "Reserve score"
SQUASHING, BOTH = "Squashing", "Squashing + score"
LOSSES = (0.01, 0.02, 0.05, 0.1)

_REVENUE = METRICS.index("revenue")
_AUCTIONS, _REPLAYED, _SEED = 20_000, 4_000, 0
_EXPONENTS = np.arange(10, -1, -1) / 10
_REPLAY_SLOTS, _LEAST_BID, _MEDIAN_BID, _BID_SPREAD = 4, 0.05, 0.5, 0.6
_MOST_DRAWN_LOSS = 0.35
_SIMULATED = "The paper replays Microsoft's logs, which are not public. Our market is simulated"


@dataclass(frozen=True)
class Tradeoffs:
    """Lifts over ranking by revenue with the least reserve, as (metric × setting) by family."""

    reserves: Floats
    families: dict[str, Floats]

    @property
    def advantage(self) -> Floats:
        """The share by which anchoring earns more than the same reserve as a plain price."""
        anchored, plain = (1 + self.families[name][_REVENUE] for name in (ANCHORED, PRICE))
        ratio: Floats = np.divide(anchored, plain, np.ones(len(plain)), where=plain > 0)
        return ratio - 1

    def revenue_within(self, family: str, metric: str, loss: float) -> float:
        """The most revenue for at most `loss` of `metric`, interpolating along each sweep.

        It is −∞ where even the mildest setting loses more.
        """
        lifts = self.families[family]
        sweeps = len(_EXPONENTS) if family == BOTH else 1
        revenue, kept = (lifts[METRICS.index(m)].reshape(sweeps, -1) for m in ("revenue", metric))
        return max(_most_within(revenue, kept, loss), _most_within(revenue.T, kept.T, loss))


def uniform_setting() -> tuple[Tradeoffs, float]:
    """Return the tradeoffs for eight uniform bidders, and the lift of Myerson's optimal auction."""
    uniform = stats.uniform()
    auctions = draw_bidders(uniform, uniform, 0, np.full(_AUCTIONS, 8), _SEED)
    return _in_equilibrium(auctions, 3, np.arange(41) / 50, virtual_value(uniform))


def lahaie_setting() -> tuple[Tradeoffs, float]:
    correlation = 2 * np.sin(np.pi * lahaie.SPEARMAN / 6)
    myerson = virtual_value(lahaie.VALUE, lahaie.RELEVANCE, correlation)
    auctions = lahaie.bidders(auctions=_AUCTIONS)
    return _in_equilibrium(auctions, lahaie.SLOTS, np.arange(41) / 10, myerson)


def thick_market(spearman: float) -> Auctions:
    return _keyword(np.random.default_rng(_SEED), 500, 0.1, 0.01, _REPLAYED, spearman=spearman)


def thin_market() -> Auctions:
    return _keyword(np.random.default_rng(_SEED), 8, 0.6, 0.1, _REPLAYED)


def many_keywords() -> Auctions:
    """Draw the auctions of many keywords, most with few ads, whose bids differ in scale."""
    random = np.random.default_rng(_SEED)
    keywords = [
        _keyword(random, 2 + random.geometric(0.1), 0.6, _LEAST_BID, 50, random.lognormal(0, 0.5))
        for _ in range(300)
    ]
    return Auctions.of(
        np.concatenate([keyword.bid for keyword in keywords]),
        np.concatenate([keyword.quality for keyword in keywords]),
        sizes=np.concatenate([keyword.sizes for keyword in keywords]),
    )


def at_fixed_bids(auctions: Auctions) -> Tradeoffs:
    reserves = np.arange(round(100 * _LEAST_BID), 121) / 100
    families = _reserve_prices(_REPLAY_SLOTS, reserves) | {
        SCORE: [
            Policy(slots=_REPLAY_SLOTS, reserve_price=_LEAST_BID, reserve_score=score)
            for score in _reserve_scores(auctions, 1)
        ]
    }
    users = lahaie.position_users(auctions, _REPLAY_SLOTS)
    totals = {name: replay(auctions, users, sweep).array() for name, sweep in families.items()}
    base = totals[PRICE][:, :1]
    return Tradeoffs(reserves, {name: total / base - 1 for name, total in totals.items()})


def reproduce() -> Paper:
    (uniform, uniform_best), (fitted, fitted_best) = uniform_setting(), lahaie_setting()
    return Paper(
        authors="Roberts et al.",
        title="Ranking and Tradeoffs in Sponsored Search Auctions",
        setting="An anchored reserve r ranks by (bid − r) × relevance, where a plain reserve price "
        f"only shuts out low bids. Figures 1 to 6 are in the lowest SNE, on {_AUCTIONS:,} auctions "
        "that every rule shares; as in the paper, the plain reserve gets its truthful payments, an "
        "upper bound. Figures 7 to 9 hold bids fixed. The paper's text gives neither position "
        f"effects nor data points. Each slot here keeps {lahaie.DECAY:.0%} of the attention of the "
        "one above. Changes are from ranking by bid × relevance with the lowest reserve. "
        "The tables interpolate between settings, so read a lead of a tenth of a point as a tie.",
        exhibits=[
            _by_reserve(
                "Figure 1: eight uniform bidders, three slots",
                "Anchoring earns more than the plain reserve at every r up to 0.5, where it is the "
                "optimal auction.",
                uniform,
                uniform_best,
            ),
            _frontier(
                "Figure 2: revenue against welfare",
                "At any welfare, anchoring earns more than the other rules, even squashing with a "
                "reserve score. A reserve price does better than a reserve score.",
                uniform,
                "welfare",
            ),
            _frontier(
                "Figure 3: revenue against clicks",
                "The rules stand in the same order as in Figure 2.",
                uniform,
                "clicks",
            ),
            _by_reserve(
                "Figure 4: Lahaie and Pennock's bidders",
                "The findings for uniform bidders carry over, although these values are lognormal "
                "and correlated with relevance.",
                fitted,
                fitted_best,
            ),
            _frontier(
                "Figure 5: revenue against welfare, for those bidders",
                "Anchoring again offers the best tradeoff.",
                fitted,
                "welfare",
            ),
            _frontier(
                "Figure 6: revenue against clicks, for those bidders",
                "Anchoring again offers the best tradeoff.",
                fitted,
                "clicks",
            ),
            _figure_7(),
            _figure_8(),
            _figure_9(),
        ],
    )


def _most_within(revenue: Floats, kept: Floats, loss: float) -> float:
    """The most revenue within the `loss`, interpolating along the curve that each row holds."""
    inside = kept >= -loss
    edge = inside[:, :-1] & ~inside[:, 1:]
    way = (kept[:, :-1][edge] + loss) / -np.diff(kept)[edge]
    crossings = revenue[:, :-1][edge] + way * np.diff(revenue)[edge]
    return float(np.append(revenue[inside], crossings).max(initial=-np.inf))


def _reserve_prices(slots: int, reserves: Floats) -> dict[str, list[Policy]]:
    return {
        name: [Policy(slots=slots, ranker=ranker, reserve_price=r) for r in reserves]
        for name, ranker in ((ANCHORED, "anchored"), (PRICE, "score"))
    }


def _reserve_scores(auctions: Auctions, exponent: float) -> Floats:
    """Reserve scores that span the scores of the ads, whose scale changes with the exponent."""
    return np.linspace(0, np.quantile(auctions.bid * auctions.quality**exponent, 0.9), 31)


def _in_equilibrium(
    auctions: Auctions, slots: int, reserves: Floats, myerson: Ranker
) -> tuple[Tradeoffs, float]:
    grid = [
        [Policy(slots=slots, exponent=e, reserve_score=s) for s in _reserve_scores(auctions, e)]
        for e in _EXPONENTS
    ]
    families = _reserve_prices(slots, reserves) | {
        SCORE: grid[0],
        SQUASHING: [sweep[0] for sweep in grid],
        BOTH: [policy for sweep in grid for policy in sweep],
    }
    users = lahaie.position_users(auctions, slots)

    def lifts(policies: list[Policy]) -> Floats:
        return equilibrium_outcomes(auctions, users, [Policy(slots=slots), *policies]).lift[:, 1:]

    optimum = lifts([Policy(slots=slots, ranker=myerson, pricing="vcg")])[_REVENUE, 0]
    return Tradeoffs(reserves, {name: lifts(p) for name, p in families.items()}), float(optimum)


def _keyword(
    random: np.random.Generator,
    ads: int,
    turnout: float,
    tick: float,
    auctions: int,
    scale: float = 1.0,
    spearman: float = 0.0,
) -> Auctions:
    """Ads with standing bids in whole ticks, whose presence and quality vary by auction."""
    bid = random.lognormal(np.log(scale * _MEDIAN_BID), _BID_SPREAD, ads)
    ticks, relevance = np.ceil(bid / tick), lahaie.RELEVANCE.rvs(ads, random_state=random)
    if spearman:
        # The same bids and relevances, paired anew.
        pairs = draw_bidders(stats.uniform(), stats.uniform(), spearman, [ads], _SEED)
        ticks[np.argsort(pairs.bid)] = np.sort(ticks)
        relevance[np.argsort(pairs.quality)] = np.sort(relevance)
    present = random.random((auctions, ads)) < turnout
    ad = np.nonzero(present)[1]
    quality = relevance[ad] * random.lognormal(0, 0.2, len(ad))
    return Auctions.of(np.round(ticks * tick, 2)[ad], quality, sizes=present.sum(1))


def _revenue_chart(tradeoffs: Tradeoffs, optimum: float | None = None, note: str = "") -> Spec:
    curves = {
        name: (tradeoffs.reserves, tradeoffs.families[name][_REVENUE]) for name in (ANCHORED, PRICE)
    }
    if optimum is not None:
        curves["Myerson's optimum"] = (tradeoffs.reserves[[0, -1]], np.full(2, optimum))
    return lines(curves, Axis(f"Reserve per click, r{note}"), Axis("Change in revenue", LIFT))


def _peak(tradeoffs: Tradeoffs, family: str) -> str:
    revenue = tradeoffs.families[family][_REVENUE]
    return f"{percent(revenue.max())} at r\u00a0=\u00a0{tradeoffs.reserves[revenue.argmax()]:g}"


def _by_reserve(title: str, theirs: str, tradeoffs: Tradeoffs, optimum: float) -> Exhibit:
    peak = int(tradeoffs.families[ANCHORED][_REVENUE].argmax())
    is_ahead = tradeoffs.advantage[1 : peak + 1] > 0
    rows = [
        [f"{tradeoffs.reserves[at]:g}"]
        + [percent(tradeoffs.families[name][_REVENUE, at]) for name in (ANCHORED, PRICE)]
        for at in range(5, len(tradeoffs.reserves), 5)
    ]
    return Exhibit(
        title=title,
        theirs=theirs,
        ours=f"Anchoring peaks with {_peak(tradeoffs, ANCHORED)}, and the plain reserve with "
        f"{_peak(tradeoffs, PRICE)}. Myerson's auction gives {percent(optimum)}. "
        f"Anchoring is ahead at {is_ahead.sum()} of the {len(is_ahead)} reserves up to its peak.",
        charts=[_revenue_chart(tradeoffs, optimum)],
        table=FigureTable(["Our revenue at r", ANCHORED, PRICE], rows),
    )


def _frontier(
    title: str, theirs: str, tradeoffs: Tradeoffs, metric: str, difference: str = ""
) -> Exhibit:
    within = {
        name: [tradeoffs.revenue_within(name, metric, loss) for loss in LOSSES]
        for name in tradeoffs.families
    }
    leaders = [max(within, key=lambda name: within[name][at]) for at in range(len(LOSSES))]
    if set(leaders) != {ANCHORED} and not difference:
        difference = (
            "Anchoring does not lead throughout here. The plain reserve's revenue is only an upper "
            "bound, and the paper's position effects may not be ours."
        )
    row = METRICS.index(metric)
    near = {
        name: lifts[:, lifts[row] >= -_MOST_DRAWN_LOSS]
        for name, lifts in tradeoffs.families.items()
    }
    points = {name: (lifts[row], lifts[_REVENUE]) for name, lifts in near.items()}
    cloud = {BOTH: points.pop(BOTH)} if BOTH in points else None
    return Exhibit(
        title=title,
        theirs=theirs,
        ours=" ".join(_lead(name, leaders, within, metric) for name in dict.fromkeys(leaders)),
        difference=difference,
        charts=[
            lines(points, Axis(f"Change in {metric}", LIFT), Axis("Change in revenue", LIFT), cloud)
        ],
        table=FigureTable(
            [f"Our revenue, by loss of {metric}", *(f"≤ {loss:.0%}" for loss in LOSSES)],
            [
                [name, *(percent(lift) if np.isfinite(lift) else "none" for lift in lifts)]
                for name, lifts in within.items()
            ],
        ),
    )


def _lead(name: str, leaders: list[str], within: dict[str, list[float]], metric: str) -> str:
    """A sentence on the losses at which the rule `name` earns most, and by how much."""
    led = [at for at, leader in enumerate(leaders) if leader == name]
    rivals = np.max([lifts for other, lifts in within.items() if other != name], axis=0)
    losses = ", ".join(f"{LOSSES[at]:.0%}" for at in led)
    margins = ", ".join(f"{100 * (within[name][at] - rivals[at]):.2f}" for at in led)
    return (
        f"Within a loss of {losses} of {metric}, “{name}” earns most. It leads the next rule by "
        f"{margins} points."
    )


def _replayed(tradeoffs: Tradeoffs) -> str:
    return (
        f"anchoring is ahead at {(tradeoffs.advantage > 1e-9).sum()} of "
        f"{len(tradeoffs.reserves)} reserves and behind at {(tradeoffs.advantage < -1e-9).sum()}"
    )


def _figure_7() -> Exhibit:
    markets = {s: at_fixed_bids(thick_market(s)) for s in (0, lahaie.SPEARMAN)}
    return Exhibit(
        title="Figure 7: a thick market at fixed bids (simulated)",
        theirs="On a keyword with over 500 bidders, anchoring consistently earns more, and its "
        "curve is smoother.",
        ours=" ".join(
            f"With correlation {spearman:g} of bid and relevance, {_replayed(tradeoffs)}. It peaks "
            f"with {_peak(tradeoffs, ANCHORED)}, and the plain reserve with "
            f"{_peak(tradeoffs, PRICE)}."
            for spearman, tradeoffs in markets.items()
        ),
        difference=f"{_SIMULATED}: 500 ads with lognormal bids in cents, a tenth of them in each "
        f"auction, and {_REPLAY_SLOTS} slots. At fixed bids no theorem favours anchoring. It "
        "raises an ad's price only if the next ad is less relevant, and lowers it otherwise, so "
        "the result depends on the market.",
        charts=[
            _revenue_chart(tradeoffs, note=f" (correlation {spearman:g})")
            for spearman, tradeoffs in markets.items()
        ],
    )


def _figure_8() -> Exhibit:
    auctions = thin_market()
    tradeoffs = at_fixed_bids(auctions)
    bids, counts = np.unique(auctions.bid, return_counts=True)
    worst = tradeoffs.advantage.argmin()
    reserve = tradeoffs.reserves[worst]
    fall = {
        name: -100 * np.diff(tradeoffs.families[name][_REVENUE])[worst]
        for name in (ANCHORED, PRICE)
    }
    return Exhibit(
        title="Figure 8: a thin market at fixed bids (simulated)",
        theirs="With under ten bidders, the plain reserve earns somewhat more where it sits on a "
        "common bid, which then pays in full. Elsewhere anchoring earns more, and it falls off "
        "more gently.",
        ours=f"Here {_replayed(tradeoffs)}. It compares worst at r = {reserve:g} "
        f"({percent(tradeoffs.advantage[worst])}), and the nearest standing bid is "
        f"{bids[np.abs(bids - reserve).argmin()]:g}. One cent more then costs the plain reserve "
        f"{fall[PRICE]:.1f} points, and anchoring {fall[ANCHORED]:.1f}.",
        difference=f"{_SIMULATED}: eight ads that bid in steps of ten cents. Where revenue drops "
        "depends on those eight bids.",
        charts=[
            _revenue_chart(tradeoffs),
            bars(bids, counts / counts.sum(), Axis("Bid"), Axis("Share of all bids", ".0%")),
        ],
    )


def _figure_9() -> Exhibit:
    tradeoffs = at_fixed_bids(many_keywords())
    return _frontier(
        "Figure 9: one setting for many keywords, at fixed bids (simulated)",
        "Over a week of all queries, with a least bid of five cents, anchoring trades clicks for "
        "revenue better than a plain reserve. A reserve score loses both.",
        tradeoffs,
        "clicks",
        f"{_SIMULATED}: 300 keywords, mostly thin. At its best a reserve score changes revenue "
        f"here by {percent(tradeoffs.families[SCORE][_REVENUE].max())}. Our ads all draw relevance "
        "from one distribution, so one score may suit them better than it suits real queries. Our "
        "anchor starts at the least bid, where it already changes clicks by "
        f"{percent(tradeoffs.families[ANCHORED][METRICS.index('clicks'), 0])}.",
    )
