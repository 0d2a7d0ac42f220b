"""One auction under the logged rule and another, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.commands.what_if import keys_set
from pipeline.config.formulas import check_formula
from pipeline.config.policies import BUILT_IN, PolicyGrid
from pipeline.config.policy_keys import FORMULA_KEYS
from pipeline.config.policy_spec import POLICY_KEYS, PolicySpec
from pipeline.config.responses import FIXED, RESPONSES, Bidders
from pipeline.config.section import validate
from pipeline.errors import InputError
from pipeline.evaluation.choice.decision import Decision
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.hard_caps import CappedDay, is_capped
from pipeline.evaluation.policies.table import changed_policy
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import Counterfactual, PlacementBatch
from pipeline.market.market import ask
from pipeline.passes.batch import Batch
from pipeline.passes.progress import Waiting
from pipeline.schema import their_name
from pipeline.steps.loading import load_folder
from pipeline.store.store import read_shard
from replay.units import UNITS

_ALWAYS_SHOWN = ("ad_id", "quality", "value", "position", "price")


@dataclass(frozen=True)
class SideBySide:
    keyword: str
    placement: str
    rules: tuple[str, str]
    candidates: pl.DataFrame
    """`ad_id`, `quality`, `value`, and the `position` and `price` that the log has.

    It also has each one's `unit` and `bonus`, if the log has those, and any further columns that
    the rules name.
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
) -> SideBySide:
    """`policy` is a name or number in frontier.csv, and `changes` are `key=value` on top of it."""
    loaded, response = load_folder(out, Waiting()), RESPONSES[bidders]
    decision, log = loaded.study, loaded.fits.log
    day, shard = _find(loaded.fits, auction_id)
    number = 0 if changes and policy is None else _number(decision, policy)
    rule = decision.policies.rules[number] if number else loaded.fits.rule.rule
    if changes or response not in decision.responses or number not in decision.numbers(response):
        named = [("the policy", _changed(loaded.fits, rule, changes) if changes else rule)]
        settings = decision.settings.changed("study", bidders=[bidders])
        decision, number = ask(loaded.market, settings, named, settles_all=True), 1
    pair, evaluator = decision.counterfactuals(response, [number]), decision.evaluator
    before, after = pair[0], pair[-1]
    batch = _auction(evaluator, day, shard, auction_id)
    [part] = evaluator.market.replay_batch(batch).parts
    budgets = evaluator.budgets
    capped = CappedDay(evaluator.market, budgets, evaluator.logged_day(day)) if budgets else None
    ads, auctions = log.table[batch.ad], part.auctions
    optional = {
        "unit": None if auctions.unit is None else pl.Series(UNITS).gather(auctions.unit),
        "bonus": auctions.bonus,
        **{
            column.name: column.of(batch)
            for column in evaluator.market.inputs.columns.values()
            if their_name(column.stored) and column.name not in _ALWAYS_SHOWN
        },
    }
    candidates = ads.select(
        "ad_id",
        **{name: column for name, column in optional.items() if column is not None},
        quality=auctions.quality,
        value=auctions.value,
        position=batch.rows["position"],
        price=batch.floats("price"),
    )
    logged, other = (counterfactual.rule.each[part.placement] for counterfactual in (before, after))
    return SideBySide(
        ads["keyword"][0],
        log.placements[part.placement].name,
        (logged.describe(), other.describe(logged)),
        candidates.fill_nan(None),
        (_page(part, before, capped), _page(part, after, capped)),
    )


def _number(study: Decision, policy: str | None) -> int:
    if policy is not None:
        return study.policies.number_of(policy)
    candidate = study.recommendation.candidate
    return candidate.number if candidate else min(1, len(study.policies.table) - 1)


def _changed(fits: Fits, rule: PolicySpec, changes: Sequence[str]) -> PolicySpec:
    grid = validate(PolicyGrid, keys_set(changes), "--set")
    known = [*BUILT_IN, *fits.settings.rankers]
    if len(grid) > 1 or (grid.ranker and grid.ranker[0] not in known):
        raise InputError(
            f"--set takes one value for each key, and a ranker from {', '.join(known)}."
        )
    [changed], [keys] = changed_policy(rule, grid, fits.log, "--set"), grid.combinations()
    formula = {key: changed.key_values()[key] for key in FORMULA_KEYS}
    try:
        check_formula(
            keys | formula, keys.get("parameters", ()), fits.settings.columns, POLICY_KEYS
        )
    except ValueError as error:
        raise InputError(f"--set: {error}.") from error
    return changed


def _find(fits: Fits, auction_id: str) -> tuple[str, int]:
    """The auction's day, and the number of its shard in that day."""
    for day in fits.stored.days:
        for shard, path in enumerate(fits.stored.store.shards(day)):
            if auction_id in read_shard(path, ["auction_id"])["auction_id"]:
                return day.day, shard
    example = fits.log.sample.rows["auction_id"][0]
    raise InputError(f"The study has no auction {auction_id!r}. Its ids look like {example!r}.")


def _auction(evaluator: Evaluator, day: str, shard: int, auction_id: str) -> Batch:
    batches = evaluator.batches([day], ["auction_id"])
    return Batch(batches.load(batches.sources[shard]).rows.filter(auction_id=auction_id))


def _page(
    part: PlacementBatch, counterfactual: Counterfactual, day: CappedDay | None
) -> pl.DataFrame:
    payers: list[str | None] = [None] * len(part.batch.rows)
    if day and is_capped(counterfactual):
        is_spent = day.out_of_budget(counterfactual, part.batch.rows["auction_id"][0])
        payers = [next(compress(day.budgets.payers, row), None) for row in is_spent]
    outcome = part.outcome(counterfactual, np.array([payer is None for payer in payers]))
    table = pl.DataFrame(
        {
            "bid": part.outcome(counterfactual).bid,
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
