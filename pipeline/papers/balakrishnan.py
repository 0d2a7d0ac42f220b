"""Balakrishnan and Kambhampati, "Click Efficiency": Figures 3 and 4."""

# ruff: noqa: RUF001, RUF002 (the paper's alpha)

from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy import stats

from pipeline.papers.charts import Axis, lines
from pipeline.papers.exhibit import Exhibit, FigureTable, Paper
from replay import Auctions, Policy, Ranker, Users, allocate, click_efficiency
from replay.arrays import Floats

ALPHAS = np.arange(1, 11) / 10
_LISTS, _LENGTH, _SEED = 1_000, 50, 0
_ZIPF = 1.5

EFFICIENCY = "Click efficiency"
BY_BID, BY_PROFIT = "By bid", "By bid × click chance"
PROBABILITY, PERCEIVED, ABANDONMENT = "By relevance (PRP)", "Perceived relevance", "Abandonment"

Panel = Literal["3a", "3b", "4a", "4b"]
_EFFICIENCY = {EFFICIENCY: click_efficiency("relevance")}
_PROBABILITY = {PROBABILITY: click_efficiency("relevance", "no_abandonment")}
_PERCEIVED = {PERCEIVED: click_efficiency("relevance", "equal_stopping")}
_ABANDONMENT = {ABANDONMENT: click_efficiency("relevance", "clicks_follow_relevance")}
_RANKERS: dict[Panel, dict[str, Ranker]] = {
    "3a": {
        EFFICIENCY: click_efficiency(),
        BY_BID: click_efficiency("bid", "no_abandonment"),
        BY_PROFIT: click_efficiency("bid", "equal_stopping"),
    },
    "3b": _EFFICIENCY | _ABANDONMENT | _PROBABILITY,
    "4a": _EFFICIENCY | _PERCEIVED | _PROBABILITY,
    "4b": _EFFICIENCY | _ABANDONMENT | _PROBABILITY,
}


def expected_utility(utility: Floats, ctr: Floats, continuation: Floats, again: Floats) -> Floats:
    """The expected utility of each ranked list, from arrays of shape (slots, lists).

    `again[k]` is the chance that a user reads on after click k + 1. Cascade users do not count
    their clicks, so this follows the share of users who have made each number of them.
    """
    reach = np.zeros((len(utility) + 1, utility.shape[1]))
    reach[0], total = 1.0, np.zeros(utility.shape[1])
    for slot in range(len(utility)):
        clicks = reach[: slot + 1] * ctr[slot]
        total += clicks.sum(0) * utility[slot]
        reach[: slot + 1] *= continuation[slot]
        reach[1 : slot + 2] += clicks * again[: slot + 1, None]
    return total


def utilities(panel: Panel) -> dict[str, Floats]:
    """Each ranking's expected utility, as (α × list)."""
    value, appeal, leaving = 1 - np.random.default_rng(_SEED).random((3, _LISTS * _LENGTH))
    wants_more = stats.zipf(_ZIPF).sf(np.arange(_LENGTH + 1))
    again = wants_more[1:] / wants_more[:-1]
    by_ranking = {name: np.empty((len(ALPHAS), _LISTS)) for name in _RANKERS[panel]}
    for row, alpha in enumerate(ALPHAS):
        ctr = alpha * appeal
        abandonment = alpha - ctr if panel == "4a" else (1 - alpha) * leaving
        utility = ctr if panel == "4b" else value
        auctions = Auctions.of(utility, utility, sizes=np.full(_LISTS, _LENGTH))
        users = Users.cascade(ctr, np.maximum(1 - ctr - abandonment, 0))
        for name, ranker in _RANKERS[panel].items():
            page = allocate(auctions, Policy(slots=_LENGTH, ranker=ranker), users)
            rows = page.order.reshape(_LISTS, _LENGTH).T.copy()
            by_ranking[name][row] = expected_utility(
                utility[rows], ctr[rows], users.continuation[rows], again
            )
    return by_ranking


def reproduce() -> Paper:
    panels = {panel: utilities(panel) for panel in _RANKERS}
    peak = ALPHAS[panels["4a"][PROBABILITY].mean(1).argmax()]
    return Paper(
        authors="Balakrishnan and Kambhampati",
        title="Click Efficiency: A Unified Optimal Ranking for Online Ads and Documents",
        setting=f"Lists of {_LENGTH} have utilities uniform up to 1, click chances uniform up to α "
        "and abandonment chances uniform up to 1 − α. The number of clicks that a user wants "
        f"follows Zipf's law with exponent {_ZIPF}. The paper samples users; we take the exact "
        f"expectation over users for each of {_LISTS:,} lists. It prints no numbers for these "
        "figures. PRP is the probability ranking principle.",
        exhibits=[
            _exhibit(
                "Figure 3a: ads",
                "Click efficiency earns most at every α, against the rankings of Overture (by bid) "
                "and Google (by bid × click chance).",
                panels["3a"],
                _versus(panels["3a"], BY_BID) + _versus(panels["3a"], BY_PROFIT),
                "Bids clicked, per user",
            ),
            _exhibit(
                "Figure 3b: documents",
                "Click efficiency comes first, abandonment ranking second and PRP last. They meet "
                "at α = 1, where nobody abandons.",
                panels["3b"],
                _versus(panels["3b"], ABANDONMENT) + _versus(panels["3b"], PROBABILITY),
            ),
            _exhibit(
                "Figure 4a: click and abandonment chances that sum to α",
                "Ranking by perceived relevance coincides with click efficiency. PRP does far "
                "worse, and declines beyond α = 0.2.",
                panels["4a"],
                _versus(panels["4a"], PERCEIVED)
                + _versus(panels["4a"], PROBABILITY)
                + f"PRP peaks at α = {peak:g}.",
                difference="The setting as described gives PRP no reason to decline: whatever α, "
                "half of the users who stop at a document click it. The paper offers only a guess "
                "at the cause. Its caption also ties abandonment to relevance, where its text "
                "ties it to the click chance; we follow the text.",
            ),
            _exhibit(
                "Figure 4b: click chance equal to relevance",
                "Abandonment ranking coincides with click efficiency. PRP is nearer to them than "
                "in Figure 3b, and reaches them at α = 1.",
                panels["4b"],
                _versus(panels["4b"], ABANDONMENT) + _versus(panels["4b"], PROBABILITY),
            ),
        ],
    )


def _versus(by_ranking: Mapping[str, Floats], name: str) -> str:
    lift = by_ranking[name].mean(1) / by_ranking[EFFICIENCY].mean(1) - 1
    if np.allclose(lift, 0):
        return f"“{name}” equals click efficiency at every α. "
    return (
        f"“{name}” trails click efficiency at {(lift < -1e-9).sum()} of {len(lift)} values of α, "
        f"by up to {-lift.min():.0%}. "
    )


def _exhibit(
    title: str,
    theirs: str,
    by_ranking: Mapping[str, Floats],
    ours: str,
    measure: str = "Relevance clicked, per user",
    difference: str = "",
) -> Exhibit:
    shown = [1, 5, 9]
    rows = [
        [name] + [f"{u.mean():.3f} ± {stats.sem(u):.3f}" for u in by_alpha[shown]]
        for name, by_alpha in by_ranking.items()
    ]
    curves = {name: (ALPHAS, by_alpha.mean(1)) for name, by_alpha in by_ranking.items()}
    return Exhibit(
        title=title,
        theirs=theirs,
        ours=ours,
        difference=difference,
        charts=[lines(curves, Axis("α, the greatest click chance"), Axis(measure))],
        table=FigureTable(["Ours", *(f"α = {alpha:g}" for alpha in ALPHAS[shown])], rows),
    )
