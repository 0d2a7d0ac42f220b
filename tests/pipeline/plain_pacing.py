"""How bids settle under targets, budgets and bidding by hand, with no code from the product.

Software multiplies its bids by a power of the spend it is allowed over the spend it has. A person
moves part of the way to the middle of the multipliers that earn the most.
"""

from dataclasses import dataclass
from itertools import pairwise

import numba
import numpy as np

METRICS = ("revenue", "clicks", "conversions", "sales")
SPEND, CLICKS, CONVERSIONS, SALES = range(len(METRICS))
MANUAL_GRID = np.linspace(0, 1, 201)
"""The shares of its value that a manual campaign may bid."""
_EQUALLY_GOOD = 0.002
"""A manual campaign takes profits within this share of the best as equal."""
_ROUNDS, _MANUAL_EVERY, _AVERAGED_ROUNDS = 120, 4, 24
_HOURS = 24
_NO_DRAWS = np.empty((0, 0))


@dataclass(frozen=True)
class Auctions:
    """Arrays of (auction × candidate), in order of time. A campaign enters an auction only once."""

    campaign: np.ndarray
    base_bid: np.ndarray
    """The bid at a multiplier of 1, and 0 for a candidate that does not take part."""
    quality: np.ndarray
    ctr: np.ndarray
    rate: np.ndarray
    conversion_value: np.ndarray

    def __getitem__(self, index):
        return Auctions(**{name: array[index] for name, array in vars(self).items()})

    def __len__(self):
        return len(self.campaign)


@dataclass(frozen=True)
class Goals:
    """Arrays by campaign. A limit that a campaign does not have is infinite."""

    budget: np.ndarray
    """For all the auctions that are served."""
    cost_per_conversion: np.ndarray
    cost_per_sale: np.ndarray
    ceiling: np.ndarray
    """The largest multiplier. A campaign that is not manual and has no limit stays there."""
    manual: np.ndarray
    """Whether the campaign maximises profit. Its base bid is then its value per click."""
    shading: np.ndarray
    """The share of its most profitable bid that a manual campaign places."""

    def allowed_spend(self, totals):
        # A campaign that wins nothing has broken no target, so it is allowed to bid more.
        conversions, sales = np.maximum(totals[[CONVERSIONS, SALES]], 1e-12)
        by_target = np.minimum(self.cost_per_conversion * conversions, self.cost_per_sale * sales)
        return np.minimum(self.budget, by_target)


class Exchange:
    """Runs auctions under one `Rule`, for users who follow position effects."""

    def __init__(self, auctions, rule, effects):
        assert not rule.reserve_score
        assert not rule.tick
        self.auctions, self.rule = auctions, rule
        self._weight = auctions.quality**rule.exponent
        anchor = rule.reserve_price if rule.ranker == "anchored" else 0.0
        self._terms = np.array(effects[: rule.slots]), float(rule.reserve_price), float(anchor)
        self.placed_bids = np.zeros_like(auctions.base_bid)
        """The bids of the last `serve`, with 0 for a campaign that had run out of money."""

    def serve(self, multipliers, rows=slice(None), money=None, draws=_NO_DRAWS):
        """Return expected totals as (metric × campaign).

        Charges are taken from `money`, and a campaign with none left stays out. They are for
        expected clicks, or for real ones where uniform `draws` of (auction × slot) are given.
        """
        money = np.full(len(multipliers), np.inf) if money is None else money
        part, first_price = self.auctions[rows], self.rule.pricing == "first_price"
        arrays = part.campaign, part.base_bid, part.ctr, part.rate, part.conversion_value
        arrays += self._weight[rows], self.placed_bids[rows]
        return _serve(*arrays, multipliers, money, draws, *self._terms, first_price)

    def profits(self, multipliers, manual):
        """Each manual campaign's profit at each point of `MANUAL_GRID`, if its rivals stay put."""
        assert self.rule.pricing == "gsp"
        auctions = self.auctions
        arrays = auctions.campaign, auctions.base_bid, auctions.ctr, self._weight
        return _profit_steps(*arrays, multipliers, manual, *self._terms).cumsum(axis=1)


def settle(exchange, goals, start):
    """Return the settled multipliers, and the totals there as (metric × campaign).

    Totals are the mean of the last rounds, because manual bidders may go on cycling a little.
    """
    multipliers, ceiling = np.minimum(start, goals.ceiling), goals.ceiling.copy()
    ceiling[goals.manual] = multipliers[goals.manual]
    gain, last_gap = np.full(len(multipliers), 0.3), np.zeros(len(multipliers))
    history = []
    for number, step in enumerate(np.geomspace(0.9, 0.08, _ROUNDS)):
        if goals.manual.any() and number % _MANUAL_EVERY == 0:
            best = goals.shading * _most_profitable(exchange.profits(multipliers, goals.manual))
            ceiling += goals.manual * step * (best - ceiling)
        totals = exchange.serve(multipliers)
        history.append(totals)
        ratio = goals.allowed_spend(totals) / np.maximum(totals[SPEND], 1e-30)
        gap = np.log(np.clip(ratio, 0.5, 2))
        # A campaign that overshoots takes smaller steps, and one that lags takes larger ones.
        gain = np.clip(gain * np.where(gap * last_gap < 0, 0.5, 1.15), 0.002, 1.0)
        multipliers, last_gap = np.minimum(multipliers * np.exp(gain * gap), ceiling), gap
    return multipliers, np.mean(history[-_AVERAGED_ROUNDS:], axis=0)


def _most_profitable(profits):
    best = profits.max(axis=1, keepdims=True)
    good = profits >= best * (1 - _EQUALLY_GOOD)
    return np.where(best[:, 0] > 0, good @ MANUAL_GRID / good.sum(axis=1), 1.0)


def serve_with_caps(exchange, multipliers, daily_budget, days):
    """Keep the bids, and drop a campaign for the rest of a day once it has spent its budget."""
    return sum(
        exchange.serve(multipliers, rows, daily_budget.copy())
        for rows in periods(len(exchange.auctions), days)
    )


def serve_with_controller(exchange, levels, daily_budget, days, draws):
    """Pace by the hour on real clicks, and return the campaigns' new levels and the totals.

    A campaign bids above its level when it is behind an even spend of the day's budget, and below
    it when ahead. The level follows the same error slowly. With no money left, the campaign stops.
    """
    totals = 0
    for number, rows in enumerate(periods(len(exchange.auctions), days * _HOURS)):
        hour = number % _HOURS
        if hour == 0:
            money = daily_budget.copy()
        behind = np.clip(hour / _HOURS - (1 - money / daily_budget), -0.5, 0.5)
        levels = np.minimum(levels * np.exp(0.03 * behind), 1)
        multipliers = np.minimum(levels * np.exp(1.5 * behind), 1)
        totals = totals + exchange.serve(multipliers, rows, money, draws[rows])
    return levels, totals


def periods(auctions, count):
    """Cut evenly spaced auctions into equal periods of time."""
    edges = -(-auctions * np.arange(count + 1) // count)
    return [slice(start, stop) for start, stop in pairwise(edges)]


@numba.njit(cache=True, inline="always")
def _rank(bids, weights, reserve, anchor, columns, scores):
    """Fill `columns` and `scores` with the best eligible candidates, and then with -1 and 0."""
    for place in range(len(columns)):
        columns[place], scores[place] = -1, 0.0
    for column in range(len(bids)):
        if bids[column] <= 0 or bids[column] < reserve:
            continue
        score, place = (bids[column] - anchor) * weights[column], len(columns)
        while place > 0 and (columns[place - 1] < 0 or scores[place - 1] < score):
            place -= 1
            if place + 1 < len(columns):
                columns[place + 1], scores[place + 1] = columns[place], scores[place]
        if place < len(columns):
            columns[place], scores[place] = column, score


@numba.njit(cache=True)
def _serve(
    campaign, base_bid, ctr, rate, conversion_value, weight, bids,
    multipliers, money, draws, effects, reserve, anchor, first_price,
):  # fmt: skip
    totals = np.zeros((len(METRICS), len(multipliers)))
    columns, scores = np.empty(len(effects) + 1, np.int64), np.empty(len(effects) + 1)
    for auction in range(len(campaign)):
        for column in range(campaign.shape[1]):
            owner = campaign[auction, column]
            bid = base_bid[auction, column] * multipliers[owner]
            bids[auction, column] = bid if money[owner] > 0 else 0.0
        _rank(bids[auction], weight[auction], reserve, anchor, columns, scores)
        for slot in range(len(effects)):
            if columns[slot] < 0:
                break
            row = auction, columns[slot]
            price = max(reserve, anchor + scores[slot + 1] / weight[row])
            price = bids[row] if first_price else price
            owner, clicks = campaign[row], effects[slot] * ctr[row]
            totals[SPEND, owner] += clicks * price
            totals[CLICKS, owner] += clicks
            totals[CONVERSIONS, owner] += clicks * rate[row]
            totals[SALES, owner] += clicks * rate[row] * conversion_value[row]
            if len(draws) == 0:
                money[owner] -= clicks * price
            elif draws[auction, slot] < clicks:
                money[owner] -= price
    return totals


@numba.njit(cache=True)
def _profit_steps(campaign, value, ctr, weight, multipliers, manual, effects, reserve, anchor):
    """How much each campaign's profit changes at each point of the grid, from the one before."""
    last = len(MANUAL_GRID) - 1
    steps = np.zeros((len(multipliers), last + 1))
    columns, scores = np.empty(len(effects) + 1, np.int64), np.empty(len(effects) + 1)
    bids = np.empty(campaign.shape[1])
    for auction in range(len(campaign)):
        for column in range(len(bids)):
            bids[column] = value[auction, column] * multipliers[campaign[auction, column]]
        _rank(bids, weight[auction], reserve, anchor, columns, scores)
        for column in range(len(bids)):
            row = auction, column
            if value[row] <= 0 or not manual[campaign[row]]:
                continue
            own_place = len(columns)
            for place in range(len(columns)):
                if columns[place] == column:
                    own_place = place
            below = 0.0
            for slot in range(len(effects) - 1, -1, -1):
                # In GSP the least bid that takes a slot is also its price.
                to_beat = scores[slot + 1] if own_place <= slot else scores[slot]
                price = max(reserve, anchor + to_beat / weight[row])
                if price >= value[row]:
                    break
                profit = effects[slot] * ctr[row] * (value[row] - price)
                steps[campaign[row], int(last * price / value[row]) + 1] += profit - below
                below = profit
    return steps
