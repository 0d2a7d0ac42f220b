"""Work out the settings of the logged rule that the user left out.

A second price is a simple function of the next ad's bid and quality, so a robust regression on
neighbouring ads comes near the exponent, the anchor and the increment. Each setting is then tried
at round numbers near its estimate, and the rule that replays the log best is kept.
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
from replay.arrays import Bools, Floats, Ints
from replay.scoring import least_bid, score_at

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
        lowest = float(prices.min()) if len(prices) else 0.0
        is_first_price = (
            len(prices) and np.isclose(prices, self.auctions.bid[self.priced]).mean() > _CONVINCING
        )
        pricing = {"pricing": "first_price"} if is_first_price else {}
        by_order = self._by_order()
        yield {**by_order, **pricing}
        yield {"reserve_price": lowest, **by_order, **pricing}
        if is_first_price:
            return
        for anchored, start in product(
            (False, True), dict.fromkeys([by_order.get("exponent", 1.0), self.guess.exponent])
        ):
            if (estimate := self._regression(anchored, start)) is None:
                continue
            exponent, anchor, offset = estimate
            for digits in (2, 3, 6):
                reserve = max(round(anchor, digits), 0.0) if anchored else lowest
                ranking = {
                    "ranker": "anchored" if anchored else "score",
                    "exponent": round(exponent, digits),
                    "reserve_price": reserve,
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
        amounts = (
            self.logged.price[self.priced] if len(self.priced) else self.auctions.bid[self.shown]
        )
        for low in np.quantile(amounts, [0, 0.002, 0.02], method="lower").tolist():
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
            paid = self.logged.price[dearer] - (rule.billing.surcharge - rule.increment)
            weight = rule.scoring(self.auctions, self.users).weight[dearer]
            level = float(np.median(score_at(paid, weight, 0.0, terms.anchor[dearer])))
            yield from ({"reserve_score": near} for near in _rounded(max(level, 0.0)))
        if len(scores := page.score[self.shown & (page.score > 0)]):
            yield from ({"reserve_score": near} for near in _under(float(scores.min())))

    def billings(self, rule: Policy) -> Iterator[Change]:
        if rule.pricing == "first_price" or not len(self.priced):
            return
        page = allocate(self.auctions, replace(rule, increment=0.0, rounding="none"), self.users)
        price, rows = self.logged.price, self.priced
        by_rival = rows[
            (page.price[rows] > rule.reserves(self.auctions)[rows])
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

    def _neighbours(self, exponent: float, anchor: float | Floats) -> tuple[Ints, Ints]:
        """Each shown ad that has one below it, and that ad. Under the last is the best loser."""
        auctions, position = self.auctions, self.logged.position
        score = (auctions.bid - anchor) * np.exp(exponent * auctions.log_quality)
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
        """The exponent, and any anchor, that put most neighbours in their logged order."""
        auctions, guess = self.auctions, self.guess
        if self.logged.position is None or not np.ptp(auctions.quality) > 0:
            return {}
        upper, lower = self._neighbours(guess.exponent, 0.0)
        if not len(upper):
            return {}
        lowest, gap = (
            auctions.bid[self.shown].min(),
            auctions.log_quality[upper] - auctions.log_quality[lower],
        )
        anchors: list[float | None] = [0.0]
        if "ranker" in self.free or guess.anchored:
            anchors += (
                (np.arange(1, 41) / 40 * lowest).tolist()
                if "reserve_price" in self.free
                else [None]
            )
        exponents = (
            _EXPONENTS[np.argsort(abs(_EXPONENTS - guess.exponent), kind="stable")]
            if "exponent" in self.free
            else np.array([guess.exponent])
        )

        def in_order(anchor: float | None) -> Ints:
            excess = np.log(
                np.maximum(
                    auctions.bid - (guess.reserves(auctions) if anchor is None else anchor), 1e-300
                )
            )
            return np.asarray(
                (excess[upper] - excess[lower] + exponents[:, None] * gap >= -1e-12).sum(1)
            )

        counts = np.array([in_order(anchor) for anchor in anchors])
        row, column = np.unravel_index(counts.argmax(), counts.shape)
        anchoring = (
            {"ranker": "anchored", "reserve_price": round(anchors[row] or 0, 3)} if row else {}
        )
        return {"exponent": float(exponents[column]), **anchoring}

    def _regression(self, anchored: bool, exponent: float) -> tuple[float, float, float] | None:
        """Estimate the exponent, anchor and offset by a robust regression on neighbouring ads.

        The model is price = anchor + (next bid − anchor) × (ratio of qualities)^exponent + offset.
        """
        auctions, price, guess = self.auctions, self.logged.price, self.guess
        if not len(self.priced) or (anchored != guess.anchored and "ranker" not in self.free):
            return None
        floor, lowest = guess.reserves(auctions), price[self.priced].min()
        fits_anchor = anchored and "reserve_price" in self.free
        known = floor * (anchored and not fits_anchor)
        moving = np.array(["exponent" in self.free, fits_anchor, True], np.float64)
        point = np.array([exponent, lowest * fits_anchor, 0.0])
        for scale in (0.1, 0.01, 0.002):
            upper, lower = self._neighbours(point[0], known + point[1])
            # A price at the floor or at the bid says nothing of the ad below.
            by_rival = (price[upper] > np.maximum(lowest, floor[upper])) & (
                price[upper] < auctions.bid[upper]
            )
            upper, lower = upper[by_rival], lower[by_rival]
            if len(upper) < 3:
                return None

            def misses(
                step: Floats, start: Floats = point, upper: Ints = upper, lower: Ints = lower
            ) -> Floats:
                exponent, anchor, offset = start + moving * step
                ratio = np.exp(
                    np.clip(exponent, -10, 10)
                    * (auctions.log_quality[lower] - auctions.log_quality[upper])
                )
                # Weights are relative to the upper ad's.
                to_beat = score_at(auctions.bid[lower], ratio, 0.0, known[lower] + anchor)
                paid = least_bid(to_beat, 1.0, 0.0, known[upper] + anchor) + offset
                return np.append(paid - price[upper], 1e-6 * step)

            width = max(scale * float(np.median(price[upper])), self.logged.tick)
            point = (
                point
                + moving
                * least_squares(
                    misses, np.zeros(3), loss="cauchy", f_scale=width, max_nfev=40, xtol=1e-12
                ).x
            )
        return float(np.clip(point[0], -10, 10)), float(point[1]), float(point[2])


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
    near = [round(round(amount / step + shift) * step, 9) for shift in (0, -1, 1, -2, 2)]
    return [number for number in near if number >= 0 or amount < 0]
