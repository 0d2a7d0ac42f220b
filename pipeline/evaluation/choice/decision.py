"""The recommended policy and the analyses of it, each computed when it is first read."""

from functools import cached_property

import polars as pl

from pipeline.evaluation.choice.choosing import recommend
from pipeline.evaluation.choice.finalists import Finalists
from pipeline.evaluation.choice.impact import Impact, find_impact
from pipeline.evaluation.choice.keyword_settings import TunedKeywords, tune_keywords
from pipeline.evaluation.choice.placement_settings import TunedPlacements, tune_placements
from pipeline.evaluation.choice.recommendation import Recommendation
from pipeline.evaluation.choice.sensitivity import vary_values
from pipeline.evaluation.evaluation import Evaluation
from pipeline.passes.lazy import lazy_result
from pipeline.passes.result import Result


class Decision(Evaluation):
    @cached_property
    def finalists(self) -> Finalists:
        return Finalists(self)

    def next_in_full(self, worlds: pl.DataFrame) -> int | None:
        return self.finalists.next_in_full(worlds)

    @lazy_result("Choosing a policy")
    def recommendation(self) -> Recommendation:
        """The most revenue within the limits: chosen on half of the log, quoted from the other."""
        return recommend(self.finalists)

    @lazy_result("Varying the values")
    def sensitivity(self) -> Result:
        """Lifts with every value at its low and its high bound, for the main policies."""
        return vary_values(self, self.recommendation.candidate)

    @lazy_result("Finding winners and losers")
    def impact(self) -> Impact:
        """The candidate's effect on each slice, placement, advertiser and campaign."""
        return find_impact(self, self.recommendation.candidate)

    @lazy_result("Tuning by keyword")
    def keywords(self) -> TunedKeywords:
        """Settings by keyword at the logged bids, and their held-out gain over one for all."""
        return tune_keywords(self.evaluator, self.recommendation.candidate)

    @lazy_result("Tuning by placement")
    def placements(self) -> TunedPlacements:
        """Settings by placement at the logged bids, and their held-out gain over one for all."""
        if not self.fits.log.has_placements:
            return TunedPlacements()
        return tune_placements(self.evaluator, self.recommendation.candidate)
