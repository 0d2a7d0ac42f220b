"""The market after advertisers have adjusted their standing bids."""

import numpy as np
import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, FIXED
from pipeline.evaluation.launch.evaluator import Evaluator, numbered
from pipeline.evaluation.launch.replays import Replays
from pipeline.evaluation.policies.limits import within_limits
from pipeline.evaluation.policies.table import Policies
from pipeline.evaluation.settling.chunk import SettlingRun
from pipeline.evaluation.settling.sample import (
    ENOUGH_AUCTIONS,
    SETTLED_REGRET,
    Settled,
    SettlingSample,
    can_settle,
)
from pipeline.fits.fitted_market import LIFT_METRICS, Counterfactual
from pipeline.fits.log.stored import LogSummary
from pipeline.formatting import percent
from pipeline.passes.result import Array, Figures, Result, Table
from pipeline.warnings.notice import Notice
from replay.engine import BidMultipliers

_THIN = 0.25
_DRIFT = 0.05
_MIXED = Notice(
    "not-all-settled",
    "Adaptive bidders are not run for a policy that chooses whole pages on only some placements.",
)


class Adaptive(Result):
    """Totals and lifts once adaptive bidders have settled, by policy `number` and by placement.

    The tables are empty unless `study.bidders` has `adaptive`.
    """

    by_placement: Table = pl.DataFrame()
    paths: Table = pl.DataFrame()
    """Each policy's lifts after each `round` of responses, from the day of launch."""
    bids: dict[int, Array] = {}
    """By policy number, (2 × bidder) multipliers: bid = keep × logged bid + share × value."""
    held: dict[int, Array] = {}
    """By policy number, (2 × campaign) flags: paced by a budget, and bidding its maximum."""
    sampled: Array = np.empty((0, 0))
    """The (metric × policy) totals on the auctions that the bids settled on."""
    auctions_per_keyword: int | None = None
    """The most auctions sampled of one keyword, or with campaigns, of the whole market."""
    drift: float = 0.0
    """The relative change in revenue when bids settle under the logged rule. It should be small."""

    @property
    def drifts(self) -> bool:
        return abs(self.drift) > _DRIFT

    def counterfactual(self, number: int, rule: PolicySpec) -> Counterfactual:
        return Counterfactual(rule, ADAPTIVE, BidMultipliers(*self.bids[number]))

    def figures(self) -> Figures:
        if self.table.is_empty():
            return {}
        return {
            "policies": len(self.table),
            "largest_regret": self.table.select(pl.col("regret").max()).item(),
        }


def settle_policies(
    evaluator: Evaluator, policies: Policies, numbers: list[int], replays: Replays, *, in_full: bool
) -> Adaptive:
    """Unless all are wanted `in_full`, those that cannot be recommended get a smaller sample."""
    sample, rules = SettlingSample.of(evaluator), policies.rules
    mixed = [number for number in numbers if not can_settle(rules[number])]
    numbers = [number for number in numbers if number not in mixed]
    launch = replays.table.filter(bidders=FIXED.name)
    is_beyond = launch.select(~within_limits(evaluator.settings, at_launch=True)).to_series()
    is_lesser = is_beyond & ~policies.table["named_singly"] & (not in_full)
    settled = _settled(evaluator, sample, {n: rules[n] for n in numbers}, is_lesser)
    counterfactuals = [outcome.counterfactual for outcome in settled]
    keys: dict[str, pl.Series | pl.Expr] = {
        "number": pl.Series(numbers),
        "bidders": pl.lit(ADAPTIVE.name),
    }
    table, by_placement = evaluator.measure_placements(counterfactuals)
    table = table.with_columns(
        **keys,
        regret=pl.Series([outcome.regret for outcome in settled], dtype=pl.Float64),
        cycling_keywords=pl.Series(
            [outcome.cycling_keywords for outcome in settled], dtype=pl.Int64
        ),
    )

    start = settled[0].path
    paths = [
        pl.DataFrame(
            outcome.path / np.where(start > 0, start, np.nan) - 1,
            [f"{metric}_lift" for metric in LIFT_METRICS],
            orient="row",
        ).with_columns(number=pl.lit(number, pl.Int64), round=pl.int_range(pl.len()))
        for number, outcome in zip(numbers, settled, strict=True)
        if outcome.path is not None and start is not None
    ]
    # Hard caps waste some of a budget, so a paced market may earn up to its uncapped revenue.
    revenue, uncapped = table["revenue"][0], evaluator.fits.strategies.uncapped_revenue
    least, most = sorted([replays.table["revenue"][0], uncapped])
    as_logged = float(np.clip(revenue, least, most))
    drift = revenue / as_logged - 1 if as_logged else 0.0
    return Adaptive(
        table=table,
        by_placement=numbered(by_placement, numbers, ADAPTIVE.name),
        drift=drift,
        paths=pl.concat(paths or [pl.DataFrame()]).fill_nan(None),
        held={
            n: outcome.held
            for n, outcome in zip(numbers, settled, strict=True)
            if outcome.held is not None
        },
        sampled=np.column_stack([outcome.totals for outcome in settled]),
        bids={
            n: np.array([s.bids.keep, s.bids.share])
            for n, s in zip(numbers, counterfactuals, strict=True)
            if s.bids
        },
        auctions_per_keyword=sample.most_auctions,
        warnings=_warnings(table, len(rules), sample, evaluator.log, drift)
        + [_MIXED] * bool(mixed),
    )


def _settled(
    evaluator: Evaluator, sample: SettlingSample, rules: dict[int, PolicySpec], is_lesser: pl.Series
) -> list[Settled]:
    lesser = [number for number in rules if is_lesser[number]]
    thinned = sample.thinned() if lesser else sample
    main = [number for number in rules if thinned is sample or number not in lesser]
    runs = {number: SettlingRun(rule) for number, rule in rules.items()}
    settled = dict(zip(main, sample.settle(evaluator, [runs[n] for n in main]), strict=True))
    if thinned is not sample:
        baseline, *others = thinned.settle(evaluator, [runs[n] for n in (0, *lesser)])
        for number, outcome in zip(lesser, others, strict=True):
            settled[number] = outcome.rebased(baseline, settled[0])
    return [settled[number] for number in rules]


def _warnings(
    table: pl.DataFrame, policies: int, sample: SettlingSample, log: LogSummary, drift: float
) -> list[Notice]:
    warnings = []
    if abs(drift) > _DRIFT:
        warnings.append(
            Notice(
                "bids-not-settled",
                f"Adaptive bidders move revenue by {percent(drift)} under the logged rule itself, "
                "so the logged bids are not settled in their way. Adaptive lifts are measured "
                "from there, and may be off by as much.",
                drift=drift,
            )
        )
    if len(table) < policies:
        warnings.append(
            Notice(
                "not-all-settled",
                f"Adaptive bidders were run for {len(table) - 1:,} of the {policies - 1:,} "
                "policies: any named singly, the most promising within the limits, and others "
                "along the frontier. They are the adaptive rows of frontier.csv.",
                settled=len(table) - 1,
                policies=policies - 1,
            )
        )
    if unsettled := len(table.filter(pl.col("regret") > SETTLED_REGRET)):
        warnings.append(
            Notice(
                "bids-cycle",
                f"Policies under which bids do not settle: {unsettled:,}. Advertisers could "
                f"still gain over {SETTLED_REGRET:.0%} of their profit, so those figures are for "
                "one point of a cycle. See regret in frontier.csv.",
                policies=unsettled,
            )
        )
    shown = log.table["impressions" if log.has("position") else "auctions"]
    thin = float(shown.filter(sample.seen[log.bidder_of_ad] < ENOUGH_AUCTIONS).sum()) / max(
        float(shown.sum()), 1
    )
    if thin > _THIN:
        warnings.append(
            Notice(
                "bids-cycle",
                f"{thin:.0%} of the traffic goes to {'bidders' if sample.campaigns else 'ads'} "
                f"that adapt to fewer than {ENOUGH_AUCTIONS} auctions. Their bids follow the "
                "noise in those, and adaptive lifts may be off by several points. A longer log "
                "helps, and so may a higher study.adaptive_auctions.",
                share=thin,
            )
        )
    return warnings
