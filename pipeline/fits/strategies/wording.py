"""What the user should know of the strategies that a study assumes."""

from collections.abc import Iterator

import numpy as np

from pipeline.config.document import StudySettings
from pipeline.config.responses import ADAPTIVE
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.strategies.stored import StrategyFit
from pipeline.fits.worlds import World
from pipeline.formatting import share
from pipeline.warnings.notice import Notice
from replay.arrays import Bools
from replay.strategies.budget import BUDGET
from replay.strategies.manual import MANUAL

_WORTH_SAYING = 0.01
_MORE_THAN_STATED = 0.1


def welfare_note(world: World) -> str | None:
    notes = []
    if any(strategy.price for strategy in world.strategies):
        notes.append(
            "A click of a campaign with a target is valued at that target, so it has no surplus "
            "while the target binds."
        )
    if BUDGET in world.strategies:
        notes.append(
            "A click of a campaign that spends a budget is valued at its max_bid, or else at its "
            "logged bid."
        )
    if world.has_budgets:
        notes.append(
            "Welfare is not capped by budgets: it is what the clicks are worth, which may be more "
            "than their buyers could pay. Where a budget holds a bid down, a value inferred "
            "from that bid is a lower bound."
        )
    return " ".join(notes) or None


def strategy_warnings(
    fit: StrategyFit, world: World, log: LogSummary, settings: StudySettings
) -> Iterator[Notice]:
    spend = world.logged.spend

    def of_spend(bidders: Bools) -> float:
        return float(spend[bidders].sum() / max(spend.sum(), 1e-300))

    left_out = (fit.table["source"] != "table").to_numpy()
    if settings.campaigns and (left_out[: len(log.campaigns)].any() or of_spend(left_out)):
        alone = " and ads with no campaign" if of_spend(left_out & _is_alone(log)) else ""
        yield Notice(
            "campaigns-left-out",
            f"Campaigns that study.campaigns leaves out: {left_out[: len(log.campaigns)].sum():,}. "
            f"They{alone} have {share(of_spend(left_out))} of logged spend.",
            share=of_spend(left_out),
        )
    if fit.has_unknown:
        yield Notice(
            "unknown-strategies",
            f"Nobody has said how {share(fit.spend_by_source['assumed'])} of logged spend is bid. "
            "Long-run estimates take it to be bid by hand, for the most profit. Their ranges also "
            "allow for software that bids to a target or a budget. To narrow them, give "
            "study.campaigns or study.strategies.",
            share=fit.spend_by_source["assumed"],
        )
    if fit.is_described and ADAPTIVE not in settings.responses:
        yield Notice(
            "launch-day-only",
            'Only adaptive bidders follow their strategies. Add "adaptive" to study.bidders.',
        )
    by_software = 1 - fit.spend_by_strategy.get(MANUAL.name, 0.0)
    for hint in fit.hints:
        if not fit.is_described or hint.share > by_software + _MORE_THAN_STATED:
            yield Notice(
                "autobidding-hint",
                f"A hint of autobidding: {hint.text[0].lower()}{hint.text[1:]}",
                share=hint.share,
            )
    if (doubtful := of_spend(world.explanation.is_doubtful)) > _WORTH_SAYING:
        yield Notice(
            "limits-not-met",
            f"Campaigns with {share(doubtful)} of logged spend are far from the budget or target "
            "that they were given, and no other limit explains it. Their logged bids are taken to "
            "be settled, and the ranges allow for both causes: a ceiling on bids, or a limit that "
            "binds where they are. Check the table's units, and log max_bid.",
            share=doubtful,
        )
    accounts = np.bincount(world.account, spend, len(world.account_budgets))
    over = (spend > world.explanation.budget) | (accounts > world.account_budgets)[world.account]
    if (overspent := of_spend(over)) > _WORTH_SAYING:
        yield Notice(
            "limits-not-met",
            f"Bidders with {share(overspent)} of logged spend go well over their budgets in the "
            "log. They are held to them under the logged rule too, and lifts are measured from "
            "there. Check that each budget is for one day, in the bids' currency.",
            share=overspent,
        )
    if fit.welfare:
        yield Notice("welfare-meaning", fit.welfare)


def _is_alone(log: LogSummary) -> Bools:
    return np.arange(log.bidders) >= len(log.campaigns)
