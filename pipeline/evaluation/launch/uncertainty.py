"""The uncertainty in lifts that comes from the models of clicks and conversions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, zip_longest
from operator import attrgetter

import numpy as np

from estimators.clicks.model import ClickModel
from estimators.clicks.position import extended, further_rates
from estimators.decision import lifts
from estimators.shards import on_threads
from pipeline.evaluation.launch.memo import Memo
from pipeline.fits.conversions.stored import ConversionModel
from pipeline.fits.fitted_market import Behaviour, Counterfactual, FittedMarket, ReplayBatch
from pipeline.fits.log.stored import LogSummary
from pipeline.passes.batch import Batch
from replay import Users
from replay.arrays import Bools, Floats, Ints
from replay.outcomes import by_metric
from replay.ranking import LONG_PAGE

RARELY_SHOWN = 30
"""Impressions under which an ad's click chance is mostly its prior."""

_DRAWS = 64
# The samples' sizes follow from the market alone, so a grid changes no policy's interval.
_AUCTIONS_A_DRAW, _AUCTIONS_FOR_RARE, _FEWEST_AUCTIONS = 1250, 5000, 16
_USUAL_ROWS, _USUAL_SLOTS = 24, 8

Draw = tuple[ClickModel | None, ConversionModel | None]


@dataclass(frozen=True)
class Segments:
    """Kinds of auction that each get their own lifts, such as placements or keywords."""

    of: Callable[[Batch], Ints]
    """Gives each auction's segment, or `count` if it is in none."""
    count: int

    @classmethod
    def placements(cls, log: LogSummary) -> "Segments":
        return cls(attrgetter("placements"), len(log.placements))

    def among(self, batch: Batch) -> Batch:
        return batch.where(self.of(batch) < self.count)


def model_draws(market: FittedMarket, count: int, seed: int) -> Iterator[Draw]:
    """Draw from the posteriors of the models, one at a time, as each has an entry for every ad.

    There are no draws if neither model was fitted.
    """
    fit = market.clicks.fits.get(market.part)
    of_clicks = fit.fit().draws(count, np.random.default_rng(seed)) if fit else []
    of_conversions = market.conversions.draws(market.part, count, np.random.default_rng([seed, 2]))
    return zip_longest(of_clicks, of_conversions)


def model_variance(
    market: FittedMarket,
    sample: Batch,
    counterfactuals: Sequence[Counterfactual],
    seed: int,
    segments: Segments,
    memo: Memo,
) -> Floats:
    """Return the (metric × segment × counterfactual) variance of lifts over draws of the models.

    All the segments together come first, and then each if there are several.
    """
    pieces = sample.pieces(_affordable(_AUCTIONS_A_DRAW, sample, market))
    replay_batches = list(map(market.replay_batch, pieces))

    def under_draws() -> list[list[Behaviour]]:
        paired = zip(cycle(replay_batches), model_draws(market, _DRAWS, seed), strict=False)
        return list(on_threads(lambda pair: pair[0].behaviour(*pair[1]), paired))

    if not (drawn := memo.kept(("draws", market.part, market.slots), under_draws)):
        return np.zeros(())

    def by_half(replay_batch: ReplayBatch) -> Floats:
        half = np.arange(len(replay_batch)) * 2 // len(replay_batch)
        group = half * segments.count + segments.of(replay_batch.batch)
        totals = replay_batch.totals(counterfactuals, group, 2 * segments.count)
        return lifts.lift(with_whole(totals.reshape(len(totals), 2, segments.count, -1), axis=2))

    usual = list(on_threads(by_half, replay_batches))

    def shift(number: int) -> Floats:
        piece = number % len(replay_batches)
        return by_half(replay_batches[piece].under(drawn[number])) - usual[piece]

    return lifts.model_variance(np.array(list(on_threads(shift, range(len(drawn))))))


def further_slot_shifts(
    market: FittedMarket,
    log: LogSummary,
    counterfactuals: Sequence[Counterfactual],
    segments: Segments,
) -> Floats:
    """Return how far lifts move down and up, over the range of effects of slots never shown.

    The shifts are (2 × metric × segment × counterfactual), or 0 if no policy reaches such a slot.
    """
    clicks = market.clicks
    known = [
        clicks.given_slots(n) or each.deepest_position for n, each in enumerate(log.placements)
    ]
    reaches = (
        0 < count < market.inputs.most_slots(c.rule.on(n), n)
        for c in counterfactuals
        for n, count in enumerate(known)
    )
    if not (clicks.kind.has_position_effects and any(reaches)):
        return np.zeros((2, 1, 1, 1))
    sample = segments.among(log.sample)
    piece = market.replay_batch(sample.head(_affordable(_AUCTIONS_FOR_RARE, sample, market)))

    def lifts_at(end: int) -> Floats:
        parts = []
        for part in piece.parts:
            effects = part.users.effects(market.slots)[: known[part.placement] or None]
            effects = extended(effects, market.slots, further_rates(effects)[end])
            parts.append(replace(part, users=replace(part.users, position_effects=effects)))
        assumed, group = replace(piece, parts=parts), segments.of(piece.batch)
        return lifts.lift(
            with_whole(assumed.totals(counterfactuals, group, segments.count), axis=1)
        )

    by_rate = np.array(list(on_threads(lifts_at, range(3))))
    return np.asarray(np.nan_to_num([by_rate.min(0), by_rate.max(0)] - by_rate[1]))


def with_whole(by_segment: Floats, axis: int) -> Floats:
    """Put the sum of the segments before them, unless there is only one."""
    if by_segment.shape[axis] == 1:
        return by_segment
    return np.concatenate([by_segment.sum(axis, keepdims=True), by_segment], axis)


def overlap(
    market: FittedMarket, log: LogSummary, counterfactuals: Sequence[Counterfactual]
) -> dict[str, Floats]:
    """Return how much of each counterfactual rests on ads that the log says little of.

    That is its share of clicks on ads that the log hardly shows, and if the models have signals,
    its share of impressions of ads that the log never shows on their keyword.
    """
    if not (market.clicks.fitted and log.has("position")):
        return {"rare_click_share": np.full(len(counterfactuals), np.nan)}
    replay_batch = market.replay_batch(
        log.sample.head(_affordable(_AUCTIONS_FOR_RARE, log.sample, market))
    )

    def share(is_counted: Bools, users_of: Callable[[Users], Users]) -> Floats:
        def clicks(mask: Bools) -> Floats:
            parts = []
            for part in replay_batch.parts:
                users = users_of(part.users)
                parts.append(
                    replace(part, users=replace(users, ctr=users.ctr * mask[part.batch.ad]))
                )
            totals = replace(replay_batch, parts=parts).grand_totals(counterfactuals)
            return by_metric(totals)["clicks"]

        counted, every = on_threads(clicks, [is_counted, np.ones_like(is_counted)])
        return np.asarray(counted / np.where(every > 0, every, np.nan))

    is_rare = market.clicks.impressions_behind(log) < RARELY_SHOWN
    shares = {"rare_click_share": share(is_rare, lambda users: users)}
    if market.clicks.signals.each:
        shares["never_shown_share"] = share(log.table["impressions"].to_numpy() == 0, _click_on_all)
    return shares


def _click_on_all(users: Users) -> Users:
    return Users(np.ones(len(users.ctr)), np.ones(len(users.ctr)), None)


def _affordable(usual: int, sample: Batch, market: FittedMarket) -> int:
    """Return how many auctions to sample: `usual`, or fewer if they have many rows or slots."""
    slots = max(each.rule.slots for each in market.logged.each)
    rows_an_auction = len(sample.rows) / max(len(sample.offsets) - 1, 1)
    share = min(1, _USUAL_ROWS / max(rows_an_auction, 1))
    if slots > LONG_PAGE:
        share = min(share, _USUAL_SLOTS / slots)
    return max(_FEWEST_AUCTIONS, int(usual * share))
