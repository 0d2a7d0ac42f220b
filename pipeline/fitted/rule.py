"""The logged rule as it is stored."""

from collections.abc import Sequence
from dataclasses import dataclass

from estimators.logged_rule.fidelity import is_poor
from pipeline.config.policies import Auction
from pipeline.config.policy_spec import PolicySpec
from pipeline.study.batch import Batch
from pipeline.study.result import Figures, Record, Result
from replay import Auctions, Policy
from replay.units import Unit


@dataclass(frozen=True)
class Coverage:
    """Which losing candidates the log keeps."""

    losers: bool
    under_reserve_price: bool
    under_reserve_score: bool
    top_candidates: int | None
    """How many it keeps of each auction, if it drops the rest."""


class PlacementRule(Record):
    """The rule of one placement, and the shares of positions and prices that it reproduces."""

    rule: PolicySpec
    default_floor: float
    """The reserve price of rows that log none."""
    sources: dict[str, str]
    """For each setting: "config", "log", "inferred" or "assumed"."""
    position_match: float | None
    price_match: float | None
    coverage: Coverage

    @property
    def policy(self) -> Policy:
        return self.rule.policy()

    def keys(self) -> dict[str, str | int | float | None]:
        """The rule as `[auction]` would spell it."""
        return {key: getattr(self.rule, key) for key in Auction.model_fields}

    @property
    def fidelity(self) -> float | None:
        """The lower of `position_match` and `price_match`."""
        return min(
            (s for s in (self.position_match, self.price_match) if s is not None), default=None
        )


class LoggedRule(PlacementRule, Result):
    """The rule that produced the log. If it fits poorly, the table has auctions that it gets wrong.

    With several placements, the shares are of the whole log, and the rest is the busiest one's.
    """

    placements: list[PlacementRule] = []
    reserve_unit: Unit = "click"

    @property
    def each(self) -> Sequence[PlacementRule]:
        """The rule of each placement, in the log's order."""
        return self.placements or [self]

    def auctions(self, batch: Batch) -> Auctions:
        """The auctions of a batch of one placement."""
        return batch.auctions(self.each[batch.placement].default_floor, self.reserve_unit)

    def poor_fidelity(self) -> bool:
        return any(is_poor(rule.position_match, rule.price_match) for rule in self.each)

    def figures(self) -> Figures:
        return {
            **self.keys(),
            "position_match": self.position_match,
            "price_match": self.price_match,
        }


def as_rule(policy: Policy) -> PolicySpec:
    return PolicySpec(**{key: getattr(policy, key) for key in Auction.model_fields})
