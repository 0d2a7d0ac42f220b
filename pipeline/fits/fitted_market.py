"""All that was learned from the log, put together so that a batch can be replayed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from estimators.clicks.model import ClickModel
from estimators.virtual_values import KEYWORD_COLUMN
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED, Response
from pipeline.fits.clicks.stored import ClickFit, Part
from pipeline.fits.conversions.stored import ConversionFit, ConversionModel
from pipeline.fits.rule.inputs import Compiled, PageKind, RuleInputs, Source
from pipeline.fits.rule.stored import LoggedRule
from pipeline.fits.scenarios import BidChanges, bid_expressions, with_scaled_bids
from pipeline.fits.values.stored import Bound, ValueFit
from pipeline.fits.worlds import World
from pipeline.passes.batch import Batch
from pipeline.schema import extra
from replay import Auctions, Policy, Ranker, Users, allocate, engine
from replay.arrays import Bools, Floats, Ints
from replay.engine import BidMultipliers
from replay.equilibrium import equilibrium_caveat
from replay.outcomes import METRICS, by_candidate
from replay.policy import FITTED
from replay.rankers.base import PageMechanism

LIFT_METRICS = ("revenue", "clicks", "welfare")
"""The metrics whose lifts are reported for every log."""
CONVERSION_METRICS = ("conversions", "sales")
"""The metrics that are also reported if the log has conversion data."""

_OTHER_HALF: dict[Part, Part] = {"selection": "holdout", "holdout": "selection"}


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """A policy, and how bidders respond to it."""

    rule: PolicySpec
    response: Response = FIXED
    bids: BidMultipliers | None = None
    """For a response in rounds, the bids that the market settles at."""

    @property
    def engine_bidders(self) -> engine.Bidders:
        return "equilibrium" if self.response.in_equilibrium else "fixed"


class Outcome(NamedTuple):
    """What a counterfactual gives each candidate. Bids and prices are in its own unit."""

    bid: Floats
    score: Floats
    position: Ints
    price: Floats
    amounts: dict[str, Floats]
    """What each candidate adds to each metric, before sampling weights."""


class Behaviour(NamedTuple):
    """How users click on each candidate and convert, under one draw of the models."""

    users: Users
    conversions: Floats | None
    conversion_value: Floats | None


class AuctionInputs(NamedTuple):
    """How a policy's auctions differ from the logged ones. Policies that match share arrays."""

    needs_continuation: bool
    is_crossed: bool
    """Whether the policy ranks by the other half's click fit.

    Ranking by the same fit that measures the clicks would overstate the lift.
    """
    bid_expressions: tuple[tuple[str, str], ...]
    columns: tuple[str, ...]


@dataclass(frozen=True)
class FittedMarket:
    """The logged rule and the fits. It is small enough to send to every worker."""

    logged: LoggedRule
    clicks: ClickFit
    conversions: ConversionFit
    values: ValueFit
    inputs: RuleInputs
    """The columns and tables of the logged rule, and of the policies."""
    rankers: dict[str, Ranker]
    slots: int
    """The most slots that any policy has."""
    part: Part = "all"
    """Which of the fits of clicks and conversions is used."""
    bound: Bound = "value"
    """Whether values are at their estimate, or at their low or high bound."""
    world: World | None = None
    """How each bidder bids, which also sets the values of those that follow a target or budget."""
    ranker_columns: tuple[str, ...] = ()
    """The kept columns that a user's own ranker may read, as numbers."""
    keyword_of_ad: Ints | None = None
    """Each ad's keyword number, if a ranker needs it."""
    bid_changes: BidChanges = field(default_factory=lambda: BidChanges({}))

    @property
    def stored(self) -> list[str]:
        """The stored columns that a batch must hold, beyond the usual ones."""
        numbers = (extra(name, "number") for name in self.ranker_columns)
        return sorted(
            {
                *self.inputs.stored,
                *self.clicks.signals.stored,
                *self.conversions.signals.stored,
                *self.bid_changes.columns,
                *numbers,
            }
        )

    def replay_batch(self, batch: Batch) -> "ReplayBatch":
        return ReplayBatch(self, batch, [self._part(*part) for part in self.inputs.parts(batch)])

    def _part(self, chosen: Bools, batch: Batch, kind: PageKind) -> "PlacementBatch":
        fit = self.clicks.fits.get(self.part)
        users = self.clicks.users(batch, self.slots, fit.model if fit else None)
        columns = {name: batch.floats(extra(name, "number")) for name in self.ranker_columns}
        if self.keyword_of_ad is not None:
            columns[KEYWORD_COLUMN] = self.keyword_of_ad[batch.ad].astype(np.float64)
        auctions = self.conversions.converting(self.logged.auctions(batch), batch, self.part)
        units = 1.0 if auctions.unit is None else auctions.units_per_click(users.ctr)
        value = self.values.of_rows(batch, self.bound, units)
        auctions = replace(auctions, value=value, columns=columns, forecast=users)
        if not self.world:
            return PlacementBatch(self, kind, chosen, batch, auctions, users)
        worth = value = self.world.worth(auctions, users.ctr, batch.bidder)
        if "value" in batch.rows:
            value = np.where(np.isnan(batch.floats("value")), worth, auctions.value)
        auctions = replace(
            auctions, value=value, max_bid=self.world.most_bid(auctions, batch.bidder)
        )
        return PlacementBatch(self, kind, chosen, batch, auctions, users, worth)

    def compiled(self, rule: PolicySpec, kind: PageKind) -> Compiled:
        """Build one placement's rule for one kind of page."""
        # Each replay asks for hundreds of policies, and a rule is slow to hash, so it is looked up
        # by identity first.
        if (seen := self._by_identity.get((id(rule), kind))) is None or seen[0] is not rule:
            if (rule, kind) not in self._compiled:
                self._compiled[rule, kind] = self.inputs.compiled(rule, kind, self.rankers)
            seen = self._by_identity[id(rule), kind] = rule, self._compiled[rule, kind]
        return seen[1]

    def ranker(self, rule: PolicySpec) -> Ranker | PageMechanism:
        return self.compiled(rule, PageKind()).policy.rule

    def inputs_of(self, rule: PolicySpec, placement: int) -> AuctionInputs:
        is_crossed = rule.quality == FITTED and self.part in _OTHER_HALF
        policy, sources, _ = self.compiled(rule, PageKind(placement))
        columns = tuple(name for name, _ in sources)
        return AuctionInputs(
            policy.rule.needs_continuation, is_crossed, bid_expressions(rule), columns
        )

    @cached_property
    def _compiled(self) -> dict[tuple[PolicySpec, PageKind], Compiled]:
        return {}

    @cached_property
    def _by_identity(self) -> dict[tuple[int, PageKind], tuple[PolicySpec, Compiled]]:
        return {}


@dataclass(frozen=True)
class PlacementBatch:
    """One placement's auctions in a batch, in the form that the replay engine takes."""

    market: FittedMarket
    kind: PageKind
    chosen: Bools
    """Which of the whole batch's auctions these are."""
    batch: Batch
    auctions: Auctions
    users: Users
    worth: Floats | None = None
    """What each candidate's strategy takes a click to be worth. A logged value may differ."""
    _bid_factors: dict[object, Floats] = field(default_factory=dict)
    _columns: dict[Source, Floats] = field(default_factory=dict)

    @property
    def placement(self) -> int:
        return self.kind.placement

    def bid_factors(self, policy: PolicySpec) -> Floats:
        """What the policy's scenario multiplies each bid by, which is 0 for a row that leaves."""
        rule = policy.on(self.placement)
        if (key := bid_expressions(rule)) not in self._bid_factors:
            self._bid_factors[key] = self.market.bid_changes.factors(rule, self.batch)
        return self._bid_factors[key]

    def policy(self, rule: PolicySpec) -> Policy:
        return self.market.compiled(rule.on(self.placement), self.kind).policy

    def with_columns(self, rule: PolicySpec) -> Auctions:
        """The auctions as logged, with the columns that a policy reads."""
        compiled = self.market.compiled(rule.on(self.placement), self.kind)
        return self.market.inputs.with_columns(self.auctions, compiled, self.batch, self._columns)

    def behaviour(
        self, clicks: ClickModel | None, conversions: ConversionModel | None
    ) -> Behaviour:
        """How users click and convert under these models, or the market's own in place of None."""
        market, users, auctions = self.market, self.users, self.auctions
        if clicks:
            users = market.clicks.users(self.batch, market.slots, clicks)
        if conversions:
            auctions = market.conversions.converting(auctions, self.batch, conversions)
        return Behaviour(users, auctions.conversions, auctions.conversion_value)

    def under(self, behaviour: Behaviour) -> Self:
        """Return a copy whose users behave so. Rankers keep their original forecast."""
        users, conversions, value = behaviour
        auctions = replace(self.auctions, conversions=conversions, conversion_value=value)
        return replace(self, users=users, auctions=auctions)

    def auctions_for(self, counterfactual: Counterfactual) -> Auctions:
        auctions, policy = self.with_columns(counterfactual.rule), self.policy(counterfactual.rule)
        needs_continuation, is_crossed, changes_bids, _ = self.market.inputs_of(
            counterfactual.rule.on(self.placement), self.placement
        )
        if changes_bids:
            factors, responds = (
                self.bid_factors(counterfactual.rule),
                counterfactual.response.moves_bids,
            )
            auctions = with_scaled_bids(auctions, factors, values_too=responds)
        if counterfactual.bids:
            auctions = counterfactual.bids.placed(auctions, policy, self.batch.bidder)
        if is_crossed:
            auctions = replace(auctions, forecast=self._other_halfs_users)
        if needs_continuation:
            assert auctions.forecast is not None
            auctions = replace(
                auctions, forecast=self.market.clicks.cascade_users(self.batch, auctions.forecast)
            )
        return auctions

    @cached_property
    def _other_halfs_users(self) -> Users:
        clicks = self.market.clicks
        fit = clicks.fits.get(_OTHER_HALF[self.market.part])
        return clicks.users(self.batch, self.market.slots, fit.model if fit else None)

    def outcome(self, counterfactual: Counterfactual, takes_part: Bools | None = None) -> Outcome:
        auctions, policy = self.auctions_for(counterfactual), self.policy(counterfactual.rule)
        if takes_part is not None:
            auctions = replace(auctions, bid=auctions.bid * takes_part)
        page = allocate(auctions, policy, self.users, bidders=counterfactual.engine_bidders)
        terms = policy.terms(auctions, at_values=counterfactual.response.in_equilibrium)
        amounts = by_candidate(auctions, self.users, page)
        power = self.market.compiled(counterfactual.rule.on(self.placement), self.kind).power
        return Outcome(
            terms.in_own_unit(terms.bid), page.score**power, page.position, page.price, amounts
        )

    def totals(self, counterfactuals: Sequence[Counterfactual], group: Ints, groups: int) -> Floats:
        alike = defaultdict(list)
        for index, counterfactual in enumerate(counterfactuals):
            kind = self.market.inputs_of(counterfactual.rule.on(self.placement), self.placement)
            # Bids are placed by the users' own model, and so before any other forecast is made.
            alone = index if counterfactual.bids and any(kind._replace(columns=())) else None
            alike[
                counterfactual.engine_bidders,
                kind,
                alone,
                bool(counterfactual.bids) and alone is None,
            ].append(index)
        sums = np.empty((len(METRICS), groups, len(counterfactuals)))
        for (bidders, *_, has_bids), indices in alike.items():
            first, own = counterfactuals[indices[0]], None
            policies = [self.policy(counterfactuals[index].rule) for index in indices]
            if has_bids:
                each = [bids for index in indices if (bids := counterfactuals[index].bids)]
                own, keys = engine.OwnBids.of(self.batch.bidder, each), indices
            else:  # Policies that differ only on other placements are replayed once.
                keys = list(map(id, policies))
            distinct = dict(zip(keys, policies, strict=True))
            place = {key: number for number, key in enumerate(distinct)}
            sums[..., indices] = engine.replay_groups(
                self.auctions_for(replace(first, bids=None) if has_bids else first),
                self.users,
                list(distinct.values()),
                group,
                groups,
                bidders,
                threads=1,
                bids=own,
            )[..., [place[key] for key in keys]]
        return sums


@dataclass(frozen=True)
class ReplayBatch:
    """A batch of the log, ready to be replayed placement by placement."""

    market: FittedMarket
    batch: Batch
    parts: list[PlacementBatch]

    def __len__(self) -> int:
        return len(self.batch.offsets) - 1

    @cached_property
    def weight(self) -> Floats:
        """Each candidate's sampling weight."""
        return self.batch.floats("weight", 1.0)

    def behaviour(
        self, clicks: ClickModel | None, conversions: ConversionModel | None
    ) -> list[Behaviour]:
        return [part.behaviour(clicks, conversions) for part in self.parts]

    def under(self, by_part: Sequence[Behaviour]) -> Self:
        return replace(self, parts=list(map(PlacementBatch.under, self.parts, by_part)))

    def outcome(self, counterfactual: Counterfactual, takes_part: Bools | None = None) -> Outcome:
        """Replay one counterfactual, among the candidates that take part: by default, all."""
        if len(self.parts) == 1:
            return self.parts[0].outcome(counterfactual, takes_part)
        rows, back = self._rows
        outcomes = [
            part.outcome(counterfactual, None if takes_part is None else takes_part[part_rows])
            for part, part_rows in zip(self.parts, rows, strict=True)
        ]
        *columns, amounts = zip(*outcomes, strict=True)
        bid, score, position, price = (np.concatenate(column)[back] for column in columns)
        joined = {
            name: np.concatenate([by_name[name] for by_name in amounts])[back]
            for name in amounts[0]
        }
        return Outcome(bid, score, position, price, joined)

    def totals(self, counterfactuals: Sequence[Counterfactual], group: Ints, groups: int) -> Floats:
        """Replay the counterfactuals, and return their (metric × group × counterfactual) totals."""
        sums = np.zeros((len(METRICS), groups, len(counterfactuals)))
        for part in self.parts:
            present, own = np.unique(group[part.chosen], return_inverse=True)
            sums[:, present] += part.totals(counterfactuals, own, len(present))
        return sums

    def equilibrium_caveat(self, rule: PolicySpec) -> str | None:
        """Say what the equilibrium's figures are, if some placement has no lowest SNE."""
        caveats = (
            equilibrium_caveat(part.policy(rule), part.with_columns(rule)) for part in self.parts
        )
        return next(filter(None, caveats), None)

    def grand_totals(self, counterfactuals: Sequence[Counterfactual]) -> Floats:
        """Return the (metric × counterfactual) totals over all the batch's auctions."""
        return self.totals(counterfactuals, np.zeros(len(self), np.int64), 1)[:, 0]

    @cached_property
    def _rows(self) -> tuple[list[Ints], Ints]:
        """Each part's rows, and the order that puts the parts' rows back as the batch has them."""
        sizes = np.diff(self.batch.offsets)
        rows = [np.flatnonzero(np.repeat(part.chosen, sizes)) for part in self.parts]
        return rows, np.argsort(np.concatenate(rows), kind="stable")
