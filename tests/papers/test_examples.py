import pytest

from pipeline.papers import aggarwal, li
from replay import Policy


@pytest.mark.parametrize(
    ("policy", "ads", "worth"),
    [
        (Policy(slots=2), (2, 1), 2.2),
        (Policy(slots=2, ranker="click_efficiency"), (3, 1), 1.65),
        (Policy(slots=2, ranker="markov", pricing="vcg"), (1, 2), 2.5),
        (Policy(slots=3, ranker="markov", pricing="vcg"), (3, 1, 2), 2.85),
    ],
)
def test_aggarwal_example_1(policy, ads, worth):
    page = aggarwal.page(policy)
    assert (page.ads, page.worth) == (ads, pytest.approx(worth))


def test_li_tables_2_to_4():
    revenues = [li.soda(scenario)[-1] for scenario in li.SCENARIOS.values()]
    assert revenues == pytest.approx([5.5, 5.9, 6.525])
