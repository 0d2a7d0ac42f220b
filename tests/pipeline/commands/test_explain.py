import pytest

from pipeline.commands.explain import explain
from pipeline.commands.run import run_steps
from pipeline.config import load_settings
from tests.pipeline.studies import TWO_SLOTS, WORKED, save

POLICIES = (
    "[[policies]]\nname = 'by bid'\nexponent = 0\n[[policies]]\nname = 'grid'\nreserve_price = "
    "[1, 2]\n"
)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    save(WORKED.replace(",a,", ",[bold]a,"), folder / "log.csv")
    config = save(
        f"[input]\nlogs = 'log.csv'\n[auction]\nreserve_price = 0\n{TWO_SLOTS}{POLICIES}",
        folder / "config.toml",
    )
    run_steps(load_settings(config), folder / "store")
    return folder


@pytest.mark.parametrize(
    ("keys", "prices"),
    [
        ({"policy": "by bid"}, [2.4, 1.3]),
        ({"policy": "3"}, [4.8, 2]),
        ({"changes": ["ranker=anchored", "reserve_price=1"]}, [3.8, 1.45]),
    ],
)
def test_the_worked_case_side_by_side(out, keys, prices):
    before, after = explain(out, "1", **keys).pages
    assert before["score"].to_list() == pytest.approx([1, 0.48, 0.39])
    assert before["clicks"].drop_nulls().to_list() == pytest.approx([0.1, 0.1])
    assert after["price"].drop_nulls().to_list() == pytest.approx(prices)
    assert after["slot"].to_list() == [1, 2, None]


def test_the_command_prints_ids_as_they_are(cli, out):
    done = cli("explain", "1", "--out", out, "--policy", "by bid", "--bidders", "adaptive")
    assert done.status == 0
    assert "[bold]a" in done.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["2"], "no auction '2'"),
        (["1", "--policy", "grid"], "2 policies are named"),
        (["1", "--policy", "by bids"], "Did you mean 'by bid'"),
        (["1", "--set", "exponents=1"], "Did you mean 'exponent'"),
        (["1", "--set", "ranker=best"], "a ranker from"),
        (["1", "--out", "nowhere"], "no finished study"),
    ],
)
def test_a_mistake_exits_2(cli, out, arguments, message):
    done = cli("explain", "--out", out, *arguments)
    assert done.status == 2
    assert message in done.err
