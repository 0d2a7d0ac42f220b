"""The built-in strategies, by name."""

from replay.strategies.budget import BUDGET
from replay.strategies.fixed import FIXED
from replay.strategies.manual import MANUAL
from replay.strategies.target_cpa import TARGET_CPA
from replay.strategies.target_roas import TARGET_ROAS

STRATEGIES = {each.name: each for each in (MANUAL, TARGET_CPA, TARGET_ROAS, BUDGET, FIXED)}
