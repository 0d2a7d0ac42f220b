"""The part of a log that a click model can be fitted to, with every shown ad's position."""

from dataclasses import replace

import numpy as np
import polars as pl

from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.fits.log.stored import LogSummary, PlacementSummary
from pipeline.fits.rule.inputs import Part
from pipeline.fits.rule.stored import LoggedRule
from pipeline.passes.batch import Batch
from pipeline.passes.stored_log import StoredLog
from pipeline.warnings.notice import Notice
from replay import allocate
from replay.arrays import Ints

# A day with no clicks, where more than this were expected, has lost its click log.
_SURELY_CLICKED = 20
_STRAY_CLICKS = 0.05


def usable_batches(
    stored: StoredLog, log: LogSummary, rule: LoggedRule | None, also: list[str]
) -> tuple[Shards[Batch], list[Notice]]:
    """Return the batches to fit to, and warnings of what was left out or filled in."""
    lost, warnings = days_without_clicks(log), []
    of_rule = rule.inputs.stored if rule else []
    batches = log.batches(stored, set(log.days) - set(lost), [*also, *of_rule])
    if lost:
        warnings.append(
            Notice(
                "clicks-missing",
                f"The click model leaves out {', '.join(lost)}, with no click at all. Is a click "
                "file missing?",
                days=len(lost),
            )
        )
    if unclicked := placements_without_clicks(log):
        batches = batches.then(lambda batch: batch.where(~np.isin(batch.placements, unclicked)))
        warnings += [
            Notice(
                "clicks-missing",
                f"The click model leaves out the placement {log.placements[number].label}, which "
                "has no click at all, and takes its position effects as given. Is a click file "
                "missing?",
            )
            for number in unclicked
        ]
    unplaced = [n for n, placement in enumerate(log.placements) if not placement.has("position")]
    if rule and unplaced:
        batches = batches.then(lambda batch: with_replayed_positions(batch, rule, unplaced))
        counts = batches.map(lambda batch: _stray_clicks(batch, len(log.placements)))
        clicks, stray = np.sum(list(counts), axis=0)
        warnings += [
            _replayed_warning(log, log.placements[number], clicks[number], stray[number])
            for number in unplaced
        ]
    return batches, warnings


def placements_without_clicks(log: LogSummary) -> list[int]:
    """Return the placements whose clicks must be missing: none is logged, and many are expected."""
    rate = sum(log.clicks_by_day) / log.auctions
    return [
        number
        for number, placement in enumerate(log.placements)
        if not placement.has("clicked") and placement.auctions * rate > _SURELY_CLICKED
    ]


def days_without_clicks(log: LogSummary) -> list[str]:
    rate = sum(log.clicks_by_day) / max(sum(log.shown_by_day), 1)
    counts = zip(log.days, log.clicks_by_day, log.shown_by_day, strict=True)
    return [day for day, clicks, shown in counts if not clicks and shown * rate > _SURELY_CLICKED]


def with_replayed_positions(batch: Batch, rule: LoggedRule, placements: list[int]) -> Batch:
    """Give the rows of these placements the positions of their logged rules."""

    def placed(part: Part) -> pl.DataFrame:
        position = part.batch.ints("position")
        if part.kind.placement in placements:
            auctions, policy = rule.applied(part)
            position = allocate(auctions, replace(policy, pricing="gsp")).position.astype(np.int64)
        return part.batch.rows.with_columns(position=position)

    rows = pl.concat(map(placed, rule.inputs.parts(batch)))
    return Batch(rows.sort("auction_hash", "position"))


def _stray_clicks(batch: Batch, placements: int) -> Ints:
    """Count each placement's clicks, and those of them that are on ads with no position."""
    placement = np.repeat(batch.placements, np.diff(batch.offsets))
    clicked = batch.clicked(has_position=False)
    chosen = clicked, clicked & (batch.ints("position") == 0)
    return np.array([np.bincount(placement[rows], minlength=placements) for rows in chosen])


def _replayed_warning(
    log: LogSummary, placement: PlacementSummary, clicks: int, stray: int
) -> Notice:
    """Say that positions were replayed, or raise if the clicks contradict them."""
    subject, section = "log", "auction"
    if log.has_placements:
        subject, section = f"placement {placement.label}", f"placements.{placement.name}"
    if stray > _STRAY_CLICKS * clicks:
        raise InputError(
            f"The {subject} has no positions, and {stray:,} of its {clicks:,} clicks are on ads "
            "that the rule would not show. Add a position column, or give the slots and the rule "
            f"under [{section}]."
        )
    return Notice(
        "positions-replayed",
        f"The click model takes positions from the replayed rule, as the {subject} has none. "
        f"Clicks left out because the rule does not show their ad: {stray:,}.",
        clicks_left_out=stray,
    )
