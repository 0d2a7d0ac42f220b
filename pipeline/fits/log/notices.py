"""Warnings about what a log holds, and about what reading did to it."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import NamedTuple

from estimators.bid_patterns import bid_alike_across_keywords
from pipeline.config.bid_units import unit_in_name
from pipeline.config.input import Input
from pipeline.fits.log.placements import MOST_PLACEMENTS, OTHERS
from pipeline.fits.log.stored import LogSummary
from pipeline.logs.parsing.unused import Role, role_of
from pipeline.logs.provenance.merging import MAX_REJECTS, notes
from pipeline.store.store import UNDATED
from pipeline.warnings.notice import Notice

FAR_UNDER = 50  # A ceiling this many times the bid may well be in a smaller unit.


class _Counted(NamedTuple):
    code: str
    text: str
    out_of: str | None = None
    """The total that the count is a share of, if that share decides the warning's impact."""


_COUNTS = {
    "rejected_auctions": _Counted(
        "rejects",
        "Auctions left out because a row is bad or contradicts another: {:,}. The rejects table "
        "says why.",
        "auctions",
    ),
    "split_auctions": _Counted(
        "repaired", "Auctions that run over midnight, and count on their first day: {:,}."
    ),
    "duplicate_rows": _Counted(
        "repaired", "Rows dropped because they repeat another row exactly: {:,}."
    ),
    "superseded_bids": _Counted("repeated-bids", "Rows dropped under repeated_bids: {:,}.", "rows"),
    "long_auctions": _Counted(
        "long-auctions",
        "Auctions whose rows are over an hour apart: {:,}. Check that auction ids are never "
        "reused.",
        "auctions",
    ),
    "repeated_clicks": _Counted(
        "repaired", "Repeat clicks on one impression, which count once: {:,}."
    ),
    "late_clicks": _Counted(
        "repaired", "Clicks that came on a later day, and count on their auction's: {:,}."
    ),
    "unmatched_clicks": _Counted(
        "unmatched-clicks",
        "Clicks left out because the auction log has no such auction and ad: {:,}.",
        "clicks",
    ),
    "rejected_clicks": _Counted(
        "repaired", "Bad rows left out of the click log: {:,}. The rejects table says why."
    ),
    "clicks_of_rejects": _Counted(
        "repaired", "Clicks left out with their rejected auctions: {:,}."
    ),
    "filtered_rows": _Counted("rows-left-out", "Rows left out by input.where: {:,}."),
    "reshaped_away": _Counted(
        "rows-left-out", "Rows left out by input.reshape, which makes no row of them: {:,}."
    ),
    "filtered_clicks": _Counted(
        "rows-left-out", "Rows of the click log left out by input.clicks_where: {:,}."
    ),
    "ineligible_rows": _Counted(
        "rows-left-out", "Rows left out because they are not eligible: {:,}."
    ),
    "capped_rows": _Counted(
        "rows-left-out",
        "Rows that are capped or throttled, which are stored and do not compete: {:,}.",
    ),
    "unmeasured_clicks": _Counted(
        "rows-left-out",
        "Shown ads whose click was not measured: {:,}. The click model leaves them out, with the "
        "ads below them.",
    ),
    "unobserved_prices": _Counted(
        "rows-left-out",
        "Prices of 0 on ads that were not clicked, read as not observed since no such ad has a "
        "price: {:,}.",
    ),
}
_ASSUMED = {
    "undecided_rows": _Counted(
        "condition-undecided",
        "Rows that input.where left out because a cell is empty, or is not the number or time that "
        "it is compared with: {:,}. To keep them, add OR <column> IS NULL.",
        "rows",
    ),
    "undecided_clicks": _Counted(
        "clicks-condition-undecided",
        "Rows that input.clicks_where left out because a cell is empty, or is not the number or "
        "time that it is compared with: {:,}. To keep them, add OR <column> IS NULL.",
        "clicks",
    ),
    "unsaid_eligibility": _Counted(
        "eligibility-assumed",
        "Rows whose eligible is empty, which are assumed to have competed: {:,}. If they did not, "
        "leave them out with where under [input].",
        "rows",
    ),
    "empty_clicks": _Counted(
        "empty-clicks",
        "Shown ads whose clicked is empty, which are assumed not to have been clicked: {:,}. If "
        'their clicks were not measured, set unobserved = {{ clicked = "empty" }} under [input].',
        "shown",
    ),
    "counted_clicks": _Counted(
        "counted-clicks",
        "Rows with several clicks, which are assumed to be on one impression and count once: {:,}. "
        "If a row stands for several, name their count as impressions under [columns].",
        "clicks",
    ),
    "counted_auctions": _Counted(
        "counted-rows",
        "Auctions that stand for several impressions: {:,}. The log cannot say which clicks shared "
        "a page, so they are assumed to be independent, and abandonment cannot be seen.",
    ),
    "unranked_winners": _Counted(
        "positions-replayed",
        "Auctions with several winners and no positions, where the order is assumed to be by bid × "
        "quality: {:,}. Log the position.",
    ),
}


def _counted(log: LogSummary, kinds: Mapping[str, _Counted]) -> Iterator[Notice]:
    sizes = {
        "auctions": log.auctions,
        "rows": log.rows,
        "shown": sum(log.shown_by_day),
        "clicks": sum(log.clicks_by_day),
    }
    for key, (code, text, out_of) in kinds.items():
        if (count := log.source.counts.get(key)) is not None:
            share = {"share": count / max(sizes[out_of], 1)} if out_of else {}
            yield Notice(code, text.format(count), count=count, **share)


def of_reading(log: LogSummary, unshown_clicks: int) -> Iterator[Notice]:
    yield from _counted(log, _COUNTS)
    counts = log.source.counts
    if (rejects := counts.get("rejected_rows", 0) + counts.get("rejected_clicks", 0)) > MAX_REJECTS:
        text = f"The rejects table has the first {MAX_REJECTS:,} rows. The store has the rest."
        yield Notice("repaired", text, count=rejects)
    yield from notes(log.source)
    if log.days[0] == UNDATED:
        text = "The log has no timestamps, so it is treated as one period and not split by day."
        yield Notice("no-timestamps", text)
    if log.has("position") and unshown_clicks:
        text = f"Clicks left out because their ad has no position: {unshown_clicks:,}."
        yield Notice("repaired", text, count=unshown_clicks)


def of_missing_days(days: list[str], window: list[str] | None) -> Iterator[Notice]:
    if days[0] == UNDATED:
        return
    first, last = map(date.fromisoformat, (min(window or days), days[-1]))
    every = {str(first + timedelta(n)) for n in range((last - first).days)}
    if missing := sorted(every - set(days)):
        more = f" and {len(missing) - 5:,} more days" if len(missing) > 5 else ""
        text = f"The log has no auctions on {', '.join(missing[:5])}{more}."
        yield Notice("days-missing", text, days=len(missing))


def of_ceilings(rows: int, over: int, far_under: int) -> Iterator[Notice]:
    """Warn of bids that are above their `max_bid`, or mostly far below it.

    `rows` counts the rows with a `max_bid`. `over` and `far_under` count those of each kind.
    """
    check_units = (
        "That is most of them, so check that max_bid is in the bid's unit, or give its own under "
        'units in [input]. If the column means something else, set max_bid = "" under [columns].'
    )
    if over:
        remedy = "Leave max_bid empty where there is none, and log it after any bid adjustments."
        text = (
            f"Bids above their max_bid, where the bid is taken as the ceiling: {over:,} of "
            f"{rows:,}. {check_units if over > rows / 2 else remedy}"
        )
        yield Notice("ceilings", text, count=over, rows=rows)
    if far_under > rows / 2:
        text = (
            f"Bids whose max_bid is over {FAR_UNDER} times as high: {far_under:,} of {rows:,}. "
            f"{check_units}"
        )
        yield Notice("ceilings", text, count=far_under, rows=rows)


def of_structure(log: LogSummary, placements: int) -> Iterator[Notice]:
    if placements > MOST_PLACEMENTS:
        yield Notice(
            "many-placements",
            f"The log has {placements:,} placements. All but the busiest {MOST_PLACEMENTS - 1} are "
            f"studied as one, {OTHERS}, which misleads if their slots or rules differ. Name a "
            "column with one value for each kind of page.",
            placements=placements,
        )
    if not log.has("campaign_id") and bid_alike_across_keywords(log.table):
        yield Notice(
            "no-campaigns",
            "The log has no campaign_id, so each ad is taken to bid on each keyword alone. But ads "
            "bid alike across keywords, as campaigns do. Add the column, or set "
            'campaign_id = "ad_id" under [columns]: clicks, values and settled bids then rest on '
            "all of an ad's auctions.",
        )


def of_assumptions(given: Input, log: LogSummary) -> Iterator[Notice]:
    """Warn of settings that look mistaken, and of what was assumed about ambiguous cells."""
    name = log.source.reading.get("bid", "")
    if (unit := unit_in_name(name)) and not log.has_units and not log.has("bid_unit"):
        yield Notice(
            "bid-unit",
            f"Bids are read as per click, though their column is called {name!r}. If they are per "
            f'{unit}, set bid_unit = "{unit}" under [input].',
        )
    if role_of(name := log.source.reading.get("weight", "")) == Role.SAMPLE_RATE:
        yield Notice(
            "weight-inverted",
            f"The weight is read from {name!r}, as how many auctions each one stands for. If it is "
            f'the chance of being logged, set sample_rate = "{name}" under [columns] in its place.',
        )
    for key, count in {"where": "filtered_rows", "clicks_where": "filtered_clicks"}.items():
        if getattr(given, key) and count not in log.source.counts:
            text = f"input.{key} left out no row. Check that it spells its values as the log does."
            yield Notice("condition-idle", text)
    if given.where and (older := [file.path for file in log.source.logs if not file.edition]):
        yield Notice(
            "older-filter",
            f"Files that an earlier release filtered, and that have not been read since: "
            f"{len(older):,}, such as {older[0]}. Its input.where could keep other rows than SQL "
            "does, with long whole numbers, logarithms, rounding, or two columns compared. Their "
            "rows stand. Put back any that are archived, and they are read again.",
            files=len(older),
        )
    yield from _counted(log, _ASSUMED)
