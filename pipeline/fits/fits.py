"""Everything that is learned from a log. Each fit is made when it is first needed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from estimators.values.limits import Side
from pipeline.config import Settings
from pipeline.config.plugins import load_strategies
from pipeline.fits.budgets import Budgets
from pipeline.fits.clicks.fitting import fit_clicks
from pipeline.fits.clicks.given import given_clicks
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.conversions.fitting import fit_conversions
from pipeline.fits.conversions.stored import ConversionFit
from pipeline.fits.distributions import Distributions, fit_distributions
from pipeline.fits.fitted_market import FittedMarket
from pipeline.fits.log.columns import LogColumns
from pipeline.fits.log.fitting import summarise_log
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.monte_carlo import LikeMarkets, MonteCarlo
from pipeline.fits.rule.fitting import fit_rule
from pipeline.fits.rule.stored import LoggedRule
from pipeline.fits.signals import Signals
from pipeline.fits.strategies.fitting import fit_strategies
from pipeline.fits.strategies.stored import StrategyFit
from pipeline.fits.values.fitting import fit_values
from pipeline.fits.values.stored import ValueFit
from pipeline.fits.worlds import World
from pipeline.passes.lazy import HasLazyResults, lazy_result
from pipeline.passes.stored_log import StoredLog

OF_THE_LOG = ("log", "rule", "clicks", "conversions", "values", "distributions")
"""The fits that no key of `[study]` changes."""


@dataclass(eq=False)
class Fits(HasLazyResults):
    stored: StoredLog

    @property
    def settings(self) -> Settings:
        return self.stored.settings

    @lazy_result("Listing the ads")
    def log(self) -> LogSummary:
        """The log's ads with their counts, and which of the optional columns it fills."""
        return summarise_log(self.stored)

    @lazy_result("Checking the logged rule")
    def rule(self) -> LoggedRule:
        """The rule in `[auction]`, completed from the log, and how much of it that reproduces."""
        return fit_rule(self.columns)

    @lazy_result("Fitting the click model")
    def clicks(self) -> ClickFit:
        """Position effects × ad effects, or a cascade with abandonment, by maximum likelihood."""
        if self.log.has("clicked"):
            return fit_clicks(self.stored, self.log, self.signals, self.rule)
        return given_clicks(self.settings, self.log, [each.rule.slots for each in self.rule.each])

    @lazy_result("Calibrating conversions")
    def conversions(self) -> ConversionFit:
        """Conversions per click, calibrated on those that followed, and the sales they bring."""
        if not self.log.has_conversions:
            return ConversionFit()
        return fit_conversions(self.stored, self.log, self.signals)

    @lazy_result("Inferring values")
    def values(self) -> ValueFit:
        """Each ad's value per click, from Varian's inequalities or from its marginal cost."""
        return fit_values(self.stored, self.log, self.rule, self.clicks, self.conversions)

    @lazy_result("Fitting distributions")
    def distributions(self) -> Distributions:
        """Lognormal values, beta relevance and a Gaussian copula, within keywords."""
        return fit_distributions(self.settings.values, self.log, self.clicks, self.values)

    @lazy_result("Explaining the bids")
    def strategies(self) -> StrategyFit:
        """Each bidder's strategy, and the value, target or budget that explains its logged bids."""
        return fit_strategies(self.stored, self.log, self.market(), self.budgets)

    @lazy_result("Drawing like markets")
    def monte_carlo(self) -> MonteCarlo:
        """Frontiers at several correlations, for bidders drawn from the fitted distributions."""
        return self.like_markets.beside_replay()

    @property
    def like_markets(self) -> LikeMarkets:
        return LikeMarkets(self.log, self.market(), self.distributions, self.settings.study.seed)

    @cached_property
    def budgets(self) -> Budgets | None:
        return Budgets.read(self.stored, self.log)

    @cached_property
    def columns(self) -> LogColumns:
        return LogColumns(self.stored, self.log)

    @cached_property
    def signals(self) -> Signals:
        return Signals.of(self.columns)

    def market(self) -> FittedMarket:
        """The fits that a replay of the logged rule needs, in a form that workers can be sent."""
        rule, slots = self.rule, max(each.rule.slots for each in self.rule.each)
        return FittedMarket(
            rule, self.clicks, self.conversions, self.values, rule.inputs, {}, slots
        )

    def world(self, name: str | None = None, side: Side = "estimate") -> World:
        """The world of that name, or else the one that gives the point estimates."""
        known = load_strategies(self.settings.strategies)
        return self.strategies.world(name or self.strategies.worlds[0], known, side)

    def under(self, settings: Settings, **changes: Any) -> Self:
        """Return fits of the same days under other `[study]` settings, reusing `OF_THE_LOG`."""
        return replace(
            self,
            stored=replace(self.stored, settings=settings, **changes),
            find=lambda fit: getattr(self, fit.name) if fit.name in OF_THE_LOG else None,
        )
