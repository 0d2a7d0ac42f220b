"""Every mechanism and policy key, from the config to the frontier."""

import numpy as np
import polars as pl
import pytest

from pipeline.api import InputError, study
from pipeline.steps.order import FRONTIER, MONTE_CARLO, POLICIES
from tests.pipeline.studies import TWO_SLOTS, WORKED, run_up_to, save, simulate, studied

FIXED = "[study]\nbidders = 'fixed'\n[auction]\nreserve_price = 0\n"
OWNED = pl.read_csv(WORKED.encode()).with_columns(
    advertiser_id=pl.Series(["x", "x", "y"]),
    keyword=pl.lit("=shoes"),
    new_model=pl.Series([0.1, 0.1, 0.3]),
)


def frontier(folder, log, config):
    return run_up_to(FRONTIER, folder, log, config)[FRONTIER].table


@pytest.mark.parametrize(
    ("keys", "revenue"),
    [
        ("slots = 1", 0.1 * 4.8),
        ("pricing = 'first_price'", 0.1 * 10 + 0.1 * 2.4),
        ("pricing = 'vcg'", 0.05 * 4.8 + 0.05 * 3.9 + 0.1 * 1.95),
        ("one_per_advertiser = true", 0.1 * 3.9),
        ("increment = 0.1", 0.1 * 4.9 + 0.1 * 2.05),
        ("rounding = 'down'\ntick = 0.5", 0.1 * 4.5 + 0.1 * 1.5),
        ("quality = 'new_model'", 0.1 * 3.9 + 0.15 * 0.8),
        ("credits = '{}/credits.csv'", (0.1 * 4.8 + 0.1 * 1.95) / 2),
        ("by_keyword = '{}/keywords.csv'", 0.1 * 2.4 + 0.1 * 2),
        ("ranker = 'equalizing'", 0.1 * 10 + 0.1 * 2.4),
        ("ranker = 'by_bid'", 0.1 * 2.4 + 0.1 * 1.3),
    ],
)
def test_each_key_on_the_worked_case(tmp_path, keys, revenue):
    save("advertiser_id,credit\nx,0.5\n", tmp_path / "credits.csv")
    save("keyword,exponent,reserve_price\n'=shoes,0,2\n", tmp_path / "keywords.csv")
    save(
        "def weights(auctions, users, exponent):\n    return auctions.quality**0\n",
        tmp_path / "mine.py",
    )
    config = (
        f"{FIXED}{TWO_SLOTS}[rankers]\nby_bid = "
        f"'{tmp_path}/mine.py:weights'\n[[policies]]\n{keys.format(tmp_path)}"
    )
    assert frontier(tmp_path, OWNED, config)["revenue"][1] == pytest.approx(revenue)


def test_aggarwals_example_through_the_study(tmp_path):
    log = pl.DataFrame(
        {
            "auction_id": 1,
            "ad_id": [1, 2, 3],
            "bid": [10.0, 20.0, 8.5],
            "quality": 0.1,
            "continuation": [0.75, 0.2, 0.8],
        }
    ).with_columns(value="bid")
    rows = frontier(
        tmp_path, log, FIXED + "slots = 2\n[[policies]]\nranker = ['markov', 'click_efficiency']"
    )
    assert rows["welfare"].to_list() == pytest.approx([2.20, 2.50, 1.65])
    assert rows.select("pricing", "revenue").row(1) == ("vcg", pytest.approx(1.60))


@pytest.mark.slow
@pytest.mark.parametrize("users", ["position", "cascade"])
def test_every_ranker_under_every_response(tmp_path, users):
    rankers = ["anchored", "click_efficiency", "markov", "virtual_value", "equalizing"]
    config = f"[[policies]]\nranker = {rankers}\n[[policies]]\npricing = ['vcg', 'first_price']"
    found = studied(tmp_path, simulate(users=users)[0], config)
    rows = found.frontier.table
    assert rows.group_by("bidders").len()["len"].to_list() == [8] * 3
    assert (rows["revenue"] > 0).all()

    ceilings = rows.filter(ranker="equalizing")
    assert (
        ceilings["revenue"].to_list()
        == rows.group_by("bidders", maintain_order=True)
        .agg(pl.col("revenue").max())["revenue"]
        .to_list()
    )
    assert ceilings["note"].str.contains("ceiling").all()
    assert not ceilings["pareto"].any()
    assert found.recommendation.candidate.rule.ranker != "equalizing"
    assert "overstatement" in rows.filter(pricing="first_price", bidders="fixed")["note"].item()

    settled = rows.filter(bidders="equilibrium")
    assert "upper bound" in settled["note"][0]
    assert settled["revenue_highest_sne"][0] > settled["revenue"][0]
    assert settled.filter(ranker="score", pricing="vcg")["revenue_lift"].item() == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("[[policies]]\nranker = 'markov'", "this log gives none"),
        ("[[policies]]\nranker = 'virtual_value'", "needs a distribution"),
        ("[[policies]]\nquality = 'model'", "no column 'model'"),
        ("[[policies]]\ncredits = '{}/credits.csv'", "row 2: column 'credit' is '1.5'"),
        ("[[policies]]\nby_keyword = '{}/keywords.csv'", "no keyword is in the log"),
        ("[rankers]\nmine = '{}/mine.py:absent'", "no function or Ranker named absent"),
        (
            "[rankers]\nmine = '{}/mine.py:short'\n[[policies]]\nranker = 'mine'",
            "one weight for each",
        ),
    ],
)
def test_a_policy_that_the_log_cannot_run_is_refused_before_any_replay(tmp_path, config, message):
    save("advertiser_id,credit\na,1.5\n", tmp_path / "credits.csv")
    save("keyword,exponent\nhats,0\n", tmp_path / "keywords.csv")
    save("def short(auctions, users, exponent):\n    return [1.0]\n", tmp_path / "mine.py")
    with pytest.raises(InputError, match=message):
        run_up_to(POLICIES, tmp_path, "auction_id,ad_id,bid\n1,a,2\n1,b,1", config.format(tmp_path))


def test_more_slots_than_the_log_has_is_unsupported(tmp_path):
    policies = run_up_to(POLICIES, tmp_path, simulate()[0], "[[policies]]\nslots = [3, 5]")[
        POLICIES
    ]
    assert policies.table["supported"].to_list() == [True, True, False]


def test_clicks_on_ads_that_are_never_shown_are_counted_as_rare(tmp_path):
    log = simulate(keywords=1, ads_per_keyword=(8, 8), participation=1.0, turnover=0.0)[0]
    hidden = log.unique("auction_id").with_columns(
        ad_id=pl.lit("new"), bid=99.0, quality=1e-9, position=0, price=None, clicked=False
    )
    log = pl.concat([log, hidden], how="vertical_relaxed")
    rows = frontier(
        tmp_path, log, "[study]\nbidders = 'fixed'\n[[policies]]\nexponent = 0\nslots = 1"
    )
    assert rows["rare_click_share"][0] < 0.01
    assert rows["rare_click_share"][1] == pytest.approx(1)


def test_monte_carlo_favours_squashing_as_correlation_rises(tmp_path):
    table = run_up_to(MONTE_CARLO, tmp_path, simulate(keywords=20, auctions=8000)[0])[
        MONTE_CARLO
    ].table
    squashed = table.filter(~pl.col("fitted"), policy="squash")
    best = (
        squashed.group_by("spearman")
        .agg(pl.col("exponent", "revenue", "welfare").get(pl.col("revenue").arg_max()))
        .sort("spearman")
    )
    assert (np.diff(best["exponent"]) < 0).all()
    assert (squashed["welfare_lift"] <= 1e-12).all()
    # Common random numbers make a lift far surer than a level.
    near = table.filter("fitted", exponent=0.9).row(0, named=True)
    assert 0 < near["revenue_lift_se"] < 0.2 * near["revenue_se"] / near["revenue"]


def test_the_python_api_takes_frames_and_gives_what_the_files_hold(tmp_path):
    config = {
        "clicks": {"position_effects": [1, 0.5]},
        "policies": [{"exponent": 0}],
        "report": {"pictures": False},
    }
    found = study(OWNED, config=config, out=tmp_path)
    assert found.frontier["revenue"][0] == pytest.approx(0.675)
    assert found.frontier.equals(pl.read_parquet(tmp_path / "frontier.parquet"))
    assert found.ads.equals(study(save(OWNED, tmp_path / "log.csv"), config=config).ads)
    assert found.summary["logged_rule"]["slots"] == 2
    with pytest.raises(InputError, match="A log is a frame"):
        study({"bid": [1]})
