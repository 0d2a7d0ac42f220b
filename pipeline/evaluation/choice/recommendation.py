"""The stored form of the recommendation: the best policy, its lifts and the test to run."""

from typing import Literal

from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import RESPONSES, Bidders, Response
from pipeline.formatting import interval
from pipeline.passes.result import Figures, Record, Result


class HeldOutLift(Record):
    """Lifts on the holdout half of the log, which had no part in the choice of policy."""

    bidders: Bidders
    revenue_lift: float | None = None
    revenue_lift_low: float | None = None
    revenue_lift_high: float | None = None
    clicks_lift: float | None = None
    clicks_lift_low: float | None = None
    clicks_lift_high: float | None = None
    welfare_lift: float | None = None
    welfare_lift_low: float | None = None
    welfare_lift_high: float | None = None
    conversions_lift: float | None = None
    conversions_lift_low: float | None = None
    conversions_lift_high: float | None = None
    sales_lift: float | None = None
    sales_lift_low: float | None = None
    sales_lift_high: float | None = None
    revenue_lift_min: float | None = None
    revenue_lift_max: float | None = None
    clicks_lift_min: float | None = None
    clicks_lift_max: float | None = None
    welfare_lift_min: float | None = None
    welfare_lift_max: float | None = None
    conversions_lift_min: float | None = None
    conversions_lift_max: float | None = None
    sales_lift_min: float | None = None
    sales_lift_max: float | None = None

    @property
    def response(self) -> Response:
        return RESPONSES[self.bidders]

    def of(self, metric: str, end: str = "") -> float | None:
        """A metric's lift, or its `_low`, `_high`, `_min` or `_max`."""
        figure: float | None = getattr(self, f"{metric}_lift{end}")
        return figure

    @property
    def revenue(self) -> str:
        return interval(self.revenue_lift, self.revenue_lift_low, self.revenue_lift_high)


class Experiment(Record):
    """The size of a 50/50 test that detects the revenue lift with 80% power, at the 5% level."""

    auctions_per_arm: int
    days: float | None
    design: Literal["traffic_split", "budget_split"] = "traffic_split"
    """In a budget split each arm has half of every budget, and its own bidding software."""


class SplitTest(Record):
    """A policy's lifts at launch and in each design of test, where budgets or targets bind."""

    number: int
    world: str
    launch: dict[str, float | None]
    """Each metric's settled lift, with the policy on all traffic."""
    traffic_split: dict[str, float | None]
    budget_split: dict[str, float | None]
    experiment: Experiment | None
    """The size of the budget split, unless its lift is too small to detect."""


class Candidate(Record):
    """The policy that did best on the selection half of the log."""

    number: int
    policy: str
    rule: PolicySpec
    launch: HeldOutLift
    long_run: HeldOutLift | None
    experiment: Experiment | None
    range_widths: dict[str, dict[str, float | None]] = {}
    """For each metric, how much each source adds to the width of its long-run range."""

    @property
    def decisive(self) -> HeldOutLift:
        return self.long_run or self.launch


class Recommendation(Result):
    change: bool
    """False means keep the current rule."""
    text: str
    """The whole recommendation: the `headline`, and then the figures and any caveats."""
    headline: str = ""
    candidate: Candidate | None
    split_tests: list[SplitTest] = []
    """The predicted tests of the candidate, or else of the first policy that is named singly."""

    def figures(self) -> Figures:
        return {
            "result": self.text,
            **(self.candidate.decisive.model_dump() if self.candidate and self.change else {}),
        }
