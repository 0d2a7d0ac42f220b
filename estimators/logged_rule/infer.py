"""Work out the settings of the logged rule that the user left out.

Each setting is tried at round numbers near its first estimate, and the rule that replays the log
best is kept.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from estimators.logged_rule.evidence import Change, RuleEvidence, rounded, tidy
from estimators.logged_rule.fidelity import LoggedOutcomes, fidelity
from replay import Auctions, Policy, Users, allocate
from replay.arrays import NOISE
from replay.scoring import score_at

# The share of prices that must match before an increment, rounding or first prices are inferred.
_CONVINCING = 0.9
_FEWEST_IN_BUCKETS = 30
_BILLING = ("pricing", "increment", "increment_on_reserve", "rounding", "tick")
# The bucket sizes that first prices may be rounded down to.
_BUCKETS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0)


def infer_rule(
    auctions: Auctions, users: Users, logged: LoggedOutcomes, guess: Policy, free: Collection[str]
) -> Policy:
    """The rule that reproduces most of the log, changing only the `free` settings of `guess`.

    Among rules that do equally well, the simplest and nearest to `guess` wins.
    """
    search = _Search(auctions, users, logged, guess, frozenset(free))
    if (first_prices := search.first_prices()) is not None:
        guess = replace(guess, **first_prices)
        search = replace(search, guess=guess, free=search.free - {*_BILLING})
    rule = search.polished(search.best(guess, search.openings()))
    plain = {key: getattr(guess, key) for key in _BILLING}
    if replace(rule, **plain) != rule and search.exact_share(rule) < _CONVINCING:
        search = replace(search, free=search.free - plain.keys())
        rule = search.polished(search.best(guess, search.openings()))
    return rule


@dataclass(frozen=True)
class _Search(RuleEvidence):
    @cached_property
    def _merits(self) -> dict[Policy, tuple[float, float]]:
        return {}

    def merit(self, rule: Policy) -> tuple[float, float]:
        """How much of the log the rule reproduces, and how many prices to the last digit."""
        if rule not in self._merits:
            page = self.logged.within_slots(allocate(self.auctions, rule, self.users))
            # With rounded qualities no price is exact, and the nearest tick has to do.
            strict = replace(
                self.logged, tick=self.logged.tick / 2 * (self.logged.slack is not None)
            )
            counts, exact = (fidelity(page, logged) for logged in (self.logged, strict))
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
        # Reset each setting to its guess wherever that fits the log no worse.
        for keys in (["ranker", "reserve_price"], *([key] for key in sorted(self.free))):
            simpler = replace(rule, **{key: getattr(self.guess, key) for key in keys})
            if self.merit(simpler)[0] >= self.merit(rule)[0]:
                rule = simpler
        if "bonus_weight" in self.free:
            unweighted = replace(rule, bonus_weight=0.0)
            if rule.bonus_weight != self.guess.bonus_weight and self.merit(
                unweighted
            ) >= self.merit(rule):
                rule = unweighted
        return rule

    def first_prices(self) -> Change | None:
        """The first-price settings, if nearly all logged prices equal the bids, or else None.

        The bids may be rounded down to a bucket. The test does not depend on the ranking.
        """
        prices, bids = self.logged.price[self.priced], self.auctions.bid[self.priced]
        if not len(prices) or not ("pricing" in self.free or self.guess.pricing == "first_price"):
            return None
        options: list[Change] = [{}]
        # A few prices may fit a bucket by chance.
        if {"rounding", "tick"} <= self.free and len(prices) >= _FEWEST_IN_BUCKETS:
            options += [{"rounding": "down", "tick": tick} for tick in _BUCKETS]

        def matched(change: Change) -> float:
            billing = replace(self.guess, **change).billing.under("first_price")
            return float(np.isclose(prices, billing.rounded(bids)).mean())

        best = max(options, key=matched)
        return {"pricing": "first_price", **best} if matched(best) > _CONVINCING else None

    def openings(self) -> Iterator[Change]:
        """Yield first estimates of all the settings together, for the search to start from."""
        prices = self.logged.price[self.priced]
        lowest = tidy(self.in_reserve_unit.min(initial=np.inf)) if len(prices) else 0.0
        by_order = self.by_order()
        yield by_order
        yield {"reserve_price": lowest, **by_order}
        if self.guess.pricing == "first_price":
            return
        starts = [
            (by_order.get("exponent", 1.0), by_order.get("bonus_weight", self.guess.bonus_weight)),
            (self.guess.exponent, self.guess.bonus_weight),
        ]
        for anchored, start in product((False, True), dict.fromkeys(starts)):
            if (estimate := self.regression(anchored, *start)) is None:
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
        for low in map(tidy, np.quantile(amounts, [0, 0.002, 0.02], method="lower")):
            yield from (
                {"reserve_price": near}
                for near in (*_under(low), low, low - self.logged.tick / 2)
                if near >= 0
            )

    def reserve_scores(self, rule: Policy) -> Iterator[Change]:
        if "reserve_score" not in self.free or not self.shown.any():
            return
        without = replace(rule, reserve_score=0.0)
        page = self.logged.within_slots(allocate(self.auctions, without, self.users))
        terms = without.terms(self.auctions)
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
            yield from ({"reserve_score": near} for near in rounded(max(level, 0.0)))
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
        # Without a logged floor, an increment on the reserve is merely a higher reserve.
        if rule.reserve_price is None or "reserve_price" not in self.free:
            offset = float(np.median(price[rows] - page.price[rows]))
            for billing in self._billings_for(offset):
                yield billing | {"increment_on_reserve": billing["increment"] > 0}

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
                for near in rounded(max(offset, 0.0))
                if near > 1e-7
            )
            return
        for rounding, shift in (("nearest", 0.0), ("up", 0.5), ("down", -0.5)):
            ticks = max(round(offset / tick - shift), 0)
            yield {"increment": round(ticks * tick, 9), "rounding": rounding, "tick": tick}


def _under(amount: float) -> list[float]:
    """Round numbers that are at most `amount`, roundest first."""
    if amount <= 0:
        return []
    steps = 10.0 ** (np.floor(np.log10(amount)) - np.arange(4))
    return list(
        dict.fromkeys(float(f"{np.floor(amount / step + 1e-9) * step:.6g}") for step in steps)
    )


def _around(amount: float, step: float) -> list[float]:
    near = [tidy(round(amount / step + shift) * step) for shift in (0, -1, 1, -2, 2)]
    return [number for number in near if number >= 0 or amount < 0]
