"""The policies to replay when the config names none, scaled to the log's own bids and scores."""

from collections.abc import Iterator

import numpy as np

from pipeline.config.policy_spec import PolicySpec
from pipeline.fitted.clicks import ClickFit
from pipeline.formatting import rounded
from replay import Auctions, Policy, allocate
from replay.arrays import Floats

_EXPONENTS = [0.0, 0.25, 0.5, 0.75, 0.875, 1.0, 1.25, 1.5]  # Eight fill one vector of a sweep.
_QUANTILES = [0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7]

Named = tuple[str, PolicySpec]


def default_grid(
    sample: Auctions, logged: PolicySpec, clicks: ClickFit, *, has_distributions: bool
) -> list[Named]:
    """Squashing, reserves of each kind that exclude up to 70% of shown ads, and other rankers."""
    shown = allocate(sample, _ranking(logged)).position > 0
    if not shown.any():
        return []
    has_quality = bool(np.ptp(sample.quality) > 0)
    prices = _prices(sample.bid[shown], logged, has_quality)
    named = list(_score_rules(sample, logged, shown, prices, has_quality))
    if clicks.fitted:
        named += [
            ("fitted quality", logged.changed(quality="fitted", exponent=e, reserve_score=0.0))
            for e in _EXPONENTS[1:]
        ]
    if clicks.kind.has_continuation:
        reserves = [{}, *({"reserve_price": price} for price in prices[3::4])]
        for name in ("click efficiency", "markov"):
            named += [
                (name, logged.changed(ranker=name.replace(" ", "_"), **keys)) for keys in reserves
            ]
    if has_distributions:
        named.append(("virtual value", logged.changed(ranker="virtual_value")))
    named.append(("equalizing", logged.changed(ranker="equalizing")))

    first_names = {logged: ""}
    for name, rule in named:
        first_names.setdefault(rule, name)
    return [(name, rule) for rule, name in first_names.items() if name]


def keyword_grid(sample: Auctions, logged: PolicySpec, ranker: str) -> list[PolicySpec]:
    """Exponents by reserve prices, starting with the logged ones."""
    shown = allocate(sample, _ranking(logged)).position > 0
    if not shown.any():
        return []
    has_quality = bool(np.ptp(sample.quality) > 0)
    # A reserve score is in units of quality^exponent, so with one the exponent stays.
    exponents = [logged.exponent, *(_EXPONENTS if has_quality and not logged.reserve_score else [])]
    # Keywords differ in scale, so these reach from under the cheapest bids to the dearest.
    low, high = np.quantile(sample.bid[shown], [0.005, 0.95])
    prices = [logged.reserve_price or 0.0, *map(rounded, np.geomspace(0.8 * low, high, 15))]
    usual = logged.changed(ranker=ranker, keep_floors=logged.reserve_price is None)
    return list(
        dict.fromkeys(usual.changed(exponent=e, reserve_price=p) for e in exponents for p in prices)
    )


def _prices(bids: Floats, logged: PolicySpec, has_quality: bool) -> list[float]:
    lowest, prices = logged.reserve_price or 0.0, _levels(bids)
    # Where bids start well above the reserve, the gap is where revenue comes without lost clicks.
    gap = np.linspace(lowest, prices[0], 4 if has_quality else 12)[1:-1]
    return sorted({*prices, *map(rounded, gap), lowest})


def _score_rules(
    sample: Auctions, logged: PolicySpec, shown: np.ndarray, prices: list[float], has_quality: bool
) -> Iterator[Named]:
    # Where each row has its own floor, a reserve is added to the floors and does not replace them.
    floors = {"keep_floors": logged.reserve_price is None}
    for exponent in sorted({*_EXPONENTS, logged.exponent}) if has_quality else [logged.exponent]:
        squashed = logged
        if exponent != logged.exponent:
            # A reserve score is in units of quality^exponent, so it moves with the exponent.
            shift = float(np.median(sample.quality[shown])) ** (exponent - logged.exponent)
            squashed = logged.changed(
                exponent=exponent, reserve_score=rounded(logged.reserve_score * shift)
            )
        yield "squash", squashed
        for price in prices:
            yield "reserve price", squashed.changed(ranker="score", reserve_price=price, **floors)
        if has_quality:
            for price in filter(None, prices):
                yield "anchored", squashed.changed(ranker="anchored", reserve_price=price, **floors)
            scores = allocate(sample, _ranking(squashed)).score[shown]
            for level in _levels(scores[scores > 0], _QUANTILES[2::2]):
                yield "reserve score", squashed.changed(reserve_score=level)


def _ranking(rule: PolicySpec) -> Policy:
    return rule.changed(pricing="gsp").policy()


def _levels(amounts: Floats, quantiles: list[float] = _QUANTILES) -> list[float]:
    return sorted(set(map(rounded, np.quantile(amounts, quantiles)))) if len(amounts) else []
