"""Evaluate a list of policies on one fitted market. Each result is computed when first read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from pipeline.config import Settings
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, Response
from pipeline.evaluation.frontier import Frontier, trace_frontier
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.memo import Memo
from pipeline.evaluation.launch.replays import Replays, replay_policies
from pipeline.evaluation.policies.fitted import fitted_market
from pipeline.evaluation.policies.grid import Named
from pipeline.evaluation.policies.table import Policies, configured_policies, table_policies
from pipeline.evaluation.settling.adaptive import Adaptive, settle_policies
from pipeline.evaluation.settling.ranges import Ranges, find_ranges
from pipeline.evaluation.settling.shortlist import shortlist, shortlist_settings
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import Counterfactual
from pipeline.passes.lazy import HasLazyResults, lazy_result
from pipeline.passes.result import Result


@dataclass(eq=False)
class Evaluation(HasLazyResults):
    """The lifts of a list of policies on one fitted market.

    Policies are numbered in order. Lifts are over the first, which is usually the logged rule.
    """

    fits: Fits
    settings: Settings
    """The market's settings, with this evaluation's own `[[policies]]` and `study.bidders`."""
    memo: Memo = field(default_factory=Memo)
    named: Sequence[Named] | None = None
    """Named policies to evaluate in place of those in the settings."""
    settles_all: bool = False
    """Whether adaptive bidders are run for every policy, each with a full range."""
    _selections: dict[Response, pl.DataFrame] = field(default_factory=dict, init=False)

    @property
    def responses(self) -> list[Response]:
        return self.settings.study.responses

    @property
    def _is_all_in_full(self) -> bool:
        return self.settles_all or self.settings.study.ranges == "all"

    @lazy_result("Listing the policies")
    def policies(self) -> Policies:
        """The config's policies, or a grid scaled to the log, and which the log supports."""
        if self.named is None:
            return configured_policies(self.fits, self.settings.policies)
        return table_policies(self.fits, self.named, [True] * len(self.named))

    @cached_property
    def evaluator(self) -> Evaluator:
        market = fitted_market(self.fits, self.policies.rules, self.policies.all_tables)
        evaluator = Evaluator(self.fits, self.settings.study, market, self.memo)
        return evaluator.in_world()

    @lazy_result("Replaying policies")
    def replays(self) -> Replays:
        """Expected revenue, clicks, impressions and welfare of each policy, with 95% intervals."""
        return replay_policies(self.evaluator, self.policies)

    @lazy_result("Letting bidders adapt")
    def adaptive(self) -> Adaptive:
        """Bidders follow their strategies in rounds, for policies named singly and the best."""
        if ADAPTIVE not in self.responses:
            return Adaptive()
        if self.settles_all:
            numbers = self.policies.table["number"].to_list()
        else:
            numbers = shortlist(
                self.policies.table,
                self.replays.table,
                lambda: pl.concat(map(self.selection, self.replays.responses)),
                shortlist_settings(self.settings, self.fits.rule.rule),
            )
        return settle_policies(
            self.evaluator, self.policies, numbers, self.replays, in_full=self._is_all_in_full
        )

    @lazy_result("Finding how far lifts could be off")
    def ranges(self) -> Ranges:
        """Each long-run lift at other values, at other equally good bids, and in other worlds."""
        next_in_full = None if self._is_all_in_full else self.next_in_full
        return find_ranges(self.evaluator, self.policies, self.replays, self.adaptive, next_in_full)

    def next_in_full(self, worlds: pl.DataFrame) -> int | None:
        """The next policy whose rough range will not do, given the table of worlds so far."""
        return None

    @lazy_result("Tracing the frontier")
    def frontier(self) -> Frontier:
        """Each policy's lifts over the logged rule, and which no other beats on every metric."""
        return trace_frontier(
            self.evaluator, self.policies, self.replays, self.adaptive, self.ranges
        )

    def behind_lifts(self) -> list[Result]:
        """Return every result that the frontier depends on, so that their warnings go with it."""
        fits = self.fits
        models = [fits.log, fits.rule, fits.clicks, fits.conversions, fits.values, fits.strategies]
        return [*models, self.policies, self.replays, self.adaptive, self.ranges, self.frontier]

    def numbers(self, response: Response) -> list[int]:
        """Return the numbers of the policies that are evaluated under a bidder response."""
        table = self.adaptive.table if response.in_rounds else self.policies.table
        return table["number"].to_list()

    def counterfactuals(self, response: Response, numbers: Sequence[int]) -> list[Counterfactual]:
        """Return counterfactuals for the baseline and these policies, under one bidder response."""
        rules: dict[int, PolicySpec] = {n: self.policies.rules[n] for n in (0, *numbers)}
        if response.in_rounds:
            return [self.adaptive.counterfactual(number, rule) for number, rule in rules.items()]
        return [Counterfactual(rule, response) for rule in rules.values()]

    def selection(self, response: Response) -> pl.DataFrame:
        """Each policy's lifts on the selection half of the log."""
        if response not in self._selections:
            numbers = self.numbers(response)
            lifts = self.evaluator.half("selection").lifts(self.counterfactuals(response, numbers))
            self._selections[response] = lifts.with_columns(
                number=pl.Series(numbers), bidders=pl.lit(response.name)
            )
        return self._selections[response]
