"""How much a scenario's result rests on what the models of clicks and conversions do not know."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from estimators.clicks.model import ClickModel
from estimators.decision import lifts
from estimators.shards import on_threads
from pipeline.evaluation.market import FittedMarket, ReplayBatch, Scenario
from pipeline.fitted.conversions import ConversionModel
from pipeline.fitted.log import LogSummary
from pipeline.study.batch import Batch
from replay.arrays import Floats
from replay.outcomes import by_metric
from replay.ranking import LONG_PAGE

RARELY_SHOWN = 30
"""Impressions under which an ad's click chance is mostly its prior."""

_DRAWS = 64
_WORK = 20_000_000  # Auctions × policies, over all the passes.
_ALONE = 12  # How many policies of a block cost as much as one that is replayed alone.
_LEAST_COST = 150
_FEWEST_AUCTIONS, _FEWEST_LONG = 1000, 16
_USUAL_ROWS, _USUAL_SLOTS = 24, 8

Draw = tuple[ClickModel | None, ConversionModel | None]


def model_draws(market: FittedMarket, count: int, seed: int) -> Iterator[Draw]:
    """Draw from the posteriors of the models, one at a time, as each has an entry for every ad.

    There are no draws if neither model was fitted.
    """
    fit = market.clicks.fits.get(market.part)
    of_clicks = fit.fit().draws(count, np.random.default_rng(seed)) if fit else []
    of_conversions = market.conversions.draws(market.part, count, np.random.default_rng([seed, 2]))
    return zip_longest(of_clicks, of_conversions)


def model_variance(
    market: FittedMarket, sample: Batch, scenarios: Sequence[Scenario], seed: int, placements: int
) -> Floats:
    """Return the variance of each (metric × placement × scenario) lift, over draws of the models.

    The whole log comes first, and then each of the `placements` if there are several.
    """
    draws = model_draws(market, _DRAWS, seed)
    if (first := next(draws, None)) is None:
        return np.zeros(())
    replay_batches = [
        market.replay_batch(piece)
        for piece in sample.pieces(_affordable(sample, scenarios, _DRAWS))
    ]

    def by_half(replay_batch: ReplayBatch) -> Floats:
        half = np.arange(len(replay_batch)) * 2 // len(replay_batch)
        group = half * placements + replay_batch.batch.placements * (placements > 1)
        totals = replay_batch.totals(scenarios, group, 2 * placements)
        return lifts.lift(with_whole(totals.reshape(len(totals), 2, placements, -1), axis=2))

    usual = list(on_threads(by_half, replay_batches))

    def shift(numbered: tuple[int, Draw]) -> Floats:
        piece = numbered[0] % len(replay_batches)
        return by_half(replay_batches[piece].under(*numbered[1])) - usual[piece]

    shifts = on_threads(shift, enumerate(chain([first], draws)))
    return lifts.model_variance(np.array(list(shifts)))


def with_whole(by_placement: Floats, axis: int) -> Floats:
    """Put the sum of the placements before them, unless there is only one."""
    if by_placement.shape[axis] == 1:
        return by_placement
    return np.concatenate([by_placement.sum(axis, keepdims=True), by_placement], axis)


def rare_click_share(
    market: FittedMarket, log: LogSummary, sample: Batch, scenarios: Sequence[Scenario]
) -> Floats:
    """Return the share of each scenario's clicks that is on ads that the log hardly shows."""
    if not (market.clicks.fitted and log.has("position")):
        return np.full(len(scenarios), np.nan)
    replay_batch = market.replay_batch(sample.head(_affordable(sample, scenarios, 8)))
    is_rare = market.clicks.impressions_behind(log) < RARELY_SHOWN
    parts = [
        replace(part, users=replace(part.users, ctr=part.users.ctr * is_rare[part.batch.ad]))
        for part in replay_batch.parts
    ]
    on_rare, together = replace(replay_batch, parts=parts), np.zeros(len(replay_batch), np.int64)
    rare, every = on_threads(
        lambda s: by_metric(s.totals(scenarios, together, 1))["clicks"][0], [on_rare, replay_batch]
    )
    return np.asarray(rare / np.where(every > 0, every, np.nan))


def _affordable(sample: Batch, scenarios: Sequence[Scenario], passes: int) -> int:
    """Return how many auctions can be replayed `passes` times within the limit on work."""
    slots = max(rule.slots for s in scenarios for rule in s.rule.each)
    is_long = slots > LONG_PAGE
    cost = sum(_ALONE if is_long or s.bids or not s.rule.is_plain else 1 for s in scenarios)
    usual = max(_FEWEST_AUCTIONS, _WORK // (passes * max(cost, _LEAST_COST)))
    # Longer auctions cost more, and each tells more.
    rows_an_auction = len(sample.rows) / max(len(sample.offsets) - 1, 1)
    share = min(1, _USUAL_ROWS / max(rows_an_auction, 1), _USUAL_SLOTS / slots if is_long else 1)
    return max(_FEWEST_LONG, int(usual * share))
