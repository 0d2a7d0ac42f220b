"""Every step, each after those that it needs. The names are Dagster's asset keys."""

from typing import Any

from pipeline.evaluation.choice.decision import Decision
from pipeline.fits.fits import Fits
from pipeline.steps.step import Step

CATALOGUE = Step("catalogue", Fits.log, reads=("columns", "clicks"))
LOGGED_RULE = Step("logged_rule", Fits.rule, (CATALOGUE,), ("auction", "placements", "clicks"))
CLICK_MODEL = Step("click_model", Fits.clicks, (CATALOGUE, LOGGED_RULE))
CONVERSION_MODEL = Step(
    "conversion_model",
    Fits.conversions,
    (CATALOGUE,),
    ("conversions",),
    applies=lambda log: log.has_conversions,
)
_MODELS = (CATALOGUE, LOGGED_RULE, CLICK_MODEL, CONVERSION_MODEL)
VALUE_BOUNDS = Step("value_bounds", Fits.values, _MODELS, ("values",))
DISTRIBUTIONS = Step("distributions", Fits.distributions, (CATALOGUE, CLICK_MODEL, VALUE_BOUNDS))

STRATEGIES = Step(
    "strategies", Fits.strategies, (*_MODELS, VALUE_BOUNDS), ("study", "strategies"), is_newer=True
)
POLICIES = Step(
    "policies",
    Decision.policies,
    (CATALOGUE, LOGGED_RULE, CLICK_MODEL, VALUE_BOUNDS, DISTRIBUTIONS),
    ("policies", "rankers"),
)
REPLAYS = Step("replays", Decision.replays, (POLICIES, STRATEGIES), ("study",))
ADAPTIVE_BIDS = Step("adaptive_bids", Decision.adaptive, (STRATEGIES, REPLAYS))
_SETTLED = (STRATEGIES, POLICIES, REPLAYS, ADAPTIVE_BIDS)
RANGES = Step("ranges", Decision.ranges, _SETTLED, is_newer=True)
MONTE_CARLO = Step(
    "monte_carlo",
    Fits.monte_carlo,
    (CATALOGUE, LOGGED_RULE, CLICK_MODEL, DISTRIBUTIONS),
    ("study",),
)
FRONTIER = Step("frontier", Decision.frontier, (*_SETTLED, RANGES))

RECOMMENDATION = Step(
    "recommendation", Decision.recommendation, (LOGGED_RULE, VALUE_BOUNDS, *_SETTLED, RANGES)
)
SENSITIVITY = Step("sensitivity", Decision.sensitivity, (POLICIES, FRONTIER, RECOMMENDATION))
IMPACT = Step("impact", Decision.impact, (POLICIES, RECOMMENDATION))
KEYWORD_SETTINGS = Step("keyword_settings", Decision.keywords, (POLICIES, RECOMMENDATION))
PLACEMENT_SETTINGS = Step(
    "placement_settings",
    Decision.placements,
    (POLICIES, RECOMMENDATION),
    applies=lambda log: log.has_placements,
)

FITS: tuple[Step[Any], ...] = (*_MODELS, VALUE_BOUNDS, DISTRIBUTIONS)
"""The steps that do not depend on the policies."""
STEPS: tuple[Step[Any], ...] = (
    *FITS,
    *_SETTLED,
    RANGES,
    MONTE_CARLO,
    FRONTIER,
    RECOMMENDATION,
    SENSITIVITY,
    IMPACT,
    KEYWORD_SETTINGS,
    PLACEMENT_SETTINGS,
)
