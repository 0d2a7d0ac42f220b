"""Sort policies into blocks that can share work."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import groupby
from operator import attrgetter, itemgetter

import numpy as np

from replay.kernels import policy_batch, reserve_grid
from replay.kernels.dispatch import Block, ReserveGridBlock, supports
from replay.kernels.general import Bidders, charge_for
from replay.keys import declared_keys
from replay.policy import Policy
from replay.rankers.base import Ranker

_FEWEST_RESERVES = 4
_FEWEST_IN_GRID = 24
_MOST_RESERVES = 48
_KEPT_PLANS = 64  # Every part of a log has the same few plans, one for each placement.

_WEIGHT_KEYS = ("exponent", "exponents", "quality")
_RESERVE_KEYS = ("reserve_price", "reserve_score", "keep_floors")
_weight_keys = attrgetter(*_WEIGHT_KEYS)
_reserve_column = attrgetter("reserve_price", "keep_floors")

Numbered = list[tuple[int, Policy]]


class _Same:
    """A cache key that compares rows of policies by identity, which is quicker than by value."""

    def __init__(self, rows: Sequence[Sequence[Policy]]) -> None:
        self.rows = [tuple(row) for row in rows]
        self._ids = tuple(tuple(map(id, row)) for row in rows)

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._ids == other._ids


def plan(
    policies: Sequence[Policy], bidders: Bidders, *, has_units: bool = False, same_bids: bool = True
) -> list[Block]:
    """Sort the policies into blocks. Each block knows the places of its own in `policies`."""
    # A single policy bypasses the cache, so as not to evict a costlier plan.
    if len(policies) == 1:
        return [_block(Block, [[(0, policies[0])]], bidders)]
    return _plan(_Same([policies]), bidders, has_units, same_bids)


@lru_cache(_KEPT_PLANS)
def _plan(same: _Same, bidders: Bidders, has_units: bool, same_bids: bool) -> list[Block]:
    [policies] = same.rows
    families: dict[Hashable, Numbered] = defaultdict(list)
    for index, policy in enumerate(policies):
        families[_family(policy, has_units)].append((index, policy))

    blocks: list[Block] = []
    for family in families.values():
        grids = list(_reserve_grids(family, bidders)) if same_bids else []
        in_grid = {index for block in grids for index in block.indices}
        runs = _runs([member for member in family if member[0] not in in_grid], for_grid=False)
        rest = [(number, member) for number, run in enumerate(runs) for member in run]
        blocks += grids
        for start in range(0, len(rest), policy_batch.LANES):
            some = groupby(rest[start : start + policy_batch.LANES], itemgetter(0))
            blocks.append(
                _block(Block, [[member for _, member in run] for _, run in some], bidders)
            )
    return blocks


def plan_across(
    policies: Sequence[Sequence[Policy]], bidders: Bidders, *, has_units: bool
) -> list[list[Block]]:
    """Sort policies that have a rule for each placement into blocks, one for each placement.

    The blocks of one list have the same policies and weight sets in the same lanes.
    """
    return _plan_across(_Same(policies), bidders, has_units)


@lru_cache(_KEPT_PLANS)
def _plan_across(same: _Same, bidders: Bidders, has_units: bool) -> list[list[Block]]:
    policies, plans = same.rows, []
    families: dict[Hashable, dict[Hashable, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, rules in enumerate(policies):
        family = tuple(_family(rule, has_units) for rule in rules)
        families[family][tuple(map(_weight_keys, rules))].append(index)
    for by_weights in families.values():
        members = [
            (number, index) for number, run in enumerate(by_weights.values()) for index in run
        ]
        # Blocks of equal size leave no remainder that is too small for the fast kernel.
        for some in np.array_split(members, -(-len(members) // policy_batch.LANES)):
            runs = [[i for _, i in run] for _, run in groupby(some.tolist(), itemgetter(0))]
            by_placement = (
                [[(i, policies[i][placement]) for i in run] for run in runs]
                for placement in range(len(policies[0]))
            )
            plans.append([_block(Block, policy_runs, bidders) for policy_runs in by_placement])
    return plans


def _reserve_grids(family: Numbered, bidders: Bidders) -> Iterator[Block]:
    """Find the blocks for `reserve_grid`, from runs of policies that have the same weights.

    A run joins a longer one that has all its reserves, if it uses most of them.
    """
    runs = []
    for whole in _runs(
        [member for member in family if _suits_reserve_grid(member[1], bidders)], for_grid=True
    ):
        whole.sort(key=lambda member: member[1].reserve_price or 0.0)
        runs += [whole[at : at + _MOST_RESERVES] for at in range(0, len(whole), _MOST_RESERVES)]
    alike: dict[frozenset[Hashable], list[Numbered]] = defaultdict(list)
    for members in sorted(runs, key=len, reverse=True):
        own: frozenset[Hashable] = frozenset((p.anchored, p.reserve_price) for _, p in members)
        if len(own) >= _FEWEST_RESERVES:
            wider = (other for other in alike if own <= other and 2 * len(own) > len(other))
            alike[next(wider, own)].append(members)
    for runs in alike.values():
        for start in range(0, len(runs), reserve_grid.LANES):
            if sum(map(len, some := runs[start : start + reserve_grid.LANES])) >= _FEWEST_IN_GRID:
                yield _block(ReserveGridBlock, some, bidders)


def _family(policy: Policy, has_units: bool) -> tuple[object, ...]:
    """The key that policies must share to be in one block: all but their weights and reserves.

    If the auctions have other units than the click, the quality that a policy ranks by changes the
    bids per click, so it is part of the key too.
    """
    rule = policy.rule
    kind: type = type(policy)
    return (
        rule.scoring if isinstance(rule, Ranker) else rule,
        kind,
        _shared_keys(kind)(policy),
        policy.formula and policy.formula.shape,
        policy.reserve_prices and _reserve_column(policy),
        has_units and (policy.quality, rule.uses_quality),
    )


@cache
def _shared_keys(kind: type) -> Callable[[Policy], Hashable]:
    varying = ("ranker", "bonus_weight", "formula", *_WEIGHT_KEYS, *_RESERVE_KEYS)
    return attrgetter(*(key.name for key in declared_keys(kind) if key.name not in varying))


def _suits_reserve_grid(policy: Policy, bidders: Bidders) -> bool:
    return (
        policy.reserve_price is not None
        and charge_for(policy, bidders) != "first_price"
        and supports(reserve_grid, policy)
    )


def _runs(members: Numbered, *, for_grid: bool) -> list[Numbered]:
    """Split a family into runs, whose members give every candidate the same weight."""
    runs: dict[Hashable, Numbered] = defaultdict(list)
    for index, p in members:
        lane = for_grid and (p.bonus_weight, p.reserve_score, p.anchored)
        runs[_weight_keys(p), lane].append((index, p))
    return list(runs.values())


def _block(kind: type[Block], runs: list[Numbered], bidders: Bidders) -> Block:
    indices, policies = zip(*(member for run in runs for member in run), strict=True)
    weight_sets = [number for number, run in enumerate(runs) for _ in run]
    # The fast kernels add the bonus themselves, so that all bonus weights share one set of weights.
    examples = [replace(p, bonus_weight=0.0) if p.bonus_weight else p for (_, p), *_ in runs]
    return kind(list(indices), list(policies), weight_sets, examples, bidders)
