"""Complete one placement's rule from a sample of its auctions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from estimators.logged_rule.changes import RuleChange, change_of_rule, other_rule
from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.comparison import Comparison, compare
from estimators.logged_rule.coverage import UnderReserves, count_under_reserves, shown_under_reserve
from estimators.logged_rule.fidelity import LoggedOutcomes, mostly, price_tick, rounding_slack
from estimators.logged_rule.parameters import Estimate
from pipeline.config.formulas import INFER
from pipeline.config.policy_keys import FORMULA_KEYS
from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.fits.log.stored import LogSummary, PlacementSummary
from pipeline.fits.rule.formula import FormulaSample, with_parameters
from pipeline.fits.rule.inputs import PageKind, Part, RuleInputs, logged_table
from pipeline.fits.rule.segments import NO_BONUS
from pipeline.fits.rule.stored import PLAIN_KEYS
from pipeline.logs.provenance.unused import stated_pricing, with_unused_columns
from pipeline.passes.batch import NO_LIMIT, Batch
from pipeline.passes.stored_log import StoredLog
from replay import Auctions, Policy, allocate
from replay.arrays import Bools, Ints

_FEWEST_AUCTIONS = 500
_EXACT = 0.999  # If fewer prices match, the export's rounding of qualities may be why.


@dataclass(frozen=True)
class InferredRule:
    """One placement's rule, as inferred from a sample, and what it takes to judge that rule."""

    parameters: dict[str, Estimate]
    policy: Policy
    """The rule as it applies to the sample, which is of one kind of page."""
    rule: PolicySpec
    other: Policy | None
    """A second rule, if the sample has one."""
    change: RuleChange | None
    sources: dict[str, str]
    default_floor: float
    sample: Batch
    formula_sample: FormulaSample
    checker_of: Callable[[Batch], RuleChecker]
    unconstrained: Callable[[], Policy]
    """Infers the rule that fits best when the config is ignored."""
    check: Callable[[Part], tuple[Comparison, UnderReserves]]
    """Checks the rule against a batch. It holds no sample, so it is cheap to send to workers."""


def infer_placement(
    stored: StoredLog, log: LogSummary, inputs: RuleInputs, index: int, busiest: PolicySpec | None
) -> InferredRule:
    """Infer one placement's rule from a sample of its auctions.

    `busiest` is the busiest placement's rule, which gives the default exponent and bonus weight.
    """
    placement, settings = log.placements[index], stored.settings
    given, effects = settings.rule_of(placement.name), settings.position_effects_of(placement.name)
    default_floor = given.get("reserve_price") or 0.0
    stated = stated_pricing(log.source, settings.input)
    is_stated = bool(stated) and "pricing" not in given and not placement.has("price")
    if stated and is_stated:
        given["pricing"] = stated[0]
    table = inputs.tables.get(logged_table(index))
    first_guess = partial(
        _first_guess, log, placement, effects, busiest, table.settings if table else []
    )
    with with_unused_columns(log.source, settings.input):
        rule, sources = first_guess(given)
    if is_stated:
        sources["pricing"] = "log"
    whole = _sample_of(stored, log, inputs, index)
    batch, kind = _one_kind_of_page(whole, inputs, index)
    if "slots" in batch.rows and sources["slots"] == "assumed" and placement.has("slots"):
        limits = batch.rows["slots"].filter(batch.rows["slots"] < NO_LIMIT)
        rule, sources["slots"] = rule.changed(slots=max([1, *limits.unique()])), "log"
    if inputs.most_slots(rule, index) > rule.slots:
        raise InputError(
            f"{given['by_segment']} gives some pages more than the rule's {rule.slots} slots. Set "
            "slots under [auction] to the most that any page has."
        )

    factory = partial(_checker_factory, log, inputs, batch, kind, effects, default_floor)
    sample = FormulaSample(inputs, whole, kind, factory(rule, quality_tick=0.0)(whole))
    where = f"placements.{placement.name}" if placement.name in settings.placements else "auction"
    rule, parameters = with_parameters(rule, given, sample, where)
    guess, _, power = inputs.compiled(rule, kind)
    # The sample cannot tell what its own segment replaces, nor a least score in other units.
    for key in [*(key for _, key, _ in kind.settings), *["reserve_score"] * (power != 1)]:
        sources[key] = "assumed" if sources[key] == "inferred" else sources[key]
    formula = {key: given[key] for key in FORMULA_KEYS if key in given}
    blank, blank_sources = first_guess(formula | {"slots": rule.slots})
    start = inputs.compiled(blank.changed(parameters=rule.parameters), kind).policy

    checker_of = factory(rule, quality_tick=0.0)
    policy, change = checker_of(batch).infer(guess, _inferred(sources)), None
    is_inexact = (checker_of(batch).compare(policy).ads.price_match or _EXACT) < _EXACT
    if is_inexact and placement.has("quality") and (tick := price_tick(batch.floats("quality"))):
        lenient_of = factory(rule, quality_tick=tick)
        refitted = lenient_of(batch).infer(guess, _inferred(sources))
        if lenient_of(batch).is_off_by_rounding_alone(refitted):
            checker_of, policy = lenient_of, refitted

    checker = checker_of(batch)
    if other := other_rule(checker, policy, start, _inferred(blank_sources)):
        times = batch.rows["timestamp"].gather(checker.auctions.offsets[:-1])
        change = change_of_rule(checker, times, policy, other)
        stated_keys = given.keys() - FORMULA_KEYS
        if change.current is other and all(getattr(other, k) == given[k] for k in stated_keys):
            policy, other = other, policy

    def unconstrained() -> Policy:
        return checker_of(batch).infer(start, _inferred(blank_sources)) if given else policy

    moved = (key for key in PLAIN_KEYS if getattr(policy, key) != getattr(guess, key))
    found = rule.model_copy(update={key: getattr(policy, key) for key in moved})
    sources |= {"parameters": "inferred"} if parameters else {}
    exempt = np.unique(batch.ad[shown_under_reserve(checker, policy)])
    check = partial(_check, checker_of, inputs, found, exempt)
    return InferredRule(
        parameters,
        policy,
        found,
        other,
        change,
        sources,
        default_floor,
        batch,
        sample,
        checker_of,
        unconstrained,
        check,
    )


def _check(
    checker_of: Callable[[Batch], RuleChecker],
    inputs: RuleInputs,
    rule: PolicySpec,
    exempt_ads: Ints,
    part: Part,
) -> tuple[Comparison, UnderReserves]:
    # The checker itself cuts each page to its request's slots.
    policy = inputs.compiled(rule, part.kind._replace(slots=NO_LIMIT)).policy
    checker = checker_of(part.batch)
    page, is_exempt = checker.page(policy), np.isin(part.batch.ad, exempt_ads)
    return (
        compare(policy.terms(checker.auctions), page, checker.logged),
        count_under_reserves(checker, policy, page, is_exempt),
    )


def _one_kind_of_page(sample: Batch, inputs: RuleInputs, index: int) -> tuple[Batch, PageKind]:
    """Keep the auctions of the commonest settings by segment, preferring those that have none."""
    chosen: dict[PageKind, Bools] = {}
    for part in inputs.parts(sample):
        kind = PageKind(index, NO_LIMIT, part.kind.settings)
        chosen[kind] = chosen.get(kind, False) | part.chosen
    kind = max(chosen, key=lambda k: (min(chosen[k].sum(), _FEWEST_AUCTIONS), -len(k.settings)))
    return sample.where(chosen[kind]), kind


def _sample_of(stored: StoredLog, log: LogSummary, inputs: RuleInputs, index: int) -> Batch:
    """Sample a placement's auctions, with an extra pass if the log's sample has too few."""
    batch, auctions = (
        log.sample.where(log.sample.placements == index),
        log.placements[index].auctions,
    )
    if not log.has_placements or len(batch.placements) >= min(auctions, _FEWEST_AUCTIONS):
        return batch

    def drawn(shard: Batch) -> pl.DataFrame:
        share = 2 * _FEWEST_AUCTIONS / auctions
        return shard.where((shard.placements == index) & (shard.uniform < share)).rows

    also = ["auction_id", "ad_id", "timestamp", "bid", "quality", "price", *inputs.stored]
    rows = pl.concat(log.batches(stored, also=also).map(drawn))
    return Batch(rows.sort("auction_hash", maintain_order=True))


def _checker_factory(
    log: LogSummary,
    inputs: RuleInputs,
    sample: Batch,
    kind: PageKind,
    effects: list[float] | None,
    default_floor: float,
    rule: PolicySpec,
    quality_tick: float,
) -> Callable[[Batch], RuleChecker]:
    """Return the function that pairs a batch's auctions with their logged outcomes."""
    placement, compiled = log.placements[kind.placement], inputs.compiled(rule, kind)
    has_position, reserve_unit = placement.has("position"), log.reserve_unit
    guess, slots = compiled.policy, rule.slots

    def auctions_of(batch: Batch) -> Auctions:
        logged = inputs.floors(batch.auctions(default_floor, reserve_unit), batch)
        return inputs.with_columns(logged, compiled, batch)

    tick = price_tick(sample.floats("price"), may_be_coarse=True)
    # VCG prices depend on how users click, which is not yet known, and on the slots below.
    is_known = bool(effects) and "slots" not in sample.rows
    checks_all = guess.pricing != "vcg" or is_known or guess.slots == 1
    checks_all = checks_all or _has_gsp_prices(sample, auctions_of(sample), guess)
    is_priced = sample.floats("price") > 0
    only_clicks = placement.has("clicked") and not (is_priced & ~sample.clicked(False)).any()
    prices_every_ad = checks_all and bool(is_priced.any()) and not only_clicks

    def checker_of(batch: Batch) -> RuleChecker:
        price = batch.floats("price")
        if not checks_all:  # The ad in the last slot pays the next bid, however users click.
            price = np.where(batch.ints("position") == slots, price, np.nan)
        auctions = auctions_of(batch)
        logged = LoggedOutcomes(
            batch.ints("position") if has_position else None,
            price,
            tick,
            batch.ints("slots") if "slots" in batch.rows else None,
            batch.floats("score") if "score" in batch.rows else None,
            rounding_slack(auctions, quality_tick) if quality_tick else None,
            prices_every_ad,
        )
        return RuleChecker(auctions, logged, effects or [1.0] * slots)

    return checker_of


def _has_gsp_prices(sample: Batch, auctions: Auctions, guess: Policy) -> bool:
    """Whether the ads above the last slot pay the next bid, which under VCG few would."""
    page = allocate(auctions, replace(guess, pricing="gsp"))
    price, position = sample.floats("price"), sample.ints("position")
    is_full = auctions.spread(np.maximum.reduceat(position, auctions.offsets[:-1]) == guess.slots)
    upper = is_full & (position == 1) & (price > 0)
    return mostly(upper, np.abs(page.price - price) <= np.maximum(price_tick(price), 1e-4 * price))


def _inferred(sources: dict[str, str]) -> list[str]:
    return [key for key, source in sources.items() if source == "inferred"]


def _first_guess(
    log: LogSummary,
    placement: PlacementSummary,
    effects: list[float] | None,
    busiest: PolicySpec | None,
    by_segment: list[str],
    given: dict[str, Any],
) -> tuple[PolicySpec, dict[str, str]]:
    """Apply the given settings to plain GSP, and say where each setting is to come from."""
    slots = given.get("slots") or placement.deepest_position or len(effects or [1])
    where = f" on {placement.label}" * log.has_placements
    if slots < placement.deepest_position:
        raise InputError(
            f"auction.slots is {slots}{where}, but the log shows ads down to position "
            f"{placement.deepest_position}. Correct it, or leave it out. If losers are ranked too, "
            'name the column that flags the winners: shown = "..." under [columns].'
        )
    if effects and len(effects) < slots:
        raise InputError(
            f"clicks.position_effects has {len(effects)} entries for {slots} slots{where}. Give "
            "one for each."
        )
    if given.get("bonus_weight") and not log.has("score_bonus"):
        raise InputError(f"The logged rule has a bonus_weight{where}, but {NO_BONUS}")
    has_position, has_price, has_quality, has_bonus = map(
        placement.has, ("position", "price", "quality", "score_bonus")
    )
    has_formula = "score" in given
    has_bonus &= not has_formula
    inferable = {
        "exponent": has_quality and not has_formula and (has_position or has_price),
        **dict.fromkeys(
            ("ranker", "reserve_score"),
            (has_quality or has_formula) and (has_position or has_price),
        ),
        **dict.fromkeys(
            ("pricing", "increment", "increment_on_reserve", "rounding", "tick"), has_price
        ),
        "reserve_price": has_position or has_price,
        "bonus_weight": has_bonus and (has_position or has_price),
        "one_per_advertiser": has_position,
    }
    sources = {key: "inferred" if inferable.get(key) else "assumed" for key in PLAIN_KEYS}
    sources["slots"] = "log" if has_position else "config" if effects else "assumed"
    sources |= dict.fromkeys(given, "config")
    usual = {"reserve_price": 0.0, "bonus_weight": float(has_bonus)}
    if busiest and not has_formula:
        usual["exponent"] = busiest.exponent
        usual["bonus_weight"] *= busiest.bonus_weight or 1.0
    keys = {**usual, **given, "slots": slots}
    if "reserve_price" in by_segment or placement.has("reserve_price"):
        source = "config" if "reserve_price" in by_segment else "log"
        keys["reserve_price"], sources["reserve_price"] = None, source
    start = {name: 1.0 if x == INFER else x for name, x in given.get("parameters", {}).items()}
    return PolicySpec(**keys | {"parameters": start, "by_segment": None}), sources
