"""One auction under the logged rule and another, side by side."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.config.policies import BUILT_IN, PolicyGrid
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED, RESPONSES, Bidders
from pipeline.config.section import validate
from pipeline.errors import InputError, suggest
from pipeline.evaluation.budgets import Budgets
from pipeline.evaluation.hard_caps import CappedDay, LoggedDay, is_capped
from pipeline.evaluation.market import PlacementBatch, Scenario
from pipeline.steps.adaptive_bids import ADAPTIVE_BIDS
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.policies import POLICIES, changed_policy, market_for
from pipeline.steps.recommendation.step import RECOMMENDATION, scenarios
from pipeline.store.store import STORE, Store, read_shard
from pipeline.study.batch import Batch
from pipeline.study.step import Study
from replay.units import UNITS


@dataclass(frozen=True)
class Explanation:
    keyword: str
    placement: str
    rules: tuple[str, str]
    candidates: pl.DataFrame
    """`ad_id`, `quality`, `value`, and the `position` and `price` that the log has.

    It also has each one's `unit` and `bonus`, if the log has those.
    """
    pages: tuple[pl.DataFrame, pl.DataFrame]
    """`bid`, `score`, `slot`, `price` and expected `clicks` and `spend` under each rule.

    `out_of_budget` is "advertiser" or "campaign" for a candidate that is out because that one's
    budget is spent by then.
    """


def explain(
    out: Path,
    auction_id: str,
    policy: str | None = None,
    changes: Sequence[str] = (),
    bidders: Bidders = FIXED.name,
) -> Explanation:
    """`policy` is a name or number in frontier.csv, and `changes` are `key=value` on top of it."""
    study, response = Study.finished(Store(out / STORE)), RESPONSES[bidders]
    number = _number(study, policy, has_changes=bool(changes))
    if response.in_rounds and (
        changes
        or number not in study[ADAPTIVE_BIDS].table.get_column("number", default=pl.Series())
    ):
        raise InputError(
            "Adaptive bidders were not run for that policy. Name it singly under "
            "[[policies]], and run again."
        )
    pair = scenarios(study, response, [number])
    before, after = pair[0], pair[-1]
    if changes:
        after = Scenario(_changed(study, after.rule, changes), response)
    day, batch = _find(study, auction_id)
    market = market_for(study, [("logged", before.rule), ("the policy", after.rule)], batch)
    log, [part] = study[CATALOGUE], market.replay_batch(batch).parts
    budgets = Budgets.read(study.settings.study, log)
    capped = CappedDay(market, budgets, LoggedDay.of(study, log, day)) if budgets else None
    ads, auctions = log.table[batch.ad], part.auctions
    optional = {
        "unit": None if auctions.unit is None else pl.Series(UNITS).gather(auctions.unit),
        "bonus": auctions.bonus,
    }
    candidates = ads.select(
        "ad_id",
        **{name: column for name, column in optional.items() if column is not None},
        quality=auctions.quality,
        value=auctions.value,
        position=batch.rows["position"],
        price=batch.floats("price"),
    )
    logged, other = (scenario.rule.each[part.placement] for scenario in (before, after))
    return Explanation(
        ads["keyword"][0],
        log.placements[part.placement].name,
        (logged.describe(), other.describe(logged)),
        candidates.fill_nan(None),
        (_page(part, before, capped), _page(part, after, capped)),
    )


def _number(study: Study, policy: str | None, *, has_changes: bool) -> int:
    table, candidate = study[POLICIES].table, study[RECOMMENDATION].candidate
    if policy is None:
        return 0 if has_changes else candidate.number if candidate else min(1, len(table) - 1)
    numbers = table.filter(policy=policy)["number"]
    if len(numbers) > 1:
        raise InputError(
            f"{len(numbers):,} policies are named {policy!r}. Give one's number from "
            f"frontier.csv, such as {numbers[0]}."
        )
    if len(numbers):
        return int(numbers[0])
    if policy.isdecimal() and int(policy) < len(table):
        return int(policy)
    raise InputError(
        f"The study has no policy {policy!r}. "
        f"{suggest(policy, table['policy'].unique(maintain_order=True))}"
    )


def _changed(study: Study, rule: PolicySpec, changes: Sequence[str]) -> PolicySpec:
    keys = {}
    for key, _, text in (change.partition("=") for change in changes):
        try:
            keys[key.strip()] = tomllib.loads(f"it = {text}")["it"]
        except tomllib.TOMLDecodeError:
            keys[key.strip()] = text.strip()
    grid = validate(PolicyGrid, keys, "--set")
    known = [*BUILT_IN, *study.settings.rankers]
    if len(grid) > 1 or (grid.ranker and grid.ranker[0] not in known):
        raise InputError(
            f"--set takes one value for each key, and a ranker from {', '.join(known)}."
        )
    return next(changed_policy(rule, grid, study[CATALOGUE], "--set"))


def _find(study: Study, auction_id: str) -> tuple[str, Batch]:
    """The auction's day, and its rows."""
    for day in study.days:
        batches = study[CATALOGUE].batches(study, [day.day], ["auction_id"])
        for path, source in zip(study.store.shards(day), batches.sources, strict=True):
            if auction_id in read_shard(path, ["auction_id"])["auction_id"]:
                return day.day, Batch(batches.load(source).rows.filter(auction_id=auction_id))
    example = study[CATALOGUE].sample.rows["auction_id"][0]
    raise InputError(f"The study has no auction {auction_id!r}. Its ids look like {example!r}.")


def _page(part: PlacementBatch, scenario: Scenario, day: CappedDay | None) -> pl.DataFrame:
    payers: list[str | None] = [None] * len(part.batch.rows)
    if day and is_capped(scenario):
        is_spent = day.out_of_budget(scenario, part.batch.rows["auction_id"][0])
        payers = [next(compress(day.budgets.payers, row), None) for row in is_spent]
    outcome = part.outcome(scenario, np.array([payer is None for payer in payers]))
    table = pl.DataFrame(
        {
            "bid": part.outcome(scenario).bid,
            "score": outcome.score,
            "slot": outcome.position,
            "price": outcome.price,
            "clicks": outcome.amounts["clicks"],
            "spend": outcome.amounts["revenue"],
            "out_of_budget": pl.Series(payers, dtype=pl.String),
        }
    )
    return table.fill_nan(None).with_columns(
        pl.when(pl.col("slot") > 0).then(pl.col("slot", "price", "clicks", "spend"))
    )
