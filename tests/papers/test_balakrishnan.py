import numpy as np
import pytest

from pipeline.papers import balakrishnan as paper
from replay import Auctions, Policy, Users, allocate


def means(panel):
    return {name: by_list.mean(1) for name, by_list in paper.utilities(panel).items()}


@pytest.mark.parametrize("again", [0, 0.6])
def test_users_who_do_not_count_their_clicks_are_cascade_users(again):
    utility, ctr, skip = np.random.default_rng(0).random((3, 6)) / 2
    auctions = Auctions.of(np.arange(6, 0, -1))
    users = Users.cascade(ctr, skip + again * ctr)
    clicks = allocate(auctions, Policy(slots=6), users).clicks(auctions, users)
    expected = paper.expected_utility(
        utility[:, None], ctr[:, None], skip[:, None], np.full(6, again)
    )
    assert expected == pytest.approx([clicks @ utility])


def test_a_user_who_wants_two_clicks_takes_the_first_two():
    utility, sure = np.array([[1.0], [2], [4]]), np.ones((3, 1))
    assert paper.expected_utility(utility, sure, 1 - sure, np.array([1.0, 0, 0])) == [3]


def test_click_efficiency_earns_most():
    utility = means("3a")
    assert (utility[paper.EFFICIENCY] > utility[paper.BY_PROFIT]).all()
    assert (utility[paper.EFFICIENCY] > utility[paper.BY_BID])[:-1].all()


def test_abandonment_ranking_is_second_until_nobody_abandons():
    utility = means("3b")
    ordered = np.array(
        [utility[n] for n in (paper.PROBABILITY, paper.ABANDONMENT, paper.EFFICIENCY)]
    )
    assert (np.diff(ordered[:, :-1], axis=0) > 0).all()
    assert ordered[:, -1] == pytest.approx(ordered[0, -1])


@pytest.mark.parametrize(("panel", "name"), [("4a", paper.PERCEIVED), ("4b", paper.ABANDONMENT)])
def test_a_reduced_form_is_optimal_under_its_assumption(panel, name):
    utility = means(panel)
    assert utility[name] == pytest.approx(utility[paper.EFFICIENCY])
    assert (utility[name] > utility[paper.PROBABILITY])[:-1].all()
