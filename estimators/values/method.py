"""Choose the way of inferring values that suits the log."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

import polars as pl

from estimators.movement import MOVING_ENOUGH, moving_share
from replay import Policy

Method = Literal["truthful", "sne", "marginal_cost"]

MOSTLY_SNE = 0.7
"""The share of auctions that must be in equilibrium for the SNE bounds to be trusted."""

_STANDING = 0.5


class Reason(Enum):
    """Why a method was chosen."""

    FIRST_PRICES = auto()
    PER_IMPRESSION = auto()
    CAMPAIGNS = auto()
    TRUTHFUL_RULE = auto()
    REQUESTED = auto()
    NO_TWO_ADS = auto()
    STANDING_BIDS = auto()
    FEW_EQUILIBRIA = auto()
    EQUILIBRIA = auto()


@dataclass(frozen=True)
class MethodChoice:
    method: Method
    reason: Reason
    share: float | None = None
    """The share of repeated bids, or of auctions in equilibrium, that decided it."""


def choose_method(
    wanted: Method | Literal["auto"],
    rules: Sequence[Policy],
    sne_share: float | None,
    ads: pl.DataFrame,
    sample: pl.DataFrame,
    *,
    has_position: bool,
    has_campaigns: bool,
    per_impression: bool,
) -> MethodChoice:
    """Choose by the placements' `rules`, then by what is `wanted`, then by how advertisers bid.

    `sne_share` is the share of auctions in equilibrium. `ads` has `impressions` and `moves`.
    `sample` has log rows, with `auction_hash`, `timestamp`, `ad`, `bid` and `position`.
    """
    if any(rule.pricing == "first_price" for rule in rules):
        return MethodChoice("marginal_cost", Reason.FIRST_PRICES)
    if per_impression and sum(rule.slots for rule in rules) > 1:
        return MethodChoice("marginal_cost", Reason.PER_IMPRESSION)
    if all(rule.pricing == "vcg" or rule.slots == 1 for rule in rules):
        return MethodChoice("truthful", Reason.TRUTHFUL_RULE)
    if wanted != "auto":
        return MethodChoice(wanted, Reason.REQUESTED)
    if has_campaigns:
        return MethodChoice("marginal_cost", Reason.CAMPAIGNS)
    if sne_share is None:
        return MethodChoice("sne", Reason.NO_TWO_ADS)
    standing = _standing_share(sample, has_position)
    if standing > _STANDING and (moving_share(ads) >= MOVING_ENOUGH or not has_position):
        return MethodChoice("marginal_cost", Reason.STANDING_BIDS, standing)
    if sne_share < MOSTLY_SNE:
        return MethodChoice("marginal_cost", Reason.FEW_EQUILIBRIA, sne_share)
    return MethodChoice("sne", Reason.EQUILIBRIA, sne_share)


def _standing_share(sample: pl.DataFrame, has_position: bool) -> float:
    """Return the share of bids that repeat the ad's previous bid of that day.

    Top ads and losers are left out, as in equilibrium they too may keep one bid.
    """
    rows = sample.filter((pl.col("position") > 1) | (not has_position))
    last = pl.col("bid").shift().over("ad", pl.col("timestamp").dt.date())
    return float(
        rows.sort("timestamp", "auction_hash").select((pl.col("bid") == last).mean()).item() or 0
    )
