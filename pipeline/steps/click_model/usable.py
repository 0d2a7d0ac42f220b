"""The part of a log that can teach a click model, with a position for every shown ad."""

from dataclasses import replace

from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import LoggedRule
from pipeline.study.batch import Batch
from pipeline.study.step import Study
from replay import allocate

_SURELY_CLICKED = 20  # A day with no click where this many were due has lost its click log.
_STRAY_CLICKS = 0.05


def usable_batches(
    study: Study, log: LogSummary, rule: LoggedRule | None
) -> tuple[Shards[Batch], list[str]]:
    """Return the batches to fit to, and warnings of what was left out or filled in."""
    lost, warnings = _days_without_clicks(log), []
    batches = log.batches(study, set(log.days) - set(lost))
    if lost:
        warnings.append(
            f"The click model leaves out {', '.join(lost)}, with no click at all. Is a click file "
            "missing?"
        )
    if rule and not log.has("position"):
        batches, stray = _with_replayed_positions(batches, rule, sum(log.clicks_by_day))
        warnings.append(
            "The click model takes positions from the replayed rule, as the log has none. "
            f"Clicks left out because the rule does not show their ad: {stray:,}."
        )
    return batches, warnings


def _days_without_clicks(log: LogSummary) -> list[str]:
    rate = sum(log.clicks_by_day) / max(sum(log.shown_by_day), 1)
    counts = zip(log.days, log.clicks_by_day, log.shown_by_day, strict=True)
    return [day for day, clicks, shown in counts if not clicks and shown * rate > _SURELY_CLICKED]


def _with_replayed_positions(
    batches: Shards[Batch], rule: LoggedRule, clicks: int
) -> tuple[Shards[Batch], int]:
    """Give rows the positions of the logged rule, and count the clicks on ads it does not show."""
    ranking = replace(rule.policy, pricing="gsp")

    def place(batch: Batch) -> Batch:
        position = allocate(rule.auctions(batch), ranking).position
        return Batch(batch.rows.with_columns(position=position).sort("auction_hash", "position"))

    placed = batches.then(place)
    stray = sum(placed.map(lambda batch: len(batch.rows.filter("clicked", position=0))))
    if stray > _STRAY_CLICKS * clicks:
        raise InputError(
            f"The log has no positions, and {stray:,} of its {clicks:,} clicks are on ads that "
            "the rule would not show. Add a position column, or give the slots and the rule "
            "under [auction]."
        )
    return placed, stray
