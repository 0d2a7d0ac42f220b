"""Auctions with bid units and a bonus, in plain NumPy and with no code from the product."""

from dataclasses import dataclass

import numpy as np

UNITS = ("click", "impression", "thousand", "conversion")
CLICK, IMPRESSION, THOUSAND, CONVERSION = range(len(UNITS))
_FLOAT_NOISE = 1e-12


@dataclass(frozen=True)
class Rule:
    slots: int = 4
    ranker: str = "score"
    pricing: str = "gsp"
    exponent: float = 1.0
    reserve_price: float = 0.1
    reserve_score: float = 0.0
    bonus_weight: float = 1.0
    tick: float = 0.0
    """Prices are rounded up to this, in each row's own unit."""

    def __post_init__(self):
        assert self.ranker in ("score", "anchored")
        assert self.pricing in ("gsp", "first_price")


@dataclass(frozen=True)
class Candidates:
    """Arrays of (auction × candidate), with each auction's candidates in the order of their ids."""

    bid: np.ndarray
    """In the candidate's own unit, and 0 if it does not take part."""
    unit: np.ndarray
    """An index into `UNITS`."""
    quality: np.ndarray
    bonus: np.ndarray
    predicted_rate: np.ndarray
    """The platform's `conversion_rate`. The fields from here on are the truth."""
    rate: np.ndarray
    ctr: np.ndarray
    continuation: np.ndarray
    value: np.ndarray
    """Per click."""
    conversion_value: np.ndarray

    def __getitem__(self, index):
        return Candidates(**{name: array[index] for name, array in vars(self).items()})

    def per_click(self, unit):
        """What an amount of 1 in the unit comes to per click, by the platform's predictions."""
        return np.select(
            [unit == IMPRESSION, unit == THOUSAND, unit == CONVERSION],
            [1 / self.quality, 1 / (1000 * self.quality), self.predicted_rate],
            1.0,
        )


@dataclass(frozen=True)
class Pages:
    """Arrays of (auction × slot)."""

    winner: np.ndarray
    """The candidate's column. It means nothing where the slot is not `filled`."""
    filled: np.ndarray
    price: np.ndarray
    """In the winner's own unit."""

    def of_winners(self, array):
        return np.take_along_axis(array, self.winner, 1)

    def by_candidate(self, by_slot, candidates):
        """Spread an array of (auction × slot) over the candidates, with 0 for those not shown."""
        spread = np.zeros(candidates.bid.shape, by_slot.dtype)
        np.put_along_axis(spread, self.winner, by_slot * self.filled, 1)
        return spread

    def positions(self, candidates):
        return self.by_candidate(np.arange(1, self.winner.shape[1] + 1), candidates)


def run(candidates, rule, reserve_unit="click", logged_position=None):
    """Rank and price the auctions. Ties go to the better logged position, then the smaller id."""
    per_click = candidates.per_click(candidates.unit)
    bid = candidates.bid * per_click
    reserve = rule.reserve_price * candidates.per_click(np.array(UNITS.index(reserve_unit)))
    anchor = reserve if rule.ranker == "anchored" else np.zeros_like(reserve)
    weight = candidates.quality**rule.exponent
    bonus = rule.bonus_weight * candidates.bonus
    score = np.maximum(bid - anchor, 0) * weight + bonus
    eligible = (
        (bid > 0)
        & (bid >= reserve * (1 - _FLOAT_NOISE))
        & (score >= rule.reserve_score * (1 - _FLOAT_NOISE))
    )
    score = np.where(eligible, score, -np.inf)
    # Equal bids per impression are a tie, though their scores differ in the last digit.
    falling = -score.round(12)
    if logged_position is None:
        order = np.argsort(falling, axis=1, kind="stable")
    else:
        order = np.lexsort((np.where(logged_position > 0, logged_position, np.inf), falling))
    winner = order[:, : rule.slots]

    def won(array):
        return np.take_along_axis(array, winner, 1)

    ranked = np.take_along_axis(score, order, 1)
    next_score = np.pad(ranked[:, 1:], ((0, 0), (0, 1)))[:, : rule.slots]
    to_beat = np.maximum(next_score, rule.reserve_score)
    price = np.maximum(won(reserve), won(anchor) + (to_beat - won(bonus)) / won(weight))
    price = won(candidates.bid) if rule.pricing == "first_price" else price / won(per_click)
    if rule.tick:
        price = np.ceil(price / rule.tick * (1 - _FLOAT_NOISE)) * rule.tick
    return Pages(winner, won(eligible), np.minimum(price, won(candidates.bid)))


def expected(candidates, pages, effects):
    """Each metric's expectation, as an array of (auction × slot).

    A slot is seen with its effect times the continuations of the ads above it.
    """
    won = pages.of_winners
    above = np.pad(won(candidates.continuation)[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    seen = np.asarray(effects)[: above.shape[1]] * np.cumprod(above, axis=1)
    impressions = pages.filled.astype(float)
    clicks = impressions * seen * won(candidates.ctr)
    conversions = clicks * won(candidates.rate)
    charged = np.choose(
        won(candidates.unit), [clicks, impressions, impressions / 1000, conversions]
    )
    return {
        "revenue": pages.price * charged,
        "clicks": clicks,
        "impressions": impressions,
        "welfare": clicks * won(candidates.value),
        "conversions": conversions,
        "sales": conversions * won(candidates.conversion_value),
    }
