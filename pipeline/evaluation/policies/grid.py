"""The policies to replay when the config names none, scaled to the log's own bids and scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pipeline.config.formulas import used_parameters
from pipeline.config.policy_spec import PolicySpec
from pipeline.evaluation.challengers import challenger_rules
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.rule.inputs import Part
from pipeline.fits.rule.stored import LoggedRule
from pipeline.formatting import rounded
from pipeline.passes.batch import Batch
from replay import Allocation, Auctions, Policy, allocate
from replay.arrays import Bools, Floats
from replay.ranking import LONG_PAGE

_EXPONENTS = [0.0, 0.25, 0.5, 0.75, 0.875, 1.0, 1.25, 1.5]  # Eight fill one vector of a sweep.
_FEW_EXPONENTS = [0.0, 0.5, 1.0]
_QUANTILES = [0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7]
_BONUS_FACTORS = [0.0, 0.25, 0.5, 0.75, 1.5, 2.0, 3.0]
_PARAMETER_FACTORS = [0.0, 0.25, 0.5, 0.75, 1.25, 1.5, 2.0]

Named = tuple[str, PolicySpec]


@dataclass(frozen=True)
class ShownAds:
    """The ads that the logged rule shows in a sample, to which a grid is scaled."""

    logged: LoggedRule
    parts: Sequence[tuple[Part, Bools]]
    """Each part of the sample, and which of its candidates are shown."""
    bid: Floats
    """Each shown ad's bid, in the unit of the reserve prices."""
    quality: Floats
    bonus: Floats
    has_quality: bool
    """Whether the logged rule has an exponent, and it would change anything."""

    @classmethod
    def of(cls, sample: Batch, logged: LoggedRule) -> Self:
        parts, columns = [], []
        for part in logged.inputs.parts(sample):
            auctions, policy = logged.applied(part)
            shown = _page(auctions, policy).position > 0
            terms = replace(policy, reserve_price=1.0).terms(auctions)
            bid = terms.bid / np.where(terms.reserve > 0, terms.reserve, np.inf)
            bonus = np.zeros(len(bid)) if auctions.bonus is None else auctions.bonus
            parts.append((part, shown))
            columns.append(np.array([bid, auctions.quality, bonus])[:, shown])
        bid, quality, bonus = np.hstack(columns)
        is_built_in = not logged.rule.has_formula
        has_quality = is_built_in and bool(np.ptp(sample.floats("quality", 1.0)) > 0)
        return cls(logged, parts, bid, quality, bonus * is_built_in, has_quality)

    def scores(self, policy: PolicySpec) -> Floats:
        """The scores above 0 that these ads get under another policy."""
        scores = np.concatenate(
            [_page(*self.logged.applied(part, policy)).score[shown] for part, shown in self.parts]
        )
        return np.asarray(scores[scores > 0])


def default_grid(
    shown: ShownAds,
    logged: PolicySpec,
    clicks: ClickFit,
    *,
    live: str,
    has_distributions: bool,
    both_pricings: bool,
) -> list[Named]:
    """Return the default sweep: exponents or parameters, reserves and other rankers.

    The reserves are quantiles of the shown ads' bids and scores, and exclude up to 70% of them.
    """
    if not len(shown.bid):
        return []
    prices = _thinned(_prices(shown.bid, logged, shown.has_quality), logged)
    named = [*_score_rules(shown, logged, prices), *_bonus_rules(shown, logged)]
    named += _parameter_rules(logged, prices)
    named += challenger_rules(logged, clicks, live)
    if both_pricings:
        is_first = logged.pricing == "first_price"
        other = logged.changed(pricing="gsp" if is_first else "first_price")
        family = "second price" if is_first else "first price"
        named += [(family, _with_reserve(other, "score", price)) for price in prices]
    if clicks.fitted and not logged.has_formula:
        named += [
            (
                "fitted quality",
                with_exponent(shown, logged, e).changed(quality="fitted", reserve_score=0.0),
            )
            for e in _exponents(logged)[1:]
        ]
    if clicks.kind.has_continuation:
        reserves = [{}, *({"reserve_price": price} for price in prices[3::4])]
        # The Markov auction's running time grows with the cube of the number of slots.
        for name in ("click efficiency", *["markov"] * (not has_long_pages(logged))):
            named += [
                (name, logged.changed(None, ranker=name.replace(" ", "_"), **keys))
                for keys in reserves
            ]
    if has_distributions:
        named.append(("virtual value", logged.changed(ranker="virtual_value")))
    named.append(("equalizing", logged.changed(ranker="equalizing")))

    first_names = {logged: ""}
    for name, rule in named:
        first_names.setdefault(rule, name)
    return [(name, rule) for rule, name in first_names.items() if name]


def tuning_grid(shown: ShownAds, logged: PolicySpec, ranker: str) -> list[PolicySpec]:
    """Return a grid of exponents × reserve prices, starting with the busiest placement's own."""
    if not len(shown.bid):
        return []
    # A reserve score and a bonus are in units of quality^exponent, so with one the exponent stays.
    is_free = not any(rule.reserve_score or rule.bonus_weight for rule in logged.each)
    exponents = [logged.exponent, *_exponents(logged)] if shown.has_quality and is_free else [None]
    # Markets differ in scale, so these reach from under the cheapest bids to the dearest.
    low, high = np.quantile(shown.bid[shown.bid > 0], [0.005, 0.95])
    prices = [logged.reserve_price or 0.0, *map(rounded, np.geomspace(0.8 * low, high, 15))]
    rules = (with_exponent(shown, logged, exponent) for exponent in exponents)
    return list(
        dict.fromkeys(
            _with_reserve(rule, ranker, p) for rule in rules for p in _thinned(prices, logged)
        )
    )


def has_long_pages(logged: PolicySpec) -> bool:
    """Whether any placement has over `LONG_PAGE` slots.

    Such pages are replayed one policy at a time, so their default sweep is coarser.
    """
    return max(rule.slots for rule in logged.each) > LONG_PAGE


def _exponents(logged: PolicySpec) -> list[float]:
    return _FEW_EXPONENTS if has_long_pages(logged) else _EXPONENTS


def _thinned(levels: list[float], logged: PolicySpec) -> list[float]:
    return levels[::3] if has_long_pages(logged) else levels


def _prices(bids: Floats, logged: PolicySpec, has_quality: bool) -> list[float]:
    lowest, prices = logged.reserve_price or 0.0, _levels(bids)
    # Where bids start well above the reserve, the gap is where revenue comes without lost clicks.
    gap = np.linspace(lowest, prices[0], 4 if has_quality else 12)[1:-1]
    return sorted({*prices, *map(rounded, gap), lowest})


def _score_rules(shown: ShownAds, logged: PolicySpec, prices: list[float]) -> Iterator[Named]:
    own = {rule.exponent for rule in logged.each}
    exponents: list[float | None] = (
        [*sorted({*_exponents(logged), *own})] if shown.has_quality else []
    )
    for exponent in [*exponents, *([None] if len(own) > 1 or not exponents else [])]:
        squashed = with_exponent(shown, logged, exponent)
        yield "squash", squashed
        for price in prices:
            yield "reserve price", _with_reserve(squashed, "score", price)
        if shown.has_quality or logged.has_formula:
            for price in filter(None, prices):
                yield "anchored", _with_reserve(squashed, "anchored", price)
            for level in _levels(shown.scores(squashed), _thinned(_QUANTILES[2::2], logged)):
                yield "reserve score", squashed.changed(reserve_score=level)


def _bonus_rules(shown: ShownAds, logged: PolicySpec) -> Iterator[Named]:
    if not shown.bonus.any() or not len(scores := shown.scores(logged)):
        return
    # With no weight in the log, a factor of 1 makes the bonus a fifth of a usual score.
    usual = 0.2 * float(np.median(scores) / np.median(np.abs(shown.bonus[shown.bonus != 0])))

    def weighted(factor: float, rule: PolicySpec) -> PolicySpec:
        return rule.changed(bonus_weight=rounded(factor * (rule.bonus_weight or usual)))

    for factor in _BONUS_FACTORS:
        yield "bonus", logged.mapped(partial(weighted, factor))


def _parameter_rules(logged: PolicySpec, prices: list[float]) -> Iterator[Named]:
    """Move each parameter alone, and then together with the floor."""
    names = {name: None for rule in logged.each for name in used_parameters(rule.key_values())}
    for name in names:

        def scaled(factor: float, rule: PolicySpec, name: str = name) -> PolicySpec:
            if (value := dict(rule.parameters).get(name)) is None:
                return rule
            return rule.changed(parameters={name: rounded(value * factor if value else factor / 2)})

        for factor in _thinned(_PARAMETER_FACTORS, logged):
            yield name, (moved := logged.mapped(partial(scaled, factor)))
            for price in filter(None, prices[1::2]):
                yield name, _with_reserve(moved, logged.ranker, price)


def with_exponent(shown: ShownAds, logged: PolicySpec, exponent: float | None) -> PolicySpec:
    """Set the exponent, unless it is None, and rescale the reserve score and bonus weight.

    Both are in units of quality^exponent, so they are converted at the median quality.
    """
    quality = float(np.median(shown.quality))

    def squashed(rule: PolicySpec) -> PolicySpec:
        if exponent is None or exponent == rule.exponent:
            return rule
        shift = quality ** (exponent - rule.exponent)
        return rule.changed(
            exponent=exponent,
            reserve_score=rounded(rule.reserve_score * shift),
            bonus_weight=rounded(rule.bonus_weight * shift),
        )

    return logged.mapped(squashed)


def _with_reserve(policy: PolicySpec, ranker: str, price: float) -> PolicySpec:
    """Set the ranker and the reserve price. Any floors that the log has by row still apply."""
    return policy.mapped(
        lambda rule: rule.changed(
            ranker=ranker, reserve_price=price, keep_floors=rule.reserve_price is None
        )
    )


def _page(auctions: Auctions, policy: Policy) -> Allocation:
    return allocate(auctions, replace(policy, pricing="gsp"))


def _levels(amounts: Floats, quantiles: list[float] = _QUANTILES) -> list[float]:
    return sorted(set(map(rounded, np.quantile(amounts, quantiles)))) if len(amounts) else []
