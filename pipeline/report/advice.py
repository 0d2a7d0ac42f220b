"""The recommendation in plain words, as the page, terminal, summary and Dagster all show it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import polars as pl

from pipeline.config.changes import Change, changes, in_brief
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED
from pipeline.evaluation.choice.price_rises import is_material
from pipeline.evaluation.choice.recommendation import Candidate
from pipeline.evaluation.page_size import ADS_ALONE, changes_page_size
from pipeline.evaluation.policies.limits import cautious, is_headroom, limits_of, recommendable
from pipeline.fits.clicks.diagnosis import GOOD_CALIBRATION
from pipeline.formatting import METRIC_NAMES, duration, listed, number, percent, share
from pipeline.report.results import StudyResults

_LARGE_RISE = 0.25
_NOTICEABLE = 0.005
_UNKNOWN_BIDDERS = (
    "The log does not show whether people or software set the bids, and they react differently. "
    "So read the settled figures by their ranges, or say how campaigns bid (study.campaigns)."
)
_FIRST_STEPS = {
    "no-losers": "Log the losing candidates too, and study again.",
    "poor-fidelity": "Mend the replay of today's rule, as the main risk says, and study again.",
    "too-small": "Study a longer log.",
}
"""What to do before anything else, by the code of the warning that calls for it."""
_LONG_TEST, _USUAL_TEST = 60, 28  # Days.


@dataclass(frozen=True)
class Advice:
    headline: str
    outlook: str
    changes: list[Change]
    """The settings that the best candidate changes, whether or not it is recommended."""
    on_the_page: list[str]
    who_pays: list[str]
    risks: list[str]
    """The risks, with the main one first."""
    checks: list[str]
    assumed: list[str]
    next_step: list[str]

    @classmethod
    def of(cls, results: StudyResults) -> Self:
        answer, logged = results.recommendation, results.rule
        headline = answer.headline or answer.text.partition(": ")[0] + ":"
        best = answer.candidate
        return cls(
            headline=headline,
            outlook=answer.text.removeprefix(headline).strip(),
            changes=changes(logged.rule, best.rule, logged.reserve_unit) if best else [],
            on_the_page=list(_on_the_page(results)) if best else [],
            who_pays=list(_who_pays(results, best)) if best else [],
            risks=list(_risks(results, best)),
            checks=list(_checks(results)),
            assumed=[*results.assumptions, *_always_assumed(results, best)],
            next_step=list(_test(results, best) if best and answer.change else _no_test(results)),
        )


def _on_the_page(results: StudyResults) -> Iterator[str]:
    loss = results.impact.coverage_loss.get(FIXED.name)
    if loss and loss.top_ad_changes is not None:
        yield (
            f"On launch day, {share(loss.top_ad_changes)} of pages lose their top ad or get "
            "another. "
            f"A page shows {number(loss.ads_after, 2)} ads on average, against "
            f"{number(loss.ads_before, 2)} today, and {share(loss.empty_after)} show none, against "
            f"{share(loss.empty_before)}."
        )


def _advertisers(results: StudyResults, best: Candidate) -> pl.DataFrame:
    return results.impact.advertisers.filter(bidders=best.decisive.bidders)


def _rises(results: StudyResults, best: Candidate, over: float) -> pl.DataFrame:
    """The advertisers whose price rises by more than this, the largest rise first."""
    table = _advertisers(results, best).with_columns(
        part=pl.col("spend_logged") / pl.sum("spend_logged")
    )
    rising = table.filter(is_material(), pl.col("price_lift") > over)
    return rising.sort("price_lift", "advertiser_id", descending=True)


def _who_pays(results: StudyResults, best: Candidate) -> Iterator[str]:
    lifts, table = best.decisive, _advertisers(results, best).filter(pl.col("clicks_logged") > 0)
    when = "Once bids settle" if best.long_run else "On launch day"
    if lifts.revenue_lift is not None and (lifts.clicks_lift or 0) > -1:
        price = (1 + lifts.revenue_lift) / (1 + (lifts.clicks_lift or 0)) - 1
        yield f"{when}, the price of the average click changes by {percent(price)}."
    dearer = int((table["price_lift"] > _NOTICEABLE).sum())
    text = f"Over all auctions, {dearer:,} of {len(table):,} advertisers pay more for a click"
    if len(rises := _rises(results, best, _NOTICEABLE)):
        text += f", most of all {rises['advertiser_id'][0]} ({percent(rises['price_lift'][0])})"
    gone = int(table["priced_out"].sum())
    yield f"{text}. {f'{gone:,} would no longer be shown' if gone else 'None loses all its ads'}."


def _risks(results: StudyResults, best: Candidate | None) -> Iterator[str]:
    """Yield the risks: high-impact warnings, then ranges and price rises, then a general caveat."""
    warnings = [each for each in results.coded_warnings if each.impact == "high"]
    for warning in [each for each in warnings if not each.is_assumption][:2]:
        yield _UNKNOWN_BIDDERS if warning.code == "unknown-strategies" else warning.text
    if doubts := sum(each.is_assumption for each in warnings):
        yield (
            f"The advice could change if {'an' if doubts == 1 else 'any'} assumption here is wrong."
        )
    settled, study = best and best.long_run, results.settings.study
    if settled and (least := settled.revenue_lift_min) is not None and least <= 0:
        yield f"Settled revenue may not rise at all: its range reaches {percent(least)}."
    for metric, loss in study.limits.items():
        if settled and (least := settled.of(metric, "_min")) is not None and least < -loss:
            yield (
                f"{METRIC_NAMES[metric]} could settle past the limit of {percent(-loss)}: the "
                f"range reaches {percent(least)}."
            )
    if best and len(places := results.impact.placements):
        losing = places.filter(pl.col("revenue_lift_high") < 0, bidders=best.decisive.bidders)
        if lifts := [f"{n} ({percent(x)})" for n, x in losing["placement", "revenue_lift"].rows()]:
            yield (
                f"The gain is uneven: revenue falls on {listed(lifts)}"
                f"{' once bids settle' * bool(settled)}, over all auctions. Consider leaving "
                f"{'it' if len(lifts) == 1 else 'them'} out of the change."
            )
    if best and study.max_price_rise is None and len(jumps := _rises(results, best, _LARGE_RISE)):
        who = "One advertiser" if len(jumps) == 1 else f"{len(jumps):,} advertisers"
        yield (
            f"{who}, with {share(float(jumps['part'].sum()))} of today's revenue, would pay much "
            f"more for a click (up to {percent(jumps['price_lift'][0])}), and may leave. The "
            "study can be rerun with a limit on price rises (study.max_price_rise)."
        )
    if best and settled:
        yield (
            "The settled figures rest on a model of how advertisers change their bids, which only "
            "a test or a launch can confirm."
        )
    elif best:
        yield "Advertisers will change their bids, and these figures do not allow for that."
    else:
        yield "A better rule may lie outside the policies that were tried, or beyond the limits."


def _checks(results: StudyResults) -> Iterator[str]:
    rule, error = results.rule, results.clicks.calibration_error
    matches = {
        "of logged positions": rule.position_match,
        "of logged prices": rule.price_match,
        "of the orders of the logged score": rule.score_match,
    }
    known = [f"{share(part)} {name}" for name, part in matches.items() if part is not None]
    if (ratio := rule.impression_ratio) is not None and round(ratio, 2) != 1:
        known.append(f"{ratio:.2f} times as many ads as the log")
    if results.is_unchecked:
        yield "The replay of today's rule could not be checked against the log."
    elif not results.has_poor_fidelity:
        yield f"Replaying today's rule gives {listed(known)}, which is good."
    elif rule.is_poor and known:
        yield f"Replaying today's rule gives {listed(known)}, which is poor."
    else:
        yield "The replay of today's rule is poor: see the main risk."
    if error is None:
        yield "Predicted clicks could not be checked against real ones."
    elif error <= GOOD_CALIBRATION:
        yield "Predicted clicks match the real ones, on pages that the fit did not see."
    else:
        yield f"Predicted clicks are off by {share(error)}, on pages that the fit did not see."


def _always_assumed(results: StudyResults, best: Candidate | None) -> Iterator[str]:
    strategies, settled = results.strategies, best and best.long_run
    if (
        settled
        and settled.response.in_rounds
        and strategies.is_described
        and not strategies.has_unknown
    ):
        yield (
            "Campaigns keep the budgets, targets and strategies that were given, and adjust their "
            "bids to them."
        )
    elif settled:
        who = (
            "Advertisers whose strategy is not known" if strategies.is_described else "Advertisers"
        )
        yield f"{who} adjust their bids by hand, for the most profit."
    resized = results.frontier.table.filter(changes_page_size())["number"]
    if best and best.number in resized and results.conversions.metrics:
        yield ADS_ALONE
    yield "People search as often as today, and no advertiser joins or closes its account."


def _test(results: StudyResults, best: Candidate) -> Iterator[str]:
    if (test := best.experiment) is None:
        yield (
            "Run an A/B test of the change. Its gain on launch day is too small, or too "
            "uncertain, to say how long that takes."
        )
        return
    days = f", which is {duration(test.days)} of all traffic" if test.days else ""
    if test.design == "budget_split":
        yield (
            "Run a budget-split test: give each half of the traffic half of every budget, and its "
            "own bids. A plain A/B test would mislead."
        )
    else:
        yield "Run an A/B test: give half of the auctions the new rule."
    yield (
        f"It needs about {number(test.auctions_per_arm)} auctions in each half{days}, for 4 "
        "chances in 5 of showing the gain in revenue."
    )
    if test.days and test.days > _LONG_TEST:
        times = (test.days / _USUAL_TEST) ** 0.5
        yield (
            f"If that is too long, {_USUAL_TEST} days would only catch a change {times:.1f} times "
            "as large, which guards against harm."
        )
    yield "Launch if revenue rises and the limits hold."
    if test.design != "budget_split" and results.recommendation.split_tests:
        yield "If software spends budgets here, split the budgets too."


def _no_test(results: StudyResults) -> Iterator[str]:
    yield "There is nothing to test yet."
    codes = {each.code for each in results.coded_warnings}
    if first := next((code for code in _FIRST_STEPS if code in codes), None):
        yield _FIRST_STEPS[first]
        return
    if ruled_out := _ruled_out(results):
        yield ruled_out
    if results.strategies.has_unknown:
        yield "Say how campaigns bid (study.campaigns), which narrows the ranges, and study again."
    else:
        yield "Move the limits in the chart below to see what they cost, or study more days."


def _ruled_out(results: StudyResults) -> str | None:
    """Describe the highest-revenue policy and the limit that rules it out, if one does."""
    table = results.frontier.table.filter(
        recommendable(results.settings), pl.col("revenue_lift") > _NOTICEABLE
    )
    last = results.frontier.table["bidders"][-1]
    if (best := table.filter(bidders=last).sort("revenue_lift", "number").tail(1)).is_empty():
        return None
    rule = in_brief(
        results.rule.rule, PolicySpec.of(best.row(0, named=True)), results.rule.reserve_unit
    )
    for row in results.frontier.table.filter(number=best["number"][0]).reverse().iter_slices(1):
        at_launch = row["bidders"][0] == FIXED.name
        for metric, loss in limits_of(results.settings.study, at_launch=at_launch).items():
            if (low := row.select(cautious(metric)).item()) < -loss and (
                at_launch or row["bidders"][0] == last
            ):
                return (
                    f"Over all auctions, the most revenue ({percent(best['revenue_lift'][0])}) "
                    f"comes from this: {rule}. "
                    f"But {METRIC_NAMES[metric].lower()} could change by "
                    f"{percent(low)}{' on launch day' * at_launch}, past the limit."
                )
    return None


def headroom(results: StudyResults) -> float | None:
    """The launch-day revenue lift from ranking by the fitted click rate, and no other change."""
    rows = results.frontier.table.filter(is_headroom(results.settings), bidders=FIXED.name)
    rows = rows.filter(pl.col("exponent") == results.rule.rule.exponent)
    return rows["revenue_lift"][0] if len(rows) else None
