"""A GSP market whose bids settle, in plain NumPy and with no code from `replay`.

Ads take turns. Each tries a grid of bids on all its auctions, and moves part of the way to the
best. Scores are taken never to tie, so quality must vary and the exponent must not be 0.
"""

from dataclasses import dataclass

import numpy as np

SHARES = np.linspace(0, 1, 151)[1:]


@dataclass(frozen=True)
class Rule:
    exponent: float = 1.0
    reserve_price: float = 0.1
    ranker: str = "score"
    pricing: str = "gsp"

    @property
    def anchor(self):
        return self.reserve_price if self.ranker == "anchored" else 0.0


@dataclass(frozen=True)
class Keyword:
    """Arrays of (auction × ad), with a value for each ad and an effect for each slot."""

    present: np.ndarray
    quality: np.ndarray
    ctr: np.ndarray
    continuation: np.ndarray
    value: np.ndarray
    effects: np.ndarray

    def outcome(self, rule, bids):
        """Each ad's expected clicks and cost."""
        order, scores = _ranking(rule, bids, self.present, self.quality)
        scores = np.pad(scores, ((0, 0), (0, 1)))
        every, reach = np.arange(len(order)), 1.0
        clicks, cost = np.zeros((2, len(bids)))
        for slot, effect in enumerate(self.effects[: len(bids)]):
            ad = order[:, slot]
            won = (scores[:, slot] >= 0) * reach * effect * self.ctr[every, ad]
            price = _price(rule, scores[:, slot + 1], self.quality[every, ad])
            clicks += np.bincount(ad, won, len(bids))
            paid = bids[ad] if rule.pricing == "first_price" else price
            cost += np.bincount(ad, won * paid, len(bids))
            reach = reach * self.continuation[every, ad]
        return clicks, cost

    def profits(self, rule, bids, ad, tried):
        """What the ad would earn at each of the rising bids `tried`."""
        enters = self.present[:, ad]
        rivals = self.present[enters] & (np.arange(len(bids)) != ad)
        order, scores = _ranking(rule, bids, rivals, self.quality[enters])
        slots = min(len(self.effects), len(bids))
        order, scores = order[:, :slots], scores[:, :slots]
        # A slot takes a bid of its price, and is there only if rivals fill the slots above.
        price = _price(rule, scores, self.quality[enters, ad, None])
        onward = np.take_along_axis(self.continuation[enters], order, 1) * (scores >= 0)
        reach = np.cumprod(np.pad(onward[:, :-1], ((0, 0), (1, 0)), constant_values=1), 1)
        clicks = self.ctr[enters, ad, None] * reach * self.effects[:slots]
        first_bid = np.searchsorted(tried, price).ravel()

        def total(by_slot):
            over_next = -np.diff(by_slot, axis=1, append=0).ravel()
            return np.bincount(first_bid, over_next, len(tried) + 1)[:-1].cumsum()

        cost = total(clicks) * tried if rule.pricing == "first_price" else total(clicks * price)
        return total(clicks) * self.value[ad] - cost

    def settle(self, rule, bids, turns=14):
        bids = bids.copy()
        for turn in range(turns):
            for ad, value in enumerate(self.value):
                tried = np.sort([*SHARES * value, bids[ad], rule.reserve_price])
                profits = self.profits(rule, bids, ad, tried)
                best = tried[profits >= profits.max() * (1 - 1e-12)]
                if profits.max() <= 1e-12:
                    bids[ad] = value
                elif bids[ad] not in best:
                    goal = best[len(best) // 2]
                    step = 1 / max(turn - turns / 2, 1.25) if bids[ad] >= rule.reserve_price else 1
                    bids[ad] += step * (goal - bids[ad])
        return bids


def _ranking(rule, bids, present, quality):
    """The ads in order, and their scores, which are −1 for those that do not compete."""
    competes = present & (bids >= rule.reserve_price)
    scores = np.where(competes, (bids - rule.anchor) * quality**rule.exponent, -1.0)
    order = np.argsort(-scores, axis=1)
    return order, np.take_along_axis(scores, order, 1)


def _price(rule, next_score, quality):
    return np.maximum(rule.anchor + next_score / quality**rule.exponent, rule.reserve_price)
