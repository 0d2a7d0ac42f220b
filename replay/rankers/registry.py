"""The rankers that a policy can ask for by name."""

from replay.rankers.base import PageMechanism, Ranker, Traits
from replay.rankers.click_efficiency import click_efficiency
from replay.rankers.equalizing import EQUALIZING
from replay.rankers.markov.auction import MARKOV
from replay.rankers.squashing import ANCHORED, SCORE
from replay.rankers.virtual_value import VIRTUAL_VALUE

_ALL: tuple[Ranker | PageMechanism, ...] = (SCORE, ANCHORED, click_efficiency(), MARKOV, EQUALIZING)
RANKERS = {ranker.name: ranker for ranker in _ALL}
TRAITS: dict[str, Traits] = {**RANKERS, "virtual_value": VIRTUAL_VALUE}
"""Every built-in ranker, including those that must first be made from fitted distributions."""
