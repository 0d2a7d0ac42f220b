"""Every step, each after those that it needs."""

from typing import Any

from pipeline.steps.adaptive_bids import ADAPTIVE_BIDS
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model.step import CLICK_MODEL
from pipeline.steps.conversion_model import CONVERSION_MODEL
from pipeline.steps.distributions import DISTRIBUTIONS
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.impact import IMPACT
from pipeline.steps.keyword_settings import KEYWORD_SETTINGS
from pipeline.steps.logged_rule.step import LOGGED_RULE
from pipeline.steps.monte_carlo import MONTE_CARLO
from pipeline.steps.placement_settings import PLACEMENT_SETTINGS
from pipeline.steps.policies import POLICIES
from pipeline.steps.ranges import RANGES
from pipeline.steps.recommendation.step import RECOMMENDATION
from pipeline.steps.replays import REPLAYS
from pipeline.steps.sensitivity import SENSITIVITY
from pipeline.steps.strategies.step import STRATEGIES
from pipeline.steps.value_bounds import VALUE_BOUNDS
from pipeline.study.step import Step

FITS: tuple[Step[Any], ...] = (
    CATALOGUE,
    LOGGED_RULE,
    CLICK_MODEL,
    CONVERSION_MODEL,
    VALUE_BOUNDS,
    DISTRIBUTIONS,
)
"""Those that do not depend on the policies."""
STEPS: tuple[Step[Any], ...] = (
    *FITS,
    STRATEGIES,
    POLICIES,
    REPLAYS,
    ADAPTIVE_BIDS,
    RANGES,
    MONTE_CARLO,
    FRONTIER,
    RECOMMENDATION,
    SENSITIVITY,
    IMPACT,
    KEYWORD_SETTINGS,
    PLACEMENT_SETTINGS,
)
