"""A batch of auctions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from replay.arrays import Bools, Floats, Ints
from replay.units import CONVERSION, UNITS, Billed, Unit, is_per_impression, unit_numbers
from replay.users import Users, amounts

_BY_ROW = (
    *("bid", "quality", "value", "floor", "advertiser", "unit", "bonus"),
    *("conversion_rate", "conversions", "conversion_value", "max_bid"),
)


@dataclass(frozen=True)
class Auctions:
    """A batch of whole auctions, with a row for each candidate. Build one with `Auctions.of`.

    Of two candidates with equal scores the earlier row wins, so put the rows in tie-breaking order.

    Attributes:
        offsets: (auction + 1). Auction `a` holds rows `offsets[a]:offsets[a + 1]`.
        bid: (candidate) Money for each of its `unit`. A bid of 0 is a paused ad.
        quality: (candidate) The platform's quality score, above 0. Where bids per impression meet
            other units, it must be the predicted chance of a click.
        value: (candidate) The advertiser's value of a click, in money.
        floor: (candidate) The reserve price, for policies that set none of their own.
        weight: (auction) How many auctions each one stands for.
        advertiser: (candidate) A number for each advertiser, or None.
        columns: Further (candidate) arrays, which policies and rankers refer to by name.
        forecast: What the platform believes about users. By default it knows the truth.
        unit: (candidate) The unit of its bid and price, as a place in `replay.units.UNITS`. With
            None, all are per click.
        reserve_unit: The unit of every floor and reserve price.
        bonus: (candidate) What the policy's `bonus_weight` multiplies, or None.
        conversion_rate: (candidate) The platform's predicted conversions per click, or None.
        conversions: (candidate) The conversions that a click really brings on average, or None.
        conversion_value: (candidate) The sales that one conversion brings, in money, or None.
        max_bid: (candidate) The most that it may come to bid, in its `unit`, or None for no limit.

    >>> auctions = Auctions.of([3, 2, 5], sizes=[2, 1])
    >>> len(auctions), auctions.offsets.tolist()
    (2, [0, 2, 3])
    """

    offsets: Ints
    bid: Floats
    quality: Floats
    value: Floats
    floor: Floats
    weight: Floats
    advertiser: Ints | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)
    forecast: Users | None = None
    unit: Ints | None = None
    reserve_unit: Unit = "click"
    bonus: Floats | None = None
    conversion_rate: Floats | None = None
    conversions: Floats | None = None
    conversion_value: Floats | None = None
    max_bid: Floats | None = None

    def __post_init__(self) -> None:
        # The kernels do not check their indices.
        if self.offsets[0] != 0 or (self.sizes < 0).any():
            raise ValueError("offsets must rise from 0")
        by_row = [*self._by_row().values(), *self.columns.values()]
        if any(len(column) != self.offsets[-1] for column in by_row):
            raise ValueError("every column needs one entry for each candidate")
        if len(self.weight) != len(self):
            raise ValueError("weight needs one entry for each auction")
        if self.forecast:
            self.forecast.check(len(self.bid))
        if self.reserve_unit not in UNITS:
            raise ValueError(f"unknown unit {self.reserve_unit!r}; choose from {', '.join(UNITS)}")
        if self.conversion_rate is None and (
            self.reserve_unit == "conversion" or np.any(self.unit == CONVERSION)
        ):
            raise ValueError("amounts per conversion need each candidate's conversion_rate")

    @classmethod
    def of(
        cls,
        bid: ArrayLike,
        quality: ArrayLike | None = None,
        *,
        sizes: ArrayLike | None = None,
        value: ArrayLike | None = None,
        floor: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        advertiser: ArrayLike | None = None,
        columns: Mapping[str, ArrayLike] | None = None,
        unit: ArrayLike | None = None,
        reserve_unit: Unit = "click",
        bonus: ArrayLike | None = None,
        conversion_rate: ArrayLike | None = None,
        conversions: ArrayLike | None = None,
        conversion_value: ArrayLike | None = None,
    ) -> Self:
        """Check and convert the arrays of one auction, or of several that follow one another.

        Args:
            bid: (candidate) Money for each of its `unit`.
            quality: (candidate) Above 0. By default 1.
            sizes: (auction) The number of candidates in each. By default there is one auction.
            value: (candidate) Money per click. By default the bids, put per click.
            floor: (candidate) The reserve price. By default 0.
            weight: (auction) The sampling weight. By default 1.
            advertiser: (candidate) Names or numbers, which `one_per_advertiser` needs.
            columns: Further (candidate) arrays by name.
            unit: "click", "impression", "thousand" or "conversion", for each candidate or for all.
            reserve_unit: The unit of every floor and reserve price.
            bonus: (candidate) A term that is added to the score, times the `bonus_weight`.
            conversion_rate: (candidate) The platform's predicted conversions per click.
            conversions: (candidate) The true conversions per click. By default as predicted.
            conversion_value: (candidate) The sales that one conversion brings.

        >>> Auctions.of([3, 2], quality=[0.1, 0.2]).value.tolist()
        [3.0, 2.0]
        >>> Auctions.of([3, 40], [0.1, 0.02], unit=["click", "thousand"]).value.tolist()
        [3.0, 2.0]
        """
        bids = amounts("bid", bid)
        offsets = np.append(0, np.cumsum([len(bids)] if sizes is None else sizes)).astype(np.int64)
        qualities = np.ones(len(bids)) if quality is None else amounts("quality", quality)
        if not qualities.all():
            raise ValueError("quality must be above 0")
        bonuses = None if bonus is None else np.array(bonus, np.float64)
        if bonuses is not None and not np.isfinite(bonuses).all():
            raise ValueError("bonus must be finite")
        units = None if unit is None else unit_numbers(unit)
        if units is not None and not units.ndim:
            units = np.full(len(bids), units)
        rate = _optional("conversion_rate", conversion_rate)
        auctions = cls(
            offsets,
            bids,
            qualities,
            bids if value is None else amounts("value", value),
            np.zeros(len(bids)) if floor is None else amounts("floor", floor),
            np.ones(len(offsets) - 1) if weight is None else amounts("weight", weight),
            None if advertiser is None else np.unique(advertiser, return_inverse=True)[1],
            {name: np.array(column, np.float64) for name, column in (columns or {}).items()},
            unit=units,
            reserve_unit=reserve_unit,
            bonus=bonuses,
            conversion_rate=rate,
            conversions=rate if conversions is None else amounts("conversions", conversions),
            conversion_value=_optional("conversion_value", conversion_value),
        )
        if value is None and units is not None:
            return replace(auctions, value=bids * auctions.units_per_click(qualities))
        return auctions

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> Ints:
        """The number of candidates in each auction.

        >>> Auctions.of([3, 2, 5], sizes=[2, 1]).sizes.tolist()
        [2, 1]
        """
        return np.diff(self.offsets)

    @cached_property
    def log_quality(self) -> Floats:
        """The natural logarithm of each candidate's quality.

        >>> Auctions.of([3, 2], [1, np.e]).log_quality.tolist()
        [0.0, 1.0]
        """
        return np.log(self.quality)

    @cached_property
    def has_usable_quality(self) -> bool:
        """Whether every quality is finite and above 0.

        >>> Auctions.of([3, 2], [0.1, 0.2]).has_usable_quality
        True
        """
        return bool(np.isfinite(self.log_quality).all())

    @cached_property
    def has_units(self) -> bool:
        """Whether bids or reserves may be in another unit than the click.

        >>> Auctions.of([3, 2], unit="thousand").has_units
        True
        """
        return self.unit is not None or self.reserve_unit != "click"

    @cached_property
    def pays_per_impression(self) -> bool:
        """Whether any candidate bids per impression, or per thousand.

        >>> Auctions.of([3, 2], unit=["click", "thousand"]).pays_per_impression
        True
        """
        return self.unit is not None and bool(is_per_impression(self.unit).any())

    @cached_property
    def billed(self) -> Billed:
        """How many of its own units each candidate is charged for a click, and for an impression.

        >>> Auctions.of([3, 2], unit=["click", "thousand"]).billed.per_impression.tolist()
        [0.0, 0.001]
        """
        unit = np.zeros(len(self.bid), np.int64) if self.unit is None else self.unit
        rate = self.conversion_rate if self.conversions is None else self.conversions
        return Billed.of(unit, rate)

    def units_per_click(self, ctr: Floats) -> Floats:
        """How many of its units each candidate pays for a click, at the (candidate) chance `ctr`.

        >>> Auctions.of([3, 2], unit=["click", "impression"]).units_per_click(np.full(2, 0.1))
        array([ 1., 10.])
        """
        return self.billed.units(np.ones(len(ctr)), 1 / np.maximum(ctr, 1e-150))

    def spread(self, by_auction: np.ndarray) -> np.ndarray:
        """Turn the (auction) array `by_auction` into a (candidate) array, by repeating entries.

        >>> Auctions.of([3, 2, 5], sizes=[2, 1]).spread(np.array([7, 8])).tolist()
        [7, 7, 8]
        """
        return np.repeat(by_auction, self.sizes)

    def column(self, name: str) -> Floats:
        """Get the (candidate) array called `name` from `columns`, or raise a ValueError.

        >>> Auctions.of([3, 2], columns={"credit": [1, 0.5]}).column("credit").tolist()
        [1.0, 0.5]
        """
        if name not in self.columns:
            raise ValueError(f"the auctions have no column {name!r}")
        return self.columns[name]

    def log_of(self, name: str) -> Floats:
        """Get the natural logarithm of the column `name`. It is kept, to serve every exponent.

        >>> Auctions.of([3, 2], columns={"rating": [1, np.e]}).log_of("rating").tolist()
        [0.0, 1.0]
        """
        if name not in self._logs:
            with np.errstate(divide="ignore", invalid="ignore"):
                self._logs[name] = np.log(self.column(name))
        return self._logs[name]

    @cached_property
    def _logs(self) -> dict[str, Floats]:
        return {}

    def part(self, first: int, end: int) -> tuple[slice, "Auctions"]:
        """Get the slice of rows, and the batch, of auctions `first` up to but not including `end`.

        >>> rows, part = Auctions.of([3, 2, 5], sizes=[2, 1]).part(1, 2)
        >>> int(rows.start), part.bid.tolist()
        (2, [5.0])
        """
        rows = slice(self.offsets[first], self.offsets[end])
        offsets = self.offsets[first : end + 1] - rows.start
        return rows, self._with_rows(rows, offsets, self.weight[first:end])

    def where(self, chosen: Bools) -> "Auctions":
        """Keep the auctions for which the (auction) array `chosen` is true.

        >>> Auctions.of([3, 2, 5], sizes=[2, 1]).where(np.array([False, True])).bid.tolist()
        [5.0]
        """
        rows, offsets = np.flatnonzero(self.spread(chosen)), self.sizes[chosen].cumsum()
        return self._with_rows(rows, np.append(0, offsets), self.weight[chosen])

    def cuts(self, rows: int) -> list[tuple[int, int]]:
        """Split the batch into parts of about `rows` rows, given as the arguments of `part`.

        >>> Auctions.of([1] * 6, sizes=[2, 2, 2]).cuts(4)
        [(0, 2), (2, 3)]
        """
        starts = np.searchsorted(self.offsets, np.arange(0, len(self.bid), rows))
        return list(pairwise(np.unique(np.append(starts, len(self))).tolist()))

    def _by_row(self) -> dict[str, np.ndarray]:
        return {name: column for name in _BY_ROW if (column := getattr(self, name)) is not None}

    def _with_rows(self, rows: slice | Ints, offsets: Ints, weight: Floats) -> "Auctions":
        by_row: dict[str, Any] = {name: column[rows] for name, column in self._by_row().items()}
        return Auctions(
            offsets=offsets,
            weight=weight,
            columns={name: column[rows] for name, column in self.columns.items()},
            forecast=self.forecast and self.forecast[rows],
            reserve_unit=self.reserve_unit,
            **by_row,
        )


def with_forecast(auctions: Auctions, users: Users) -> Auctions:
    """Set `users` as the forecast if there is none and amounts are in units other than clicks.

    Converting such bids and reserves to amounts per click needs each candidate's click chance.
    """
    needs_one = auctions.has_units and auctions.forecast is None
    return replace(auctions, forecast=users) if needs_one else auctions


def value_in_own_unit(auctions: Auctions) -> Floats:
    """Each candidate's value in the unit of its bid, at its click chance in the top slot."""
    if auctions.unit is None:
        return auctions.value
    ctr = auctions.forecast.ctr if auctions.forecast else auctions.quality
    units = auctions.units_per_click(ctr)
    return np.asarray(auctions.value / np.where(units > 0, units, np.inf))


def _optional(name: str, given: ArrayLike | None) -> Floats | None:
    return None if given is None else amounts(name, given)
