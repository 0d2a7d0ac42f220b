"""The clicks and revenue that the log records, beside those that its replay expects."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from estimators.logged_rule.comparison import Gap
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.fits.rule.stored import poor_fidelity_notice
from pipeline.passes.batch import Batch
from pipeline.warnings.notice import Notice
from replay.arrays import Floats

_MATTERS = 0.05  # A larger relative gap is a miss. It is wide, as a click model is never exact.
_CAUSES = {
    "budgets": "The budgets stop campaigns that went on spending in the log. Check them.",
    "effects": "The position_effects that are given do not suit these clicks. Leave them out.",
    "clicks": (
        "The click model does not describe these clicks. Check that each is on a shown ad and is a "
        "click, and that no file of clicks is missing."
    ),
    "revenue": (
        "Clicks and prices match, so the click model misjudges the dearer ads. Give it what tells "
        "them apart, as features under [clicks]."
    ),
}


@dataclass(frozen=True)
class Observed:
    """The logged clicks and revenue by placement. A metric that the log lacks is left out."""

    totals: dict[str, Floats]
    variances: dict[str, Floats]

    @classmethod
    def of(cls, evaluator: Evaluator) -> Self:
        log = evaluator.log
        has_position, has_clicks = log.has("position"), log.has("clicked")
        if not (has_clicks or log.all_per_impression) or "unmeasured_clicks" in log.source.counts:
            return cls({}, {})
        placements = len(log.placements)

        def sums(batch: Batch) -> Floats:
            charged, clicked = batch.charged(has_position), batch.clicked(has_position)
            rows = np.flatnonzero((charged != 0) | clicked)
            weight, charged = batch.floats("weight", 1.0)[rows], charged[rows]
            paid = np.where(charged != 0, charged * batch.floats("price")[rows], 0.0)
            placement = batch.placements[np.searchsorted(batch.offsets, rows, "right") - 1]
            amounts = weight * clicked[rows], weight * paid
            return np.array(
                [
                    [np.bincount(placement, x**power, placements) for x in amounts]
                    for power in (1, 2)
                ]
            )

        totals, variances = np.sum(list(evaluator.batches().map(sums)), axis=0)
        is_known = {
            "clicks": has_clicks,
            "revenue": log.has("price") and np.isfinite(totals[1]).all(),
        }
        known = {metric: number for number, metric in enumerate(is_known) if is_known[metric]}
        return cls(
            *({metric: sums[n] for metric, n in known.items()} for sums in (totals, variances))
        )

    def total(self, metric: str) -> float | None:
        return float(self.totals[metric].sum()) if metric in self.totals else None

    def misses(self, evaluator: Evaluator, replayed: pl.DataFrame) -> dict[int, Notice]:
        """Warn of each placement, by number, whose `replayed` totals miss the logged ones."""
        log, market, warnings = evaluator.log, evaluator.market, {}
        # Conversions that are charged for may not have arrived yet.
        metrics = [m for m in self.totals if m == "clicks" or "conversion" not in log.bid_units]
        for number, placement in enumerate(log.placements):
            gaps = {
                m: Gap(replayed[m][number], self.totals[m][number], self.variances[m][number])
                for m in metrics
                if self.totals[m][number]
            }
            if metric := next((m for m in gaps if gaps[m].exceeds(_MATTERS)), None):
                gap, cause = gaps[metric], metric
                if evaluator.budgets and gap.replayed < gap.logged:
                    cause = "budgets"
                elif market.clicks.given_slots(number) > 1:
                    cause = "effects"
                where = f" on the placement {placement.label}" * log.has_placements
                warnings[number] = poor_fidelity_notice(
                    f"expects {metric} of {gap.replayed:,.6g}{where}, and the log has "
                    f"{gap.logged:,.6g}",
                    _CAUSES[cause],
                    replayed=gap.replayed,
                    logged=gap.logged,
                )
        return warnings
