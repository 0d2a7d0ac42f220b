"""The policies to replay: the config's, or a grid scaled to the log."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from pipeline.settings import PolicyGrid
from replay.arrays import Floats
from replay.auctions import Auctions
from replay.gsp import allocate
from replay.policy import Policy

_EXPONENTS = [0.0, 0.25, 0.5, 0.625, 0.75, 0.875, 1.0, 1.125, 1.25, 1.5]
_QUANTILES = [0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7]


def configured_policies(
    grids: Sequence[PolicyGrid], logged: Policy
) -> Iterator[tuple[str, Policy]]:
    for number, grid in enumerate(grids, 1):
        changes = grid.changes()
        for combination in product(*changes.values()):
            yield (
                grid.name or f"policy {number}",
                replace(logged, **dict(zip(changes, combination, strict=True))),
            )


def default_policies(sample: Auctions, logged: Policy) -> list[tuple[str, Policy]]:
    """Squashing alone, then with reserves of each kind that exclude up to 70% of shown ads."""
    shown = allocate(sample, logged).position > 0
    if not shown.any():
        return []
    has_quality = np.ptp(sample.quality) > 0
    lowest = logged.reserve_price or 0.0
    prices = _levels(sample.bid[shown])
    # Where bids start well above the reserve, the gap is where revenue comes without lost clicks.
    prices += [
        _rounded(price) for price in np.linspace(lowest, prices[0], 4 if has_quality else 12)[1:-1]
    ]
    prices = sorted({*prices, lowest})

    named = []
    for exponent in sorted({*_EXPONENTS, logged.exponent}) if has_quality else [logged.exponent]:
        squashed = logged
        if exponent != logged.exponent:
            # A reserve score is in units of quality^exponent, so it moves with the exponent.
            shift = float(np.median(sample.quality[shown])) ** (exponent - logged.exponent)
            squashed = replace(
                logged, exponent=exponent, reserve_score=_rounded(logged.reserve_score * shift)
            )
        named.append(("squash", squashed))
        named += [
            ("reserve price", replace(squashed, ranker="score", reserve_price=price))
            for price in prices
        ]
        if has_quality:
            named += [
                ("anchored", replace(squashed, ranker="anchored", reserve_price=price))
                for price in prices
                if price
            ]
            scores = allocate(sample, squashed).score[shown]
            levels = _levels(scores[scores > 0])
            named += [("reserve score", replace(squashed, reserve_score=level)) for level in levels]

    first_names = {logged: ""}
    for name, policy in named:
        first_names.setdefault(policy, name)
    return [(name, policy) for policy, name in first_names.items() if name]


def _levels(amounts: Floats) -> list[float]:
    return (
        sorted({_rounded(level) for level in np.quantile(amounts, _QUANTILES)})
        if len(amounts)
        else []
    )


def _rounded(amount: float) -> float:
    return float(f"{amount:.3g}")
