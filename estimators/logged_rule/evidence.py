"""First estimates of a logged rule's settings, from the order and the prices of neighbouring ads.

A second price is a simple function of the next ad's bid and quality, so a robust regression comes
near the exponent, the anchor, the bonus weight and the increment.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from estimators.logged_rule.fidelity import LoggedOutcomes
from replay import Auctions, Policy, Users
from replay.arrays import NOISE, Bools, Floats, Ints
from replay.scoring import Scoring, Terms, least_bid, score_at

_EXPONENTS = np.arange(-20, 41) / 20
_ENOUGH_PAIRS = 30

Change = dict[str, Any]


@dataclass(frozen=True)
class RuleEvidence:
    """Logged auctions, a `guess` at their rule, and the settings that are `free` to differ."""

    auctions: Auctions
    users: Users
    logged: LoggedOutcomes
    guess: Policy
    free: frozenset[str]

    @cached_property
    def shown(self) -> Bools:
        return self.logged.shown

    @cached_property
    def priced(self) -> Ints:
        return np.flatnonzero(self.shown & ~np.isnan(self.logged.price))

    @cached_property
    def terms(self) -> Terms:
        """The bids per click, and the rates between units, which no setting changes."""
        return self.guess.terms(self.auctions)

    @cached_property
    def price(self) -> Floats:
        """The logged prices, per click."""
        return self.terms.in_clicks(self.logged.price)

    @cached_property
    def reserve_rate(self) -> Floats:
        """What a reserve price of 1 comes to per click, for each candidate."""
        return replace(self.guess, reserve_price=1.0).reserves(self.auctions)

    @cached_property
    def bonus(self) -> Floats:
        bonus = self.auctions.bonus
        return np.zeros(len(self.price)) if bonus is None else bonus

    @cached_property
    def in_reserve_unit(self) -> Floats:
        """The logged prices in the unit of reserves, or without prices, the shown bids."""
        rows, amounts = (
            (self.priced, self.price) if len(self.priced) else (self.shown, self.terms.bid)
        )
        rate = self.reserve_rate[rows]
        return np.asarray(amounts[rows][rate > 0] / rate[rate > 0])

    def _neighbours(
        self, exponent: float, anchor: float | Floats, bonus_weight: float
    ) -> tuple[Ints, Ints]:
        line = self._line(exponent, bonus_weight, slice(None))
        score = np.where(self.terms.bid > 0, score_at(self.terms.bid, *line, anchor), -np.inf)
        return self.logged.neighbours(self.auctions, score, _ENOUGH_PAIRS)

    def _line(
        self, exponent: float, bonus_weight: float, rows: Ints | slice
    ) -> tuple[Floats, Floats]:
        """Some rows' weights and bonuses. Those that the guess takes from columns are as given."""
        if self._given is not None:
            return self._given.weight[rows], self._given.bonuses[rows]
        weight = np.exp(np.clip(exponent, -10, 10) * self.auctions.log_quality[rows])
        return weight, bonus_weight * self.bonus[rows]

    @cached_property
    def _given(self) -> Scoring | None:
        is_given = self.guess.formula or self.guess.exponents or self.guess.bonus_weights
        return self.guess.scoring(self.auctions, self.users) if is_given else None

    def by_order(self) -> Change:
        """The exponent, anchor and bonus weight that put most neighbours in their logged order."""
        auctions, guess, bid = self.auctions, self.guess, self.terms.bid
        has_bonus = "bonus_weight" in self.free and self.bonus.any()
        varies = has_bonus or np.ptp(auctions.quality) > 0
        if self.logged.position is None or self._given is not None or not varies:
            return {}
        upper, lower = self._neighbours(guess.exponent, 0.0, guess.bonus_weight)
        if not len(upper):
            return {}
        anchors: list[float | None] = [0.0]
        if "ranker" in self.free or guess.anchored:
            lowest = (bid / np.maximum(self.reserve_rate, 1e-150))[self.shown].min()
            # A coarser grid of anchors leaves time for the bonus weights.
            steps = 8 if has_bonus else 40
            levels = np.arange(1, steps + 1) / steps * lowest
            anchors += levels.tolist() if "reserve_price" in self.free else [None]
        exponents = (
            _EXPONENTS[np.argsort(abs(_EXPONENTS - guess.exponent), kind="stable")]
            if "exponent" in self.free
            else np.array([guess.exponent])
        )
        weights = np.exp(exponents[:, None] * auctions.log_quality[[upper, lower]][:, None])
        bonus_gap = self.bonus[upper] - self.bonus[lower]

        def best_at(anchor: float | None) -> tuple[int, Change]:
            reserve = guess.reserves(auctions) if anchor is None else anchor * self.reserve_rate
            above, below = weights * np.maximum(bid - reserve, 0)[[upper, lower]][:, None]
            lead = above * (1 + NOISE) - below
            bonus_weights = np.full(len(exponents), guess.bonus_weight)
            if has_bonus:
                bonus_weights = np.array([_most_in_order(row, bonus_gap) for row in lead])
            counts = (lead + bonus_weights[:, None] * bonus_gap >= 0).sum(1)
            best = counts.argmax()
            change = {
                "exponent": float(exponents[best]),
                "bonus_weight": float(bonus_weights[best]),
            }
            if anchor != 0:
                change |= {"ranker": "anchored", "reserve_price": round(anchor or 0, 3)}  # type: ignore[dict-item]
            return counts[best], change

        return max(map(best_at, anchors), key=lambda found: found[0])[1]

    def regression(
        self, anchored: bool, exponent: float, bonus_weight: float
    ) -> tuple[float, float, float, float] | None:
        """Estimate the exponent, anchor, offset and bonus weight from neighbouring ads' prices.

        The model is that a price is the least bid that earns the next ad's score, plus the offset.
        """
        auctions, price, guess, bid = self.auctions, self.price, self.guess, self.terms.bid
        if not len(self.priced) or not len(self.in_reserve_unit):
            return None
        if anchored != guess.anchored and "ranker" not in self.free:
            return None
        floor, lowest, rate = (
            guess.reserves(auctions),
            self.in_reserve_unit.min(),
            self.reserve_rate,
        )
        fits_anchor = anchored and "reserve_price" in self.free
        known = floor * (anchored and not fits_anchor)
        fits_bonus = "bonus_weight" in self.free and self.bonus.any()
        # The weight may be of any size, so its steps are in proportion to it.
        bonus_step = fits_bonus * (abs(bonus_weight) or 1.0)
        moving = np.array(["exponent" in self.free, fits_anchor, True, bonus_step], np.float64)
        point = np.array([exponent, lowest * fits_anchor, 0.0, bonus_weight])
        per_click = self.terms.in_clicks(np.ones(len(bid)))
        for scale in (0.1, 0.01, 0.002):
            upper, lower = self._neighbours(point[0], known + point[1] * rate, point[3])
            # A price at the floor or at the bid says nothing of the ad below.
            by_rival = (price > np.maximum(lowest * rate, floor) * (1 + NOISE)) & (price < bid)
            upper, lower = upper[by_rival[upper]], lower[by_rival[upper]]
            if len(upper) < 3:
                return None

            def misses(
                step: Floats, start: Floats = point, upper: Ints = upper, lower: Ints = lower
            ) -> Floats:
                exponent, anchor, offset, bonus_weight = start + moving * step

                def line(rows: Ints) -> tuple[Floats, Floats, Floats]:
                    return *self._line(exponent, bonus_weight, rows), known[rows] + anchor * rate[
                        rows
                    ]

                paid = least_bid(score_at(bid[lower], *line(lower)), *line(upper))
                return np.append(paid + offset * per_click[upper] - price[upper], 1e-6 * step)

            tick = self.logged.tick * float(np.median(per_click[upper]))
            width = max(scale * float(np.median(price[upper])), tick)
            fitted = least_squares(
                misses, np.zeros(4), loss="cauchy", f_scale=width, max_nfev=40, xtol=1e-12
            )
            point = point + moving * fitted.x
        return float(np.clip(point[0], -10, 10)), float(point[1]), float(point[2]), float(point[3])


def _most_in_order(lead: Floats, bonus_gap: Floats) -> float:
    """A round weight w that makes `lead + w × bonus_gap` at least 0 for the most pairs of ads."""
    moved = bonus_gap != 0
    if not moved.any():
        return 0.0
    crossing = -lead[moved] / bonus_gap[moved]
    order = np.argsort(crossing)
    best = int(np.append(0, np.sign(bonus_gap[moved])[order].cumsum()).argmax())
    beyond = 2 * np.abs(crossing).max() + 1
    edges = np.concatenate([[-beyond], crossing[order], [beyond]])
    low, high = edges[best], edges[best + 1]
    middle = (low + high) / 2
    return next((w for w in (0.0, 1.0, *rounded(middle)) if low <= w <= high), float(middle))


def tidy(amount: float) -> float:
    """Remove the noise that converting between units leaves in the last digits."""
    return float(f"{amount:.13g}")


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` to `high`, or of those the most central."""
    middle = float(low + high) / 2
    tries = (float(f"{middle:.{digits}g}") for digits in range(1, 16))
    return next((number for number in (0.0, *tries) if low <= number <= high), middle)


def rounded(amount: float) -> list[float]:
    """Round `amount` to ever more digits."""
    return list(dict.fromkeys(float(f"{amount:.{digits}g}") for digits in (1, 2, 3, 4, 6, 9)))
