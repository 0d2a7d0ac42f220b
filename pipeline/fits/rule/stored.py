"""The logged rule as it is stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from estimators.logged_rule.fidelity import is_poor
from estimators.logged_rule.parameters import Estimate
from pipeline.config.policies import Auction
from pipeline.config.policy_keys import FORMULA_KEYS
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.rule.inputs import Part, RuleInputs
from pipeline.passes.batch import Batch
from pipeline.passes.result import Figures, Record, Result, Table
from pipeline.warnings.notice import Notice
from replay import Auctions, Policy
from replay.units import Unit

POOR_FIDELITY = "poor-fidelity"
PLAIN_KEYS = tuple(key for key in Auction.model_fields if key not in FORMULA_KEYS)


def poor_fidelity_notice(misses: str, cause: str, **figures: float) -> Notice:
    """Build a poor-fidelity warning. `misses` completes the sentence "the logged rule ..."."""
    text = (
        f"POOR FIDELITY: the logged rule {misses}, so every lift is measured from a baseline that "
        f"is not quite your auction. {cause}"
    )
    return Notice(POOR_FIDELITY, text, **figures)


@dataclass(frozen=True)
class Coverage:
    """Which losing candidates the log keeps."""

    losers: bool
    under_reserve_price: bool
    under_reserve_score: bool
    top_candidates: int | None
    """How many candidates the log keeps of each auction, if it drops the rest."""
    most_slots: int | None = None
    """The most ads that any request could show, if each has its own limit."""
    slots_as_shown: bool = False
    """Whether each request's slot limit is taken to be the number of ads that it showed."""


class PlacementRule(Record):
    """The rule of one placement, and the shares of positions and prices that it reproduces."""

    rule: PolicySpec
    default_floor: float
    """The reserve price of rows that log none."""
    sources: dict[str, str]
    """For each setting: "config", "log", "inferred" or "assumed"."""
    position_match: float | None
    price_match: float | None
    page_match: float | None = None
    """The share of auctions that show as many ads as they did in the log."""
    score_match: float | None = None
    """The share of auctions whose leading ads are in the order of a logged `score`."""
    impression_ratio: float | None = None
    logged_impressions: float | None = None
    misses: bool = False
    """Whether the replay fails any check against the log. Older stored fits leave it False."""
    coverage: Coverage
    by_segment: str | None = None
    """The file of the logged table of segments. Every policy has it, so `rule` names none."""
    inferred_parameters: dict[str, Estimate] = {}
    formula_match: float | None = None
    """The share of a sample's rows whose logged `score` the formula gives."""

    @property
    def policy(self) -> Policy:
        """The rule's plain keys. `LoggedRule.applied` adds its formula and its table."""
        return self.rule.policy()

    def keys(self) -> dict[str, Any]:
        """The rule as `[auction]` would spell it."""
        keys = self.rule.key_values() | {"by_segment": self.by_segment}
        return {key: keys[key] for key in Auction.model_fields if key in PLAIN_KEYS or keys[key]}

    @property
    def fidelity(self) -> float | None:
        """The lowest of the shares of positions, prices, pages and scores that match the log."""
        shares = (self.position_match, self.price_match, self.page_match, self.score_match)
        return min((share for share in shares if share is not None), default=None)

    @property
    def is_poor(self) -> bool:
        return self.misses or is_poor(self.position_match, self.price_match)

    def matches(self) -> dict[str, float | None]:
        names = ("position_match", "price_match", "page_match", "score_match", "impression_ratio")
        return {name: getattr(self, name) for name in names}

    def figures(self) -> Figures:
        keys = self.keys()
        return {**keys.pop("parameters", {}), **keys, **self.matches()}


class LoggedRule(PlacementRule, Result):
    """The rule that produced the log. If it fits poorly, the table has auctions that it gets wrong.

    With several placements, `rule` covers them all and the match shares are of the whole log. The
    other inherited fields are the busiest placement's.
    """

    placements: list[PlacementRule] = []
    reserve_unit: Unit = "click"
    inputs: RuleInputs = RuleInputs()
    score_rows: Table = pl.DataFrame()
    """The rows whose logged `score` is furthest from the formula's."""
    floors: Table = pl.DataFrame()
    """The floors by the column that decides them in a sample, if one does."""

    @property
    def each(self) -> Sequence[PlacementRule]:
        """The rule of each placement, in the log's order."""
        return self.placements or [self]

    def auctions(self, batch: Batch) -> Auctions:
        """The auctions of a batch of one placement."""
        auctions = batch.auctions(self.each[batch.placement].default_floor, self.reserve_unit)
        return self.inputs.floors(auctions, batch)

    def applied(self, part: Part, rule: PolicySpec | None = None) -> tuple[Auctions, Policy]:
        """A part's auctions and policy under the logged rule, or one with the same columns."""
        compiled = self.inputs.compiled((rule or self.rule).on(part.kind.placement), part.kind)
        auctions = self.inputs.with_columns(self.auctions(part.batch), compiled, part.batch)
        return auctions, compiled.policy

    def poor_fidelity(self) -> bool:
        return any(rule.is_poor for rule in self.each)


def as_rule(policy: Policy, like: PolicySpec) -> PolicySpec:
    """Spell a policy that has the formula of the rule that it is `like`."""
    return like.model_copy(update={key: getattr(policy, key) for key in PLAIN_KEYS})
