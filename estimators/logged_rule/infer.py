"""Work out the settings of the logged rule that the user left out.

A second price is a simple function of the next ad's bid and quality, so a robust regression on
neighbouring ads comes near the exponent, the anchor, the bonus weight and the increment. Each
setting is then tried at round numbers near its estimate, and the rule that replays the log best
is kept.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from estimators.logged_rule.fidelity import LoggedOutcomes, fidelity
from replay import Auctions, Policy, Users, allocate
from replay.arrays import NOISE, Bools, Floats, Ints
from replay.scoring import Terms, least_bid, score_at

_EXPONENTS = np.arange(-20, 41) / 20
_ENOUGH_PAIRS = 30
_CONVINCING = 0.9  # Of prices, before a rule is given an increment, rounding or first prices.

Change = dict[str, Any]


def infer_rule(
    auctions: Auctions, users: Users, logged: LoggedOutcomes, guess: Policy, free: Collection[str]
) -> Policy:
    """The rule that reproduces most of the log, changing only the `free` settings of `guess`.

    Among rules that do equally well, the simplest and nearest to `guess` wins.
    """
    search = _Search(auctions, users, logged, guess, frozenset(free))
    rule = search.polished(search.best(guess, search.openings()))
    plain = {key: getattr(guess, key) for key in ("pricing", "increment", "rounding", "tick")}
    if replace(rule, **plain) != rule and search.exact_share(rule) < _CONVINCING:
        search = replace(search, free=search.free - plain.keys())
        rule = search.polished(search.best(guess, search.openings()))
    return rule


@dataclass(frozen=True)
class _Search:
    auctions: Auctions
    users: Users
    logged: LoggedOutcomes
    guess: Policy
    free: frozenset[str]

    @cached_property
    def shown(self) -> Bools:
        position = self.logged.position
        return ~np.isnan(self.logged.price) if position is None else position > 0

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

    @cached_property
    def _merits(self) -> dict[Policy, tuple[float, float]]:
        return {}

    def merit(self, rule: Policy) -> tuple[float, float]:
        """How much of the log the rule reproduces, and how many prices to the last digit."""
        if rule not in self._merits:
            page = allocate(self.auctions, rule, self.users)
            counts, exact = (
                fidelity(page, logged) for logged in (self.logged, replace(self.logged, tick=0.0))
            )
            # An ad that the rule shows and the log does not is the only sign of some reserves.
            unwanted = (
                ((page.position > 0) & ~self.shown).sum() if self.logged.position is not None else 0
            )
            self._merits[rule] = (
                counts.same_position + counts.same_price + exact.same_price - unwanted,
                exact.same_price,
            )
        return self._merits[rule]

    def exact_share(self, rule: Policy) -> float:
        return self.merit(rule)[1] / max(len(self.priced), 1)

    def best(self, rule: Policy, changes: Iterator[Change]) -> Policy:
        """The first of the changes that does best, if that beats `rule`."""
        allowed = (
            {key: setting for key, setting in change.items() if key in self.free}
            for change in changes
        )
        return max(
            [rule, *(replace(rule, **change) for change in allowed)],
            key=lambda rule: self.merit(rule)[0],
        )

    def polished(self, rule: Policy) -> Policy:
        moves = (
            self.reserve_prices,
            self.reserve_scores,
            self.billings,
            self.exponents,
            self.bonus_weights,
            self.others,
            self.roundings,
        )
        for _ in range(4):
            before = rule
            for move in moves:
                rule = self.best(rule, move(rule))
            if rule == before:
                break
        # Whatever the log cannot tell from the guess goes back to it.
        for keys in (["ranker", "reserve_price"], *([key] for key in sorted(self.free))):
            simpler = replace(rule, **{key: getattr(self.guess, key) for key in keys})
            if self.merit(simpler)[0] >= self.merit(rule)[0]:
                rule = simpler
        return rule

    def openings(self) -> Iterator[Change]:
        """Yield first estimates of all the settings together, for the search to start from."""
        prices = self.logged.price[self.priced]
        lowest = _tidy(self.in_reserve_unit.min(initial=np.inf)) if len(prices) else 0.0
        is_first_price = (
            len(prices) and np.isclose(prices, self.auctions.bid[self.priced]).mean() > _CONVINCING
        )
        pricing = {"pricing": "first_price"} if is_first_price else {}
        by_order = self._by_order()
        yield {**by_order, **pricing}
        yield {"reserve_price": lowest, **by_order, **pricing}
        if is_first_price:
            return
        starts = [
            (by_order.get("exponent", 1.0), by_order.get("bonus_weight", self.guess.bonus_weight)),
            (self.guess.exponent, self.guess.bonus_weight),
        ]
        for anchored, start in product((False, True), dict.fromkeys(starts)):
            if (estimate := self._regression(anchored, *start)) is None:
                continue
            exponent, anchor, offset, bonus_weight = estimate
            for digits in (2, 3, 6):
                reserve = max(round(anchor, digits), 0.0) if anchored else lowest
                ranking = {
                    "ranker": "anchored" if anchored else "score",
                    "exponent": round(exponent, digits),
                    "reserve_price": reserve,
                    "bonus_weight": float(f"{bonus_weight:.{digits}g}"),
                }
                yield from ({**ranking, **billing} for billing in self._billings_for(offset))

    def reserve_prices(self, rule: Policy) -> Iterator[Change]:
        if "reserve_price" not in self.free or not self.shown.any():
            return
        if rule.anchored and rule.reserve_price:
            yield from (
                {"reserve_price": near}
                for near in _around(rule.reserve_price, self.logged.tick or 0.001)
            )
        # The reserve is at most the lowest price, or nearly so if a few rows are wrong.
        if not len(amounts := self.in_reserve_unit):
            return
        for low in map(_tidy, np.quantile(amounts, [0, 0.002, 0.02], method="lower")):
            yield from (
                {"reserve_price": near}
                for near in (*_under(low), low, low - self.logged.tick / 2)
                if near >= 0
            )

    def reserve_scores(self, rule: Policy) -> Iterator[Change]:
        if "reserve_score" not in self.free or not self.shown.any():
            return
        without = replace(rule, reserve_score=0.0)
        page, terms = allocate(self.auctions, without, self.users), without.terms(self.auctions)
        if (
            not ((page.position > 0) & ~self.shown).any()
            and not rule.reserve_score
            and self.exact_share(rule) > 0.999
        ):
            return
        dearer = self.priced[
            self.logged.price[self.priced] > page.price[self.priced] + max(self.logged.tick, 1e-9)
        ]
        if len(dearer):
            paid = terms.in_clicks(self.logged.price - (rule.billing.surcharge - rule.increment))
            scoring = rule.scoring(self.auctions, self.users)
            level = float(
                np.median(score_at(paid, scoring.weight, scoring.bonuses, terms.anchor)[dearer])
            )
            yield from ({"reserve_score": near} for near in _rounded(max(level, 0.0)))
        if len(scores := page.score[self.shown & (page.score > 0)]):
            yield from ({"reserve_score": near} for near in _under(float(scores.min())))

    def billings(self, rule: Policy) -> Iterator[Change]:
        if rule.pricing == "first_price" or not len(self.priced):
            return
        page = allocate(self.auctions, replace(rule, increment=0.0, rounding="none"), self.users)
        price, rows = self.logged.price, self.priced
        reserve = self.terms.in_own_unit(rule.reserves(self.auctions))
        by_rival = rows[
            (page.price[rows] > reserve[rows] * (1 + NOISE))
            & (price[rows] < self.auctions.bid[rows])
        ]
        if len(by_rival):
            yield from self._billings_for(float(np.median(price[by_rival] - page.price[by_rival])))
        yield from self._billings_for(rule.billing.surcharge)

    def exponents(self, rule: Policy) -> Iterator[Change]:
        if (
            "exponent" in self.free
            and np.ptp(self.auctions.quality) > 0
            and self.exact_share(rule) < 0.999
        ):
            yield from ({"exponent": near} for near in _around(rule.exponent, 0.01))

    def bonus_weights(self, rule: Policy) -> Iterator[Change]:
        if "bonus_weight" in self.free and rule.bonus_weight and self.exact_share(rule) < 0.999:
            digit = 10 ** np.floor(np.log10(abs(rule.bonus_weight)))
            for step in (digit, digit / 10, digit / 100):
                yield from ({"bonus_weight": near} for near in _around(rule.bonus_weight, step))

    def roundings(self, rule: Policy) -> Iterator[Change]:
        """Try round numbers for several settings at once, as one error can hide another."""
        if not _CONVINCING / 2 < self.exact_share(rule) < 0.999:
            return
        level, price = rule.reserve_score, rule.reserve_price
        for exponent, reserve, score, billing in product(
            dict.fromkeys(round(rule.exponent, digits) for digits in (2, 3)),
            _around(price, 0.01)[:3] if price else [price],
            [*_around(level, 10 ** (np.floor(np.log10(level)) - 1))[:3], level] if level else [0.0],
            list(self._billings_for(rule.billing.surcharge)),
        ):
            yield {
                "exponent": exponent,
                "reserve_price": reserve,
                "reserve_score": float(score),
                **billing,
            }

    def others(self, rule: Policy) -> Iterator[Change]:
        yield {"ranker": "score" if rule.anchored else "anchored"}
        if self.auctions.advertiser is not None:
            yield {"one_per_advertiser": not rule.one_per_advertiser}

    def _billings_for(self, offset: float) -> Iterator[Change]:
        """The increments and roundings that add `offset` to a price on average."""
        yield {"increment": 0.0, "rounding": "none"}
        if not (tick := self.logged.tick):
            yield from (
                {"increment": near, "rounding": "none"}
                for near in _rounded(max(offset, 0.0))
                if near > 1e-7
            )
            return
        for rounding, shift in (("nearest", 0.0), ("up", 0.5), ("down", -0.5)):
            ticks = max(round(offset / tick - shift), 0)
            yield {"increment": round(ticks * tick, 9), "rounding": rounding, "tick": tick}

    def _neighbours(
        self, exponent: float, anchor: float | Floats, bonus_weight: float
    ) -> tuple[Ints, Ints]:
        """Each shown ad that has one below it, and that ad. Under the last is the best loser."""
        auctions, position = self.auctions, self.logged.position
        weight = np.exp(exponent * auctions.log_quality)
        score = score_at(self.terms.bid, weight, bonus_weight * self.bonus, anchor)
        place = np.where(self.shown, 0 if position is None else position, np.inf)
        auction = auctions.spread(np.arange(len(auctions)))
        order = np.lexsort((-score, place, auction))
        upper, lower = order[:-1], order[1:]
        paired = self.shown[upper] & (auction[upper] == auction[lower])
        both_shown = paired & self.shown[lower]
        # A loser may have been under a reserve, and so have set no price.
        used = both_shown if both_shown.sum() >= _ENOUGH_PAIRS else paired
        return upper[used], lower[used]

    def _by_order(self) -> Change:
        """The exponent, anchor and bonus weight that put most neighbours in their logged order."""
        auctions, guess, bid = self.auctions, self.guess, self.terms.bid
        has_bonus = "bonus_weight" in self.free and self.bonus.any()
        if self.logged.position is None or not (has_bonus or np.ptp(auctions.quality) > 0):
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

    def _regression(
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
                    weight = np.exp(np.clip(exponent, -10, 10) * auctions.log_quality[rows])
                    return (
                        weight,
                        bonus_weight * self.bonus[rows],
                        known[rows] + anchor * rate[rows],
                    )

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
    return next((w for w in (0.0, 1.0, *_rounded(middle)) if low <= w <= high), float(middle))


def _tidy(amount: float) -> float:
    """Remove the noise that converting between units leaves in the last digits."""
    return float(f"{amount:.13g}")


def _rounded(amount: float) -> list[float]:
    """Round `amount` to ever more digits."""
    return list(dict.fromkeys(float(f"{amount:.{digits}g}") for digits in (1, 2, 3, 4, 6, 9)))


def _under(amount: float) -> list[float]:
    """Round numbers that are at most `amount`, roundest first."""
    if amount <= 0:
        return []
    steps = 10.0 ** (np.floor(np.log10(amount)) - np.arange(4))
    return list(
        dict.fromkeys(float(f"{np.floor(amount / step + 1e-9) * step:.6g}") for step in steps)
    )


def _around(amount: float, step: float) -> list[float]:
    near = [_tidy(round(amount / step + shift) * step) for shift in (0, -1, 1, -2, 2)]
    return [number for number in near if number >= 0 or amount < 0]
