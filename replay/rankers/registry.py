"""The rankers that a policy can ask for by name."""

from replay.rankers.base import PageMechanism, Ranker
from replay.rankers.click_efficiency import click_efficiency
from replay.rankers.equalizing import EQUALIZING
from replay.rankers.markov.auction import markov_auction
from replay.rankers.squashing import ANCHORED, SCORE

MARKOV = PageMechanism("markov", markov_auction, "vcg")
_ALL: tuple[Ranker | PageMechanism, ...] = (SCORE, ANCHORED, click_efficiency(), MARKOV, EQUALIZING)
RANKERS = {ranker.name: ranker for ranker in _ALL}
