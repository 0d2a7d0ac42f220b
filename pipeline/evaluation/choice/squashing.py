"""Which keywords should get squashing: each large keyword's lifts by exponent."""

from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.config.responses import FIXED
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.memo import Memo
from pipeline.evaluation.launch.uncertainty import Segments
from pipeline.evaluation.policies.grid import ShownAds, with_exponent
from pipeline.evaluation.policies.support import Support
from pipeline.fits.fitted_market import Counterfactual

_EXPONENTS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5)
_MOST_KEYWORDS = 20
_FEWEST_AUCTIONS = 500


def squashing_by_keyword(evaluator: Evaluator) -> pl.DataFrame:
    """The table of `squashing.csv`. The rule is the logged one, at other exponents."""
    log, logged = evaluator.log, evaluator.market.logged.rule
    large = log.markets.with_row_index("index").filter(pl.col("auctions") >= _FEWEST_AUCTIONS)
    large = large.sort("auctions", descending=True, maintain_order=True).head(_MOST_KEYWORDS)
    if large.is_empty() or len(log.markets) < 2 or not log.has("quality"):
        return pl.DataFrame()
    if logged.has_formula:
        return pl.DataFrame()
    if not len((shown := ShownAds.of(log.sample, evaluator.market.logged)).bid):
        return pl.DataFrame()
    support = Support.of(evaluator.market, log.sample)
    rules = [with_exponent(shown, logged, exponent) for exponent in _EXPONENTS]
    if len(rules := [rule for rule in rules if not support.reason(rule)]) < 2:
        return pl.DataFrame()

    of_keyword = np.full(len(log.markets), len(large))
    of_keyword[large["index"].to_numpy()] = np.arange(len(large))
    of_ad = of_keyword[log.table["keyword_index"].to_numpy()]
    segments = Segments(lambda batch: of_ad[batch.ad[batch.offsets[:-1]]], len(large))
    settings = pl.DataFrame(
        [(r.ranker, r.reserve_price, r.reserve_score, r.exponent) for r in rules],
        {"ranker": str, "reserve_price": float, "reserve_score": float, "exponent": float},
        orient="row",
    )
    caveats = [support.small.equilibrium_caveat(rule) for rule in rules]
    keywords = _with_correlations(large.select("keyword", "auctions"), evaluator)
    # The draws of the models are made on these keywords' auctions, and so serve no other question.
    own, tables = replace(evaluator, memo=Memo()), []
    for response in [r for r in evaluator.settings.responses if not r.in_rounds] or [FIXED]:
        arms = [Counterfactual(rule, response) for rule in (logged, *rules)]
        for number, lifts in enumerate(own.measure_segments(arms, segments)[-len(large) :]):
            labels = keywords[[number] * len(rules)].with_columns(bidders=pl.lit(response.name))
            figures = lifts[1:].select(pl.col("^.*_lift(_low|_high)?$"))
            note = pl.when(response.in_equilibrium).then(pl.Series(caveats, dtype=pl.String))
            tables.append(labels.hstack(settings).hstack(figures).with_columns(note=note))
    return pl.concat(tables)


def _with_correlations(keywords: pl.DataFrame, evaluator: Evaluator) -> pl.DataFrame:
    columns, fitted = ("spearman", "spearman_se"), evaluator.fits.distributions
    if fitted.copula is None or fitted.keywords.is_empty():
        return keywords.with_columns(pl.lit(None, pl.Float64).alias(name) for name in columns)
    by_keyword = evaluator.log.markets.select("keyword").hstack(fitted.keywords.select(columns))
    return keywords.join(by_keyword, on="keyword", maintain_order="left")
