"""Find the parameters of a score's formula from logged scores, from prices, or from the order.

A second price is the least bid that earns the next ad's score, so each one is an equation in the
parameters. The order gives only inequalities, and so an interval for each parameter.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares, linprog

from estimators.decision.lifts import Z
from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.evidence import roundest
from estimators.logged_rule.fidelity import price_tick
from replay.arrays import NOISE, Bools, Floats, Ints
from replay.scoring import Scoring, Terms, least_bid, score_at

Basis = Literal["scores", "prices", "order"]

_FEWEST_EQUATIONS = 20
_ENOUGH_PAIRS = 200
_STARTS = (1.0, 0.5, 0.0, 0.1, 10.0)
_CLOSE = 0.01  # A fit whose usual error is under this share needs no other start.
_ROUNDED_WITHIN = 3.0  # Standard errors.
# A parameter is not determined if its own uncertainty could move scores by this share.
_UNDETERMINED = 0.05
_NEGLIGIBLE = 1e-9
_PRINTED = 1e-4  # An export may print its signals and prices to a few digits.


@dataclass(frozen=True)
class Estimate:
    """A parameter's value, and its interval. An end that the log does not bound is None."""

    value: float
    low: float | None
    high: float | None
    basis: Basis

    @property
    def is_determined(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def span(self) -> str:
        low, high = (None if end is None else f"{end:.4g}" for end in (self.low, self.high))
        if low and high:
            return "to four digits" if low == high else f"{low} to {high}"
        return f"at least {low}" if low else f"at most {high}" if high else "any value"

    def allows(self, value: float) -> bool:
        return (self.low is None or self.low <= value) and (self.high is None or value <= self.high)


class Scored(NamedTuple):
    """The sample's candidates under one set of parameters."""

    terms: Terms
    scoring: Scoring
    power: float

    @property
    def scores(self) -> Floats:
        return score_at(
            self.terms.bid, self.scoring.weight, self.scoring.bonuses, self.terms.anchor
        )


ScoredAt = Callable[[Mapping[str, float]], Scored]


def infer_parameters(
    sample: RuleChecker, scored_at: ScoredAt, names: list[str]
) -> dict[str, Estimate] | None:
    """Estimate the named parameters, or give None if the log holds no evidence on any score."""

    def at(point: Floats) -> Scored:
        return scored_at(dict(zip(names, point.tolist(), strict=False)))

    best: tuple[float, _Problem, Floats] | None = None
    for start in _STARTS:
        for problem in _problems(sample, at, np.full(len(names), start)):
            point = problem.solved(np.append(np.full(len(names), start), problem.further))
            if best is None or problem.error(point) < best[0] / 2:
                best = problem.error(point), problem, point
        if best and best[0] < _CLOSE:
            break
    if best is None:
        return None
    # Which loser set the last price depends on the parameters, so the pairs are found again.
    problem = next((p for p in _problems(sample, at, best[2]) if p.kind == best[1].kind), best[1])
    return dict(zip(names, problem.estimates(problem.solved(best[2]), len(names)), strict=True))


def score_errors(scored: Scored, logged: Floats) -> tuple[Floats, float]:
    """Each row's formula less its logged score, as a share, and the scale that best joins them.

    An error that the rounding of the logged scores explains is 0. A row with no score is NaN.
    """
    ours = np.where(scored.terms.bid > 0, scored.scores**scored.power, np.nan)
    ratios = (logged / np.where(ours > 0, ours, np.nan))[logged > 0]
    scale = float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else 1.0
    gap = scale * ours - logged
    size = np.maximum(np.abs(logged), np.abs(scale * ours))
    return np.where(np.abs(gap) <= price_tick(logged), 0.0, gap) / np.maximum(size, 1e-300), scale


@dataclass(frozen=True)
class _Problem:
    basis: Basis
    misses: Callable[[Floats], Floats]
    """Relative errors, which should be 0. For the order, margins, which should not be under 0."""
    further: tuple[float, ...] = ()
    """The starts of unknowns after the parameters: a price's increment, or a score's scale."""

    @property
    def kind(self) -> tuple[Basis, int]:
        return self.basis, len(self.further)

    def residuals(self, point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            misses = np.nan_to_num(self.misses(point), nan=-1.0, posinf=1e9, neginf=-1e9)
        return np.minimum(misses, 0) if self.basis == "order" else np.arcsinh(misses)

    def error(self, point: Floats) -> float:
        residuals = np.abs(self.residuals(point))
        return float(np.mean(residuals > 1e-6) if self.basis == "order" else np.median(residuals))

    def solved(self, start: Floats, fixed: int = 0) -> Floats:
        """Fit all but the first `fixed` unknowns, giving less and less weight to outliers."""
        point, width = start.copy(), 0.3 if not fixed else self._width(start)

        def residuals(free: Floats) -> Floats:
            return self.residuals(np.append(start[:fixed], free))

        for _ in range(6 if fixed < len(point) else 0):
            point[fixed:] = least_squares(
                residuals,
                point[fixed:],
                loss="cauchy",
                f_scale=width,
                x_scale="jac",
                max_nfev=30,
                gtol=1e-14,
            ).x
            if (narrower := max(self._width(point), width / 1000)) > width / 2:
                break
            width = narrower
        return point

    def _width(self, point: Floats) -> float:
        return 0.003 if self.basis == "order" else max(4 * self.error(point), _NEGLIGIBLE)

    def estimates(self, point: Floats, count: int) -> list[Estimate]:
        """Round each parameter in turn, as far as the log allows, and fit the later ones again."""
        ends, estimates = self._intervals(point, 0, Z), []
        for number, (low, high) in enumerate(ends[:count].tolist()):
            least, most = self._intervals(point, number, _ROUNDED_WITHIN)[0]
            if np.isnan(least):
                least, most = sorted(point[number] * np.array([0.7, 1.3]))
            point[number] = value = roundest(least, most)
            point = self.solved(point, number + 1)
            low, high = (None, None) if np.isnan(low) else (min(low, value), max(high, value))
            estimates.append(Estimate(value, low, high, self.basis))
        return estimates

    def _intervals(self, point: Floats, fixed: int, errors: float) -> Floats:
        """The (unknown × 2) ends for those after the `fixed`, or NaN where the log cannot tell."""
        with np.errstate(all="ignore"):
            misses, slopes = self.misses(point), self._slopes(point, fixed)
        is_fitted = np.abs(self.residuals(point)) <= 3 * self._width(point)
        used = is_fitted & np.isfinite(misses + slopes.sum(1))
        if used.sum() <= len(point):
            return np.full((len(point) - fixed, 2), np.nan)
        misses, slopes = misses[used], slopes[used]
        sizes = np.sqrt(np.mean(slopes**2, axis=0))
        is_idle = sizes * np.maximum(np.abs(point[fixed:]), 1) < _NEGLIGIBLE * 100
        sizes[is_idle], slopes[:, is_idle] = 1.0, 0.0
        within = _feasible if self.basis == "order" else partial(_confidence, errors=errors)
        moves = within(misses, slopes / sizes)
        moves[np.ptp(moves, axis=1) > 2 * _UNDETERMINED * errors] = np.nan
        return np.asarray(point[fixed:, None] + moves / sizes[:, None])

    def _slopes(self, point: Floats, fixed: int) -> Floats:
        steps = np.diag(1e-5 * np.maximum(np.abs(point), 1e-2))[fixed:]
        return np.column_stack(
            [(self.misses(point + s) - self.misses(point - s)) / (2 * s.max()) for s in steps]
        )


def _confidence(misses: Floats, slopes: Floats, errors: float) -> Floats:
    """How far each unknown may move down and up, by the sandwich estimate of its variance."""
    left, singular, right = np.linalg.svd(slopes, full_matrices=False)
    noise = np.maximum(np.abs(misses), _NEGLIGIBLE)
    is_flat = singular < 1e-5 * max(singular.max(), 1)
    influence = (left * noise[:, None] / np.where(is_flat, np.inf, singular)) @ right
    spread = np.linalg.norm(influence, axis=0) + 1e3 * np.linalg.norm(right[is_flat], axis=0) ** 2
    return np.outer(errors * spread, [-1, 1])


def _feasible(margins: Floats, slopes: Floats) -> Floats:
    """How far each unknown may move down and up before some pair of ads changes places."""
    slack = margins - 2 * min(margins.min(), 0)  # Rounded signals put a few pairs out of order.
    near = np.argsort(slack)[:2000]
    ends = [
        np.asarray(linprog(sign * unit, -slopes[near], slack[near], bounds=(-1, 1)).x) @ unit
        for unit in np.eye(slopes.shape[1])
        for sign in (1, -1)
    ]
    return np.reshape(ends, (-1, 2))


def _problems(sample: RuleChecker, at: Callable[[Floats], Scored], start: Floats) -> list[_Problem]:
    """The ways to fit the best kind of evidence that the log has."""
    logged, scored = sample.logged, at(start)
    terms = scored.terms
    if logged.score is not None:
        rows = np.flatnonzero((terms.bid > 0) & (logged.score > 0))
        if len(rows) >= _FEWEST_EQUATIONS:
            scores = logged.score[rows]

            def score_misses(point: Floats) -> Floats:
                now = at(point)
                return np.asarray(now.scores[rows] ** now.power / scores - 1)

            scale = float(np.log(score_errors(scored, logged.score)[1]))
            return [
                _Problem("scores", score_misses),
                _Problem("scores", lambda x: (score_misses(x) + 1) * np.exp(x[-1]) - 1, (scale,)),
            ]
    upper, lower = _neighbours(sample, scored)
    price, tick = (
        terms.in_clicks(logged.price),
        terms.in_clicks(np.full(len(terms.bid), logged.tick)),
    )
    floor = np.maximum(terms.reserve, np.nanmin(price[sample.logged.shown], initial=np.inf))
    by_rival = ((price > (floor + tick) * (1 + NOISE)) & (price < terms.bid - tick / 2))[upper]
    if by_rival.sum() >= max(_FEWEST_EQUATIONS, len(upper) / 20):
        paying, rival = upper[by_rival], lower[by_rival]
        unit = terms.in_clicks(np.ones(len(price)))[paying]

        def price_misses(point: Floats) -> Floats:
            now = at(point)
            line = now.scoring.weight[paying], now.scoring.bonuses[paying], terms.anchor[paying]
            paid = least_bid(now.scores[rival], *line) + point[-1] * unit
            return np.asarray(paid / price[paying] - 1)

        return [_Problem("prices", price_misses, (0.0,))]

    def margins(point: Floats) -> Floats:
        scores = at(point).scores
        above, below = scores[upper], scores[lower]
        return np.asarray(2 * (above - below) / (np.abs(above) + np.abs(below)))

    return [_Problem("order", margins)] * (len(upper) >= _FEWEST_EQUATIONS)


def _neighbours(sample: RuleChecker, scored: Scored) -> tuple[Ints, Ints]:
    return sample.logged.neighbours(
        sample.auctions, np.where(scored.terms.meets_reserve, scored.scores, -np.inf), _ENOUGH_PAIRS
    )


def infer_bar(
    sample: RuleChecker, scored: Scored, eligible_at: Callable[[float], Bools], levels: Floats
) -> Estimate:
    """Estimate a parameter of eligibility. `scored` has every candidate as eligible.

    An ad that was shown or set a price was eligible, and one that was passed over for a lower score
    was not. The value is sought among `levels`, and then between them.
    """
    auctions, logged, terms = sample.auctions, sample.logged, scored.terms
    shown, scores, bid = logged.shown, scored.scores, terms.bid

    def last_ads_score(ticks: int) -> Floats:
        """Each page's lowest score, at a bid so many ticks from that ad's price if it has one."""
        price = terms.in_clicks(logged.price + ticks * logged.tick) * (1 + ticks * _PRINTED)
        paid = score_at(price, scored.scoring.weight, scored.scoring.bonuses, terms.anchor)
        lowest = np.where(shown, np.fmin(scores, paid), np.inf)
        return auctions.spread(np.minimum.reduceat(lowest, auctions.offsets[:-1]))

    is_loser = ~shown & terms.meets_reserve
    passed_over = is_loser & (scores > last_ads_score(1))
    has_rival = shown & (
        terms.in_clicks(logged.price - logged.tick) > terms.reserve * (1 + _PRINTED)
    )
    is_priced = auctions.spread(np.logical_and.reduceat(has_rival | ~shown, auctions.offsets[:-1]))
    competed = shown | (is_loser & is_priced & ~passed_over & (scores >= last_ads_score(-1)))
    passed_over &= bid >= bid[shown].min(initial=np.inf)
    # If the log dropped the rows that were not eligible, then all that it holds were.
    is_cut = passed_over.sum() <= 0.002 * shown.sum()

    def errors(level: float) -> int:
        eligible = eligible_at(level)
        wrong = ~eligible & (bid > 0) if is_cut else np.where(eligible, passed_over, competed)
        return int(wrong.sum())

    tried = {level: errors(level) for level in levels.tolist()}
    for _ in range(5):
        order, best = _fewest_errors(tried)
        for first in {best[0] - 1, best[-1]} & {*range(len(order) - 1)}:
            between = np.linspace(order[first], order[first + 1], 8)[1:-1].tolist()
            tried |= {level: errors(level) for level in between}
    order, best = _fewest_errors(tried)
    low = order[best[0] - 1] if best[0] else None
    high = order[best[-1] + 1] if best[-1] + 1 < len(order) else None
    least, most = order[best[0]], order[best[-1]]
    if low is None and high is not None:
        least = most - 0.1 * abs(most)
    elif high is None and low is not None:
        most = least + 0.1 * abs(least)
    # A round bar may sit exactly on the edge, where the search comes only close to it.
    edge = roundest(least if low is None else low, most if high is None else high)
    found = Estimate(roundest(least, most), low, high, "order")
    return replace(found, value=edge) if errors(edge) <= tried[order[best[0]]] else found


def _fewest_errors(tried: Mapping[float, int]) -> tuple[list[float], list[int]]:
    """The levels in rising order, and the places among them of those with the fewest errors."""
    order, fewest = sorted(tried), min(tried.values())
    return order, [n for n, level in enumerate(order) if tried[level] == fewest]
