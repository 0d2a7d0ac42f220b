"""The market after advertisers have adjusted their standing bids."""

import numpy as np
import polars as pl

from pipeline.config.document import StudySettings
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE
from pipeline.evaluation.chunk import Run
from pipeline.evaluation.evaluator import LIFT_METRICS, numbered
from pipeline.evaluation.grid import has_long_pages
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.settling import ENOUGH_AUCTIONS, SETTLED_REGRET, SettlingSample, can_settle
from pipeline.evaluation.shortlist import shortlist
from pipeline.fitted.log import LogSummary
from pipeline.formatting import percent
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.replays import REPLAYS
from pipeline.steps.strategies.step import STRATEGIES
from pipeline.study.result import Array, Figures, Result, Table
from pipeline.study.step import Step, Study
from replay.engine import BidMultipliers

_ON_LONG_PAGES = 3
"""Policies that are settled there, as each round costs by the square of a page's length."""
_THIN = 0.25
_DRIFT = 0.05
_MIXED = (
    "Adaptive bidders are not run for a policy that chooses whole pages on only some placements."
)


class Adaptive(Result):
    """The tables are as for the replays. They are empty unless the config asks for `adaptive`."""

    selection: Table = pl.DataFrame()
    by_placement: Table = pl.DataFrame()
    paths: Table = pl.DataFrame()
    """Each policy's lifts after each `round` of responses, from the day of launch."""
    bids: dict[int, Array] = {}
    """By the policy's number, what each bidder keeps of its logged bid and bids of its value."""
    held: dict[int, Array] = {}
    """By the policy's number, whether each campaign is held by a budget, and bids its most."""
    sampled: Array = np.empty((0, 0))
    """The (metric × policy) totals on the auctions that the bids settled on."""
    has_ties: bool = False
    auctions_per_keyword: int | None = None
    """The most that were sampled of one keyword, or with campaigns, of the whole market."""
    drift: float = 0.0
    """How far revenue moves under the logged rule itself: little, if the model suits the log."""

    @property
    def drifts(self) -> bool:
        return abs(self.drift) > _DRIFT

    def scenario(self, number: int, rule: PolicySpec) -> Scenario:
        return Scenario(rule, ADAPTIVE, BidMultipliers(*self.bids[number]))

    def figures(self) -> Figures:
        if self.table.is_empty():
            return {}
        return {
            "policies": len(self.table),
            "largest_regret": self.table.select(pl.col("regret").max()).item(),
        }


def adaptive(study: Study) -> Adaptive:
    """Bidders follow their strategies in rounds, for policies named singly and the best others."""
    settings, policies = study.settings.study, study[POLICIES]
    if ADAPTIVE not in settings.responses:
        return Adaptive()
    evaluator, replays = evaluator_of(study), study[REPLAYS]
    config = study.settings
    is_default = (
        not config.policies and settings.adaptive_policies == StudySettings().adaptive_policies
    )
    if is_default and has_long_pages(evaluator.market.logged.rule):
        config = config.changed("study", adaptive_policies=_ON_LONG_PAGES)
    numbers = shortlist(policies.table, replays.table, replays.selection, config)
    sample, rules = SettlingSample.of(evaluator), policies.rules
    mixed = [number for number in numbers if not can_settle(rules[number])]
    numbers = [number for number in numbers if number not in mixed]
    settled = sample.settle(evaluator, [Run(rules[number]) for number in numbers])
    scenarios = [outcome.scenario for outcome in settled]
    keys: dict[str, pl.Series | pl.Expr] = {
        "number": pl.Series(numbers),
        "bidders": pl.lit(ADAPTIVE.name),
    }
    table, by_placement = evaluator.measure_placements(scenarios)
    table = table.with_columns(
        **keys,
        regret=pl.Series([outcome.regret for outcome in settled], dtype=pl.Float64),
        cycling_keywords=pl.Series(
            [outcome.cycling_keywords for outcome in settled], dtype=pl.Int64
        ),
    )

    start = settled[0].path
    assert start is not None
    paths = [
        pl.DataFrame(
            outcome.path / np.where(start > 0, start, np.nan) - 1,
            [f"{metric}_lift" for metric in LIFT_METRICS],
            orient="row",
        ).with_columns(number=pl.lit(number, pl.Int64), round=pl.int_range(pl.len()))
        for number, outcome in zip(numbers, settled, strict=True)
        if outcome.path is not None
    ]
    # Hard caps waste some of a budget, so a paced market may earn up to its uncapped revenue.
    revenue, uncapped = table["revenue"][0], study[STRATEGIES].uncapped_revenue
    least, most = sorted([replays.table["revenue"][0], uncapped])
    as_logged = float(np.clip(revenue, least, most))
    drift = revenue / as_logged - 1 if as_logged else 0.0
    return Adaptive(
        table=table,
        by_placement=numbered(by_placement, numbers, ADAPTIVE.name),
        drift=drift,
        selection=evaluator.half("selection").lifts(scenarios).with_columns(**keys),
        paths=pl.concat(paths).fill_nan(None),
        held={n: its.held for n, its in zip(numbers, settled, strict=True) if its.held is not None},
        sampled=np.column_stack([outcome.totals for outcome in settled]),
        has_ties=any(outcome.has_ties for outcome in settled),
        bids={
            n: np.array([s.bids.keep, s.bids.share])
            for n, s in zip(numbers, scenarios, strict=True)
            if s.bids
        },
        auctions_per_keyword=sample.most_auctions,
        warnings=_warnings(table, len(rules), sample, evaluator.log, drift)
        + [_MIXED] * bool(mixed),
    )


def _warnings(
    table: pl.DataFrame, policies: int, sample: SettlingSample, log: LogSummary, drift: float
) -> list[str]:
    warnings = []
    if abs(drift) > _DRIFT:
        warnings.append(
            f"Adaptive bidders move revenue by {percent(drift)} under the logged rule itself, so "
            "the logged bids are not settled in their way. Adaptive lifts are measured from there, "
            "and may be off by as much."
        )
    if len(table) < policies:
        warnings.append(
            f"Adaptive bidders were run for {len(table) - 1:,} of the {policies - 1:,} "
            "policies: any named singly, the most promising within the limits, and others along "
            "the frontier. They are the adaptive rows of frontier.csv."
        )
    if unsettled := len(table.filter(pl.col("regret") > SETTLED_REGRET)):
        warnings.append(
            f"Policies under which bids do not settle: {unsettled:,}. Advertisers could "
            f"still gain over {SETTLED_REGRET:.0%} of their profit, so those figures are for "
            "one point of a cycle. See regret in frontier.csv."
        )
    shown = log.table["impressions" if log.has("position") else "auctions"]
    thin = float(shown.filter(sample.seen[log.bidder_of_ad] < ENOUGH_AUCTIONS).sum()) / max(
        float(shown.sum()), 1
    )
    if thin > _THIN:
        warnings.append(
            f"{thin:.0%} of the traffic goes to {'bidders' if sample.campaigns else 'ads'} that "
            f"adapt to fewer than {ENOUGH_AUCTIONS} "
            "auctions. Their bids follow the noise in those, and adaptive lifts may be off by "
            "several points. A longer log helps, and so may a higher study.adaptive_auctions."
        )
    return warnings


ADAPTIVE_BIDS = Step(
    "adaptive_bids", "Letting bidders adapt", adaptive, Adaptive, (STRATEGIES, REPLAYS)
)
