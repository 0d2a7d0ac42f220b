"""The logged rule as it is stored."""

from dataclasses import dataclass

from estimators.logged_rule.fidelity import is_poor
from pipeline.config.policies import Auction
from pipeline.config.policy_spec import PolicySpec
from pipeline.study.batch import Batch
from pipeline.study.result import Figures, Result
from replay import Auctions, Policy


@dataclass(frozen=True)
class Coverage:
    """Which losing candidates the log keeps."""

    losers: bool
    under_reserve_price: bool
    under_reserve_score: bool
    top_candidates: int | None
    """How many it keeps of each auction, if it drops the rest."""


class LoggedRule(Result):
    """The rule that produced the log, and the shares of positions and prices that it reproduces.

    If those are poor, the table has some auctions that it gets wrong.
    """

    rule: PolicySpec
    default_floor: float
    """The per-click reserve of rows that log none."""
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

    def auctions(self, batch: Batch) -> Auctions:
        return batch.auctions(self.default_floor)

    @property
    def fidelity(self) -> float | None:
        """The lower of `position_match` and `price_match`."""
        return min(
            (s for s in (self.position_match, self.price_match) if s is not None), default=None
        )

    def poor_fidelity(self) -> bool:
        return is_poor(self.position_match, self.price_match)

    def figures(self) -> Figures:
        return {
            **self.keys(),
            "position_match": self.position_match,
            "price_match": self.price_match,
        }


def as_rule(policy: Policy) -> PolicySpec:
    return PolicySpec(**{key: getattr(policy, key) for key in Auction.model_fields})
