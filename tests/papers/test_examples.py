import pytest

from pipeline.papers import aggarwal, li
from replay import Policy


@pytest.mark.parametrize(
    ("policy", "ads", "welfare"),
    [
        (Policy(slots=2), (2, 1), 2.2),
        (Policy(slots=2, ranker="click_efficiency"), (3, 1), 1.65),
        (Policy(slots=2, ranker="markov", pricing="vcg"), (1, 2), 2.5),
        (Policy(slots=3, ranker="markov", pricing="vcg"), (3, 1, 2), 2.85),
    ],
)
def test_aggarwal_example_1(policy, ads, welfare):
    page = aggarwal.page(policy)
    assert (page.ads, page.welfare) == (ads, pytest.approx(welfare))


def test_li_tables_2_to_4():
    revenues = [li.soda(example)[-1] for example in li.EXAMPLES.values()]
    assert revenues == pytest.approx([5.5, 5.9, 6.525])
