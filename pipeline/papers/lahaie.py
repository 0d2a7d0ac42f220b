"""Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions"."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from estimators.monte_carlo import EquilibriumOutcomes, draw_bidders, equilibrium_outcomes
from pipeline.formatting import number, percent
from pipeline.papers.charts import Axis, lines
from pipeline.papers.exhibit import Exhibit, FigureTable, Paper
from pipeline.report.charts.style import LIFT, Spec
from replay import Auctions, Policy, Users
from replay.arrays import Floats
from replay.outcomes import METRICS

VALUE, RELEVANCE = stats.lognorm(0.71, scale=np.exp(0.35)), stats.beta(2.71, 25.43)
BIDDERS, SLOTS, SPEARMAN = 13, 12, 0.4
DECAY = 0.75  # Ours: the paper does not publish its position effects.
EXPONENTS = np.arange(-20, 21) / 10
RESERVE_SCORES = np.arange(17) / 20

_SHOWN = ("revenue", "welfare", "clicks")
_AUCTIONS, _AUCTIONS_PER_CORRELATION, _SEED = 40_000, 10_000, 0
_MOST_LOSS = 0.05


@dataclass(frozen=True)
class OutcomeCurves:
    """Revenue, welfare and clicks per auction, as one setting of the rule varies.

    Each array has a row for each of the three and a column for each setting. Lifts are over
    exponent 1 with no reserve.
    """

    settings: Floats
    mean: Floats
    mean_se: Floats
    lift: Floats
    lift_se: Floats

    @classmethod
    def of(cls, settings: Floats, outcomes: EquilibriumOutcomes) -> "OutcomeCurves":
        rows = [METRICS.index(name) for name in _SHOWN]
        parts = (outcomes.mean, outcomes.mean_se, outcomes.lift, outcomes.lift_se)
        return cls(settings, *(part[rows, 1:] for part in parts))

    def index(self, setting: float) -> int:
        return int(np.flatnonzero(np.isclose(self.settings, setting))[0])

    def best(self, most_loss: float = 1.0) -> float:
        """Return the best setting for revenue, losing at most `most_loss` of welfare or clicks."""
        allowed = (self.lift[1:] >= -most_loss).all(0)
        return float(self.settings[np.argmax(np.where(allowed, self.lift[0], -np.inf))])


def bidders(spearman: float = SPEARMAN, auctions: int = _AUCTIONS) -> Auctions:
    return draw_bidders(VALUE, RELEVANCE, spearman, np.full(auctions, BIDDERS), _SEED)


def position_users(auctions: Auctions, slots: int = SLOTS) -> Users:
    return Users.position(auctions.quality, DECAY ** np.arange(slots))


def by_exponent(auctions: Auctions) -> OutcomeCurves:
    return _sweep(auctions, EXPONENTS, [Policy(slots=SLOTS, exponent=e) for e in EXPONENTS])


def by_reserve_score(auctions: Auctions) -> OutcomeCurves:
    policies = [Policy(slots=SLOTS, reserve_score=score) for score in RESERVE_SCORES]
    return _sweep(auctions, RESERVE_SCORES, policies)


def by_correlation() -> dict[float, OutcomeCurves]:
    return {s: by_exponent(bidders(s, _AUCTIONS_PER_CORRELATION)) for s in (-1, -0.5, 0, 0.5, 1)}


def reproduce() -> Paper:
    typical = bidders()
    return Paper(
        authors="Lahaie and Pennock",
        title="Revenue Analysis of a Family of Ranking Rules for Keyword Auctions",
        setting=f"{BIDDERS} bidders compete for {SLOTS} slots, ranked by bid × relevance to a "
        "power, in the lowest symmetric Nash equilibrium (SNE). Values and relevances follow the "
        "paper's lognormal and beta fits, joined by a Gaussian copula. Its position effects are "
        f"unpublished, so each slot here keeps {DECAY:.0%} of the attention of the one above. "
        "Within a figure, every rule meets the same bidders.",
        exhibits=[
            _figure_2(by_correlation()),
            _figure_3(by_exponent(typical)),
            _figure_4(by_reserve_score(typical)),
        ],
    )


def _sweep(auctions: Auctions, settings: Floats, policies: list[Policy]) -> OutcomeCurves:
    users = position_users(auctions)
    return OutcomeCurves.of(
        settings, equilibrium_outcomes(auctions, users, [Policy(slots=SLOTS), *policies])
    )


def _figure_2(sweeps: dict[float, OutcomeCurves]) -> Exhibit:
    error = max((sweep.mean_se / sweep.mean).max() for sweep in sweeps.values())
    return Exhibit(
        title="Figure 2: the exponent, at five Spearman correlations of value and relevance",
        theirs="The lower the correlation, the higher the best exponent, which can be negative. "
        "Ranking by bid earns more than ranking by revenue at positive correlations, less at "
        "negative ones, and about the same at zero. Standard errors are under 1%.",
        ours="From correlation −1 to 1, the best exponents are "
        + ", ".join(number(sweep.best(), 1) for sweep in sweeps.values())
        + ". Ranking by bid changes revenue by "
        + ", ".join(percent(sweep.lift[0, sweep.index(0)]) for sweep in sweeps.values())
        + f". Standard errors are at most {error:.1%}, from {_AUCTIONS_PER_CORRELATION:,} "
        "auctions each.",
        difference="The paper rescales its vertical axes, so only shapes compare. At zero "
        f"correlation our two rules differ by {_with_error(sweeps[0], 0, sweeps[0].index(0))}. "
        "Where they break even depends on the position effects, which are our guess.",
        charts=[
            lines(
                {f"{s:g}".replace("-", "−"): (EXPONENTS, w.mean[row]) for s, w in sweeps.items()},
                Axis("Exponent (one curve for each correlation)"),
                Axis(f"{name.title()} per auction"),
            )
            for row, name in enumerate(_SHOWN)
        ],
    )


def _figure_3(sweep: OutcomeCurves) -> Exhibit:
    best, careful = sweep.best(), sweep.best(_MOST_LOSS)
    return Exhibit(
        title=f"Figure 3: the exponent, at correlation {SPEARMAN}",
        theirs="Exponent 0 earns most. If welfare and clicks may fall by no more than 5%, the best "
        "exponent is 0.6.",
        ours=f"Exponent {number(best, 1)} earns most, at "
        f"{percent(sweep.lift[0, sweep.index(best)])}. Within the {_MOST_LOSS:.0%} limit the best "
        f"is {number(careful, 1)}, at {percent(sweep.lift[0, sweep.index(careful)])} "
        f"({_AUCTIONS:,} auctions).",
        difference="The position effects are our guess. They set how much a change of order "
        "matters, so the sizes cannot be expected to agree to within sampling error.",
        charts=[_lifts(sweep, "Exponent", "Change from exponent 1")],
        table=_compared(
            sweep, "Exponent", {0: ["+25%", "−9%", "−17%"], 0.6: ["+11%", "≥ −5%", "≥ −5%"]}
        ),
    )


def _figure_4(sweep: OutcomeCurves) -> Exhibit:
    best = sweep.best()
    revenue, welfare, clicks = map(percent, sweep.lift[:, sweep.index(best)])
    return Exhibit(
        title="Figure 4: a reserve score instead",
        theirs="The best reserve score is 0.2. It gains less than a lower exponent does and costs "
        "more, because it takes ads off the page.",
        ours=f"The best reserve score, in steps of {RESERVE_SCORES[1]:g}, is {best:g}: revenue "
        f"{revenue}, welfare {welfare}, clicks {clicks}.",
        difference="A reserve empties the lowest slots, so its cost depends on the attention that "
        "they get, which is our guess.",
        charts=[_lifts(sweep, "Reserve score", "Change from no reserve")],
        table=_compared(sweep, "Reserve score", {0.2: ["+8%", "−13%", "−26%"]}),
    )


def _lifts(sweep: OutcomeCurves, x: str, y: str) -> Spec:
    curves = {name.title(): (sweep.settings, sweep.lift[row]) for row, name in enumerate(_SHOWN)}
    return lines(curves, Axis(x), Axis(y, LIFT))


def _with_error(sweep: OutcomeCurves, row: int, index: int) -> str:
    error = np.ceil(1e4 * sweep.lift_se[row, index]) / 100  # Rounded up, so never shown as 0.
    return f"{percent(sweep.lift[row, index])} ± {error:.2f}"


def _compared(sweep: OutcomeCurves, name: str, printed: dict[float, list[str]]) -> FigureTable:
    rows = [
        [
            f"{name} {setting:g}: {metric}",
            theirs[row],
            _with_error(sweep, row, sweep.index(setting)),
        ]
        for setting, theirs in printed.items()
        for row, metric in enumerate(_SHOWN)
    ]
    return FigureTable(["Change", "Paper", "Ours"], rows)
