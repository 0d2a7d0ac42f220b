"""An exponent and a reserve for each keyword."""

import numpy as np
import polars as pl

from estimators.decision.by_keyword import choose_settings
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED
from pipeline.evaluation.grid import keyword_grid
from pipeline.evaluation.market import ReplayBatch, Scenario
from pipeline.evaluation.recommendation import HeldOutLift
from pipeline.evaluation.support import unsupported_reason
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.recommendation import RECOMMENDATION
from pipeline.study.result import Figures, Result
from pipeline.study.step import Step, Study
from replay.arrays import Floats
from replay.outcomes import by_metric

_MOST_KEYWORDS = 1000
_TABLE = "keywords.csv"
_KEYS = ("exponent", "reserve_price")


class KeywordSettings(Result):
    """The table is `keywords.csv`, which `by_keyword` reads. Empty for a log of one keyword."""

    single: PolicySpec | None = None
    """The best setting for all keywords alike. It also holds for keywords that are not listed."""
    gains: list[HeldOutLift] = []
    """The table's lifts over that setting, under each response."""

    def figures(self) -> Figures:
        return {f"{gain.bidders}_revenue_gain": gain.revenue_lift for gain in self.gains}


def keyword_settings(study: Study) -> KeywordSettings:
    """Settings by keyword at the logged bids, and their held-out gain over one setting for all."""
    evaluator, settings, candidate = (
        evaluator_of(study),
        study.settings.study,
        study[RECOMMENDATION].candidate,
    )
    log, logged = evaluator.log, evaluator.market.logged.rule
    if len(log.markets) < 2:
        return KeywordSettings()
    replay_batch = evaluator.market.replay_batch(log.sample)
    ranker = candidate.rule.ranker if candidate and candidate.rule.is_plain else logged.ranker
    small = evaluator.market.replay_batch(log.sample.head(2000))
    rules = [
        rule
        for rule in keyword_grid(replay_batch.auctions, logged, ranker)
        if not unsupported_reason(rule, small)
    ]
    if len(rules) < 2:
        return KeywordSettings()

    busiest = (
        log.markets.with_row_index("keyword_index")
        .sort("auctions", descending=True, maintain_order=True)
        .head(_MOST_KEYWORDS)
    )
    keyword_group = np.full(len(log.markets), len(busiest))
    keyword_group[busiest["keyword_index"].to_numpy()] = np.arange(len(busiest))
    ad_group, groups = keyword_group[log.table["keyword_index"].to_numpy()], len(busiest) + 1
    scenarios = [Scenario(rule) for rule in (logged, *rules)]

    def by_keyword(replay_batch: ReplayBatch) -> tuple[Floats, Floats]:
        group = ad_group[replay_batch.batch.ad[replay_batch.auctions.offsets[:-1]]]
        sizes = [
            np.bincount(group, weight, groups) for weight in (replay_batch.auctions.weight, None)
        ]
        return replay_batch.totals(scenarios, group, groups), np.array(sizes)

    totals, sizes = np.zeros(()), np.zeros(())
    for more_totals, more_sizes in evaluator.half("selection").replay_batches().map(by_keyword):
        totals, sizes = totals + more_totals, sizes + more_sizes
    weighted, counted = sizes[0], sizes[1]
    weight = np.divide(weighted, counted, out=np.ones(groups), where=weighted > 0)
    named = by_metric(totals)
    losses = {"clicks": settings.max_clicks_loss, "welfare": settings.max_welfare_loss}
    floors = {metric: named[metric][:, 0].sum() * (1 - loss) for metric, loss in losses.items()}
    grid = pl.DataFrame(
        {key: [getattr(rule, key) for rule in rules] for key in _KEYS},
        dict.fromkeys(_KEYS, pl.Float64),
    )
    single, chosen = choose_settings(
        np.array([named[metric][:, 1:] for metric in ("revenue", *floors)]),
        grid.select(pl.all().rank("dense")).to_numpy().astype(float),
        np.array([*floors.values()]),
        weight,
    )

    picked = grid[np.append(chosen, single)]
    by_ad = picked[ad_group].rename(lambda key: f"{_TABLE}:{key}")
    holdout = evaluator.half("holdout").with_market(by_ad=by_ad)
    gains = []
    for response in [r for r in settings.responses if not r.in_rounds] or [FIXED]:
        pair = [
            Scenario(rule, response)
            for rule in (rules[single], rules[single].changed(by_keyword=_TABLE))
        ]
        gains.append(HeldOutLift(bidders=response.name, **holdout.measure(pair).row(1, named=True)))
    table = busiest.select("keyword").hstack(picked[:-1]).with_columns(busiest["auctions"])
    return KeywordSettings(table=table, single=rules[single], gains=gains)


KEYWORD_SETTINGS = Step(
    "keyword_settings",
    "Tuning by keyword",
    keyword_settings,
    KeywordSettings,
    (POLICIES, RECOMMENDATION),
)
