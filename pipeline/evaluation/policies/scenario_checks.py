"""Check that each scenario changes the market, and say what its figures assume."""

from collections.abc import Iterator, Sequence

from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import FittedMarket
from pipeline.fits.log.columns import RowExpression
from pipeline.fits.scenarios import factors_of
from pipeline.passes.batch import Batch
from pipeline.warnings.notice import Notice

_ASSUMED = {
    "without": "Nobody new takes the place of the bidders who leave.",
    "bid_scale": (
        "Under bid_scale, bidders who respond have their values, targets and ceilings scaled too, "
        "which moves welfare by itself. Their budgets stay."
    ),
    "budget_scale": (
        "Under budget_scale, a campaign can spend more only in auctions that the log has its bids "
        "for. If it left the log when its budget ran out, the gain is too low."
    ),
}


def scenario_warnings(
    fits: Fits, market: FittedMarket, policies: Sequence[PolicySpec]
) -> Iterator[Notice]:
    keys = {key for key in _ASSUMED for policy in policies if getattr(policy, key) is not None}
    if "budget_scale" in keys and not fits.budgets:
        raise InputError(
            "budget_scale needs budgets to scale, and this market has none. Give them in "
            "study.campaigns or study.budgets."
        )
    for expression in market.bid_changes.expressions.values():
        if fits.log.has_units and any(column.stored == "bid" for column in expression.columns):
            yield Notice(
                "bid-per-click",
                f"In {expression.key} = {expression.text!r}, the bid is per click, as it is in "
                "every expression. This log has bids in other units, and its prices and reserves "
                "stay in those.",
            )
        if expression.columns and not _changes_a_row(fits, expression):
            yield Notice(
                "scenario-idle",
                f"{expression.key} = {expression.text!r} changes no row of the log, so its lifts "
                "say nothing. Check that it spells its values as the log does.",
            )
    yield from (Notice("scenario-assumed", _ASSUMED[key]) for key in _ASSUMED if key in keys)


def _changes_a_row(fits: Fits, expression: RowExpression) -> bool:
    def changes(batch: Batch) -> bool:
        return bool((factors_of(expression, batch) != 1).any())

    batches = fits.log.batches(fits.stored, also=[column.stored for column in expression.columns])
    return changes(fits.log.sample) or any(list(batches.map(changes)))
