"""Myerson's ranking where each keyword has its own distributions.

A curve of virtual values is tabulated for each spread of values, correlation and relevance, on
coarse grids. Each candidate stretches the nearest one to its keyword's level of values.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from estimators.distributions import correlation_of
from estimators.keyword_levels import KeywordShapes, log_odds
from replay import Auctions, Ranker, Scoring, Users
from replay.arrays import Floats, Ints
from replay.rankers.virtual_value import MOST_CORRELATION, VIRTUAL_VALUE, Distribution, ironed
from replay.scoring import Curves

KEYWORD_COLUMN = "keyword number"
"""The column of the auctions that has each candidate's index into the `KeywordShapes`."""

_SCORES = np.linspace(-5.5, 5.5, 1101)
_RELEVANCE_STEP = 0.5
_RELEVANCES = np.arange(-4, 4.1, _RELEVANCE_STEP)
_STEP = 0.1  # Of the log of the spread, and of the correlation.


def virtual_value_by_keyword(
    value: Distribution, relevance: Distribution | None, shapes: KeywordShapes
) -> Ranker:
    """Make the ranker, from the typical keyword's distributions and how each keyword differs."""
    median = float(value.ppf(0.5))
    logs, correlation = np.log(value.ppf(ndtr(_SCORES)) / median), correlation_of(shapes.spearman)
    usual = np.median(correlation)
    steps = np.column_stack([np.log(shapes.value_spread), correlation - usual]) / _STEP
    kinds, kind = np.unique(np.rint(steps), axis=0, return_inverse=True)
    spreads = np.exp(kinds[:, 0] * _STEP)
    correlations = np.clip(usual + kinds[:, 1] * _STEP, -MOST_CORRELATION, MOST_CORRELATION)
    grid = np.linspace(logs[0], logs[-1], len(logs)) * spreads.max()
    # A narrow distribution needs scores far past its table, where it goes on like a lognormal.
    far = [np.concatenate([100 * each[:1], each, 100 * each[-1:]]) for each in (logs, _SCORES)]
    bids, heights = np.exp(grid), []
    for spread, rho in zip(spreads, correlations, strict=True):
        scores = np.interp(grid / spread, far[0], far[1])
        above = ndtr((rho * _RELEVANCES[:, None] - scores) / np.sqrt(1 - rho**2))
        heights += [ironed(bids, share) for share in above]
    sigma = np.diff(np.interp([-1, 1], _SCORES, logs))[0] / 2
    scoring = _Scoring(
        shapes,
        (bids[1:] + bids[:-1]) / 2,
        np.array(heights),
        kind * len(_RELEVANCES),
        shapes.values(median, np.arange(len(kind))),
        correlation * sigma * shapes.value_spread,
        log_odds(relevance.ppf(ndtr(_RELEVANCES))) if relevance else _RELEVANCES,
    )
    return Ranker("virtual_value", scoring, **vars(VIRTUAL_VALUE))


@dataclass(frozen=True, eq=False)
class _Scoring:
    shapes: KeywordShapes
    bids: Floats
    """As multiples of a keyword's median value."""
    heights: Floats
    first_curve: Ints
    median: Floats
    slope: Floats
    """By keyword, how much log value rises with the normal score of relevance."""
    relevances: Floats
    """The typical keyword's log odds of a click, at each of `_RELEVANCES`."""

    def __call__(self, auctions: Auctions, users: Users, exponent: float | Floats) -> Scoring:
        keyword = auctions.column(KEYWORD_COLUMN).astype(np.int64)
        typical = self.shapes.typical_log_odds(users.ctr, keyword)
        score = np.interp(typical, self.relevances, _RELEVANCES)
        nearest = np.rint((score - _RELEVANCES[0]) / _RELEVANCE_STEP).astype(np.int64)
        # For a lognormal, the rest of the way from the nearest curve is exactly a stretch.
        scale = self.median[keyword] * np.exp(self.slope[keyword] * (score - _RELEVANCES[nearest]))
        curves = Curves(self.bids, self.heights, self.first_curve[keyword] + nearest, scale)
        return Scoring(users.ctr * scale, curves=curves)
