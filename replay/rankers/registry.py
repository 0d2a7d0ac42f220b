"""The rankers that a policy can ask for by name."""

from replay.markov.auction import markov_auction
from replay.rankers.base import Assigner, Ranker
from replay.rankers.click_efficiency import click_efficiency
from replay.rankers.equalizing import EQUALIZING
from replay.rankers.squashing import ANCHORED, SCORE

MARKOV = Assigner("markov", markov_auction, "vcg")
_ALL: tuple[Ranker | Assigner, ...] = (SCORE, ANCHORED, click_efficiency(), MARKOV, EQUALIZING)
RANKERS = {ranker.name: ranker for ranker in _ALL}
