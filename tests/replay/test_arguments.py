"""The kernels check no indices, so whatever does not fit must be refused before it reaches them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from replay import (
    Auctions,
    Policy,
    Ranker,
    Scoring,
    Users,
    allocate,
    click_efficiency,
    equilibrium_bids,
    is_equilibrium,
    replay,
    virtual_value,
)
from replay.engine import replay_groups

AUCTION = Auctions.of([1, 2], columns={"large": [1, 2], "zero": [0, 1], "negative": [-1, 1]})
USERS = Users.position([0.1, 0.2], [1, 0.5])
PLAIN = Policy(slots=2)
MARKOV = {"ranker": "markov", "pricing": "vcg"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"slots": 0}, "one slot"),
        ({"ranker": "best"}, "unknown ranker"),
        ({"pricing": "dutch"}, "unknown pricing"),
        ({"rounding": "even"}, "unknown rounding"),
        ({"exponent": np.nan}, "finite"),
        ({"reserve_price": -1}, "not negative"),
        ({"reserve_score": np.inf}, "finite"),
        ({"increment": np.nan}, "finite"),
        ({"tick": 0}, "tick"),
        ({"ranker": "markov"}, "needs pricing 'vcg'"),
        (MARKOV | {"reserve_score": 1}, "whole pages"),
        (MARKOV | {"one_per_advertiser": True}, "whole pages"),
    ],
)
def test_bad_policies(keys, message):
    with pytest.raises(ValueError, match=message):
        Policy(**{"slots": 2} | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bid": [1, -1]}, "bid must"),
        ({"bid": [[1, 2]]}, "bid must"),
        ({"value": [1, np.nan]}, "value must"),
        ({"quality": [1, 0]}, "above 0"),
        ({"quality": [1]}, "each candidate"),
        ({"value": [1, 2, 3]}, "each candidate"),
        ({"advertiser": ["a"]}, "each candidate"),
        ({"columns": {"short": [1]}}, "each candidate"),
        ({"sizes": [3]}, "each candidate"),
        ({"sizes": [3, -1]}, "rise from 0"),
        ({"weight": [1, 1]}, "each auction"),
    ],
)
def test_bad_auctions(keys, message):
    with pytest.raises(ValueError, match=message):
        Auctions.of(**{"bid": [1, 2]} | keys)


def own(scoring):
    return {"ranker": Ranker("mine", lambda *_: scoring)}


@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"quality": "absent"}, "no column 'absent'"),
        ({"quality": "zero"}, "positive and finite"),
        ({"quality": "negative"}, "positive and finite"),
        ({"quality": "zero", "exponent": 0.5}, "positive and finite"),
        ({"quality": "negative", "exponent": 0.5}, "positive and finite"),
        ({"quality": "large", "exponent": 2000}, "positive and finite"),
        ({"credits": "large"}, "at most 1"),
        ({"credits": "zero"}, "above 0"),
        ({"one_per_advertiser": True}, "advertiser"),
        ({"ranker": "click_efficiency"}, "cascade users"),
        (MARKOV, "cascade users"),
        (own(np.ones(3)), "one weight for each"),
        (own(np.array([1, np.nan])), "positive and finite"),
        (own(Scoring(np.ones(2), np.ones(1))), "one weight for each"),
        (own(Scoring(np.ones(2), np.array([0, np.inf]))), "positive and finite"),
    ],
)
def test_policies_that_do_not_fit_the_auctions(keys, message, copies):
    with pytest.raises(ValueError, match=message):
        replay(AUCTION, USERS, [Policy(**{"slots": 2} | keys)] * copies)


CURVED = Policy(slots=2, ranker=virtual_value(stats.uniform()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replay(AUCTION, Users.position([1, 1], [1]), [PLAIN]), "2 position effects"),
        (lambda: replay(AUCTION, Users.position([1, 1], [1]), [PLAIN] * 4), "2 position effects"),
        (lambda: Users.cascade([0.1], [1.5]), "from 0 to 1"),
        (lambda: Users.position([-0.1], [1]), "ctr must"),
        (lambda: replace(AUCTION, forecast=USERS[:1]), "each candidate"),
        (lambda: replay(AUCTION, USERS[:1], [PLAIN]), "each candidate"),
        (lambda: allocate(AUCTION, PLAIN, USERS[:1]), "each candidate"),
        (lambda: allocate(AUCTION, PLAIN).clicks(AUCTION, USERS[:1]), "each candidate"),
        (lambda: replay(AUCTION, USERS, [PLAIN], bidders="wise"), "unknown bidders"),
        (lambda: allocate(AUCTION, Policy(slots=2, pricing="vcg")), "give users"),
        (lambda: allocate(AUCTION, Policy(slots=2, quality="fitted")), "give users"),
        (lambda: allocate(AUCTION, PLAIN, bidders="equilibrium"), "give users"),
        (lambda: replay_groups(AUCTION, USERS, [PLAIN], np.array([1]), 1), "needs a group"),
        (lambda: replay_groups(AUCTION, USERS, [PLAIN], np.array([0, 0]), 1), "needs a group"),
        (lambda: click_efficiency("profit"), "unknown setting"),
        (lambda: click_efficiency(assume="everything"), "unknown setting"),
        (lambda: equilibrium_bids(AUCTION, CURVED, USERS), "straight line"),
        (lambda: equilibrium_bids(AUCTION, Policy(slots=2, **MARKOV), USERS), "no scores"),
        (lambda: equilibrium_bids(AUCTION, PLAIN, USERS[:1]), "each candidate"),
        (lambda: is_equilibrium(AUCTION, CURVED, USERS), "straight line"),
        (lambda: is_equilibrium(AUCTION, PLAIN, USERS, "bayes"), "unknown kind"),
        (lambda: is_equilibrium(AUCTION, Policy(slots=2, increment=0.1), USERS), "plain GSP"),
        (lambda: is_equilibrium(AUCTION, Policy(slots=2, rounding="nearest"), USERS), "plain GSP"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()
