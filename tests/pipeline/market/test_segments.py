"""Settings by segment: which outranks which, and what a bad table is told."""

from functools import cache

import polars as pl
import pytest

from pipeline.api import InputError, fit, load
from tests.pipeline.market.shops import ALL, assert_same, market_of
from tests.pipeline.plain_formula import FLOORS, Shop, floors_table

LOG = pl.DataFrame(
    {
        "auction_id": [1, 1, 1, 2, 2, 2, 3, 3, 3],
        "ad_id": [*"abc"] * 3,
        "bid": [9.0, 2.0, 0.5] * 3,
        "quality": [0.25, 0.5, 0.5] * 3,
        "score_bonus": [0.0, 1.0, 0.0] * 3,
        "reserve_price": 1.0,
        "category": ["toys"] * 3 + ["pets"] * 3 + [None] * 3,
        "country": [1, 1, 1, 2, 2, 2, 2, 2, 2],
        "brand": [*"xyy"] * 3,
    }
)
CONFIG = {"auction": {"slots": 1, "bonus_weight": 0.0}, "clicks": {"position_effects": [1, 0.5]}}


def table(**columns):
    return pl.DataFrame(columns)


@cache
def market():
    return fit(LOG, config=CONFIG)


def prices(answer, number=1):
    return (
        answer.rows().filter(number=number).sort("auction_id", "slot").collect()["price"].to_list()
    )


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"by_segment": table(category=["toys"], reserve_price=[5.0])}, [5, 4, 4]),
        ({"by_segment": table(category=["toys", None], reserve_price=[5, 7])}, [5, 4, 7]),
        (
            {
                "by_segment": table(category=["toys", "pets"], reserve_price=[5, None]),
                "reserve_price": 6,
            },
            [5, 6, 6],
        ),
        ({"by_segment": table(category=["pets"], country=[2], exponent=[0])}, [4, 2, 4]),
        ({"by_segment": table(brand=["y"], bonus_weight=[0.5])}, [6, 6, 6]),
        ({"by_segment": table(ad_id=["b"], reserve_price=[3])}, [1, 1, 1]),
        ({"by_segment": table(country=[1], slots=[2])}, [4, 1, 4, 4]),
        ({"by_segment": table(country=[2], reserve_score=[1.5])}, [4, 6, 6]),
        (
            {"by_segment": table(country=[1, 2], increment=[0.1, 0.2]), "increment": 1},
            [4.1, 4.2, 4.2],
        ),
        ({"by_segment": table(country=[1], tick=[3]), "rounding": "up"}, [6, 4, 4]),
        (
            {
                "by_segment": table(country=[1], k=[0]),
                "score": "bid * quality ^ k",
                "parameters": {"k": 2},
            },
            [2, 8, 8],
        ),
    ],
)
def test_a_table_gives_any_setting(keys, expected):
    assert prices(market().what_if(**keys)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            table(category=["toys"] * 2, reserve_price=[1, 2]),
            "^the frame what_if.policies.1.by_segment, row 2: category 'toys' is there twice",
        ),
        (table(category=["toys"] * 2, country=[1, 1], slots=[1, 2]), "'toys' with country '1' is"),
        (table(category=["toys"], floor=[1]), "gives no setting"),
        (table(reserve_price=[1]), "needs a column of the log"),
        (table(categry=["toys"], reserve_price=[1]), "no column 'categry'.*category"),
        (table(category=["Toys"], reserve_price=[1]), "no category is in the log"),
        (table(category=["toys"], country=[2], reserve_price=[1]), "No row matches"),
        (table(category=["toys"], reserve_price=[-1]), "row 1.*reserve_price"),
        (table(brand=["x"], slots=[2]), "slots is a setting of the whole page"),
    ],
)
def test_a_bad_table_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        market().what_if(by_segment=given)


def test_a_policy_builds_on_the_logged_table_even_if_its_file_is_edited(tmp_path):
    path = tmp_path / "floors.csv"
    table(category=["toys", "pets"], reserve_price=[5, 6], increment=[0.5, None]).write_csv(path)
    LOG.drop("reserve_price").write_csv(tmp_path / "log.csv")
    config = CONFIG | {"auction": CONFIG["auction"] | {"by_segment": path}}
    fit(tmp_path / "log.csv", config=config).save(tmp_path / "saved")
    table(category=["toys"], reserve_price=[7]).write_csv(path)
    policies = [{"by_segment": path}, {"reserve_price": 3}, {"reserve_price": 0, "increment": 0.25}]
    answer = load(tmp_path / "saved").what_if(policies=policies)
    assert [prices(answer, number) for number in range(4)] == [
        [5, 6, 4],
        [7, 6, 4],
        [3, 3, 3],
        [4.5, 4.25, 4.25],
    ]
    assert "segments-outrank" in {warning.code for warning in answer.warnings}


def test_a_logged_table_gives_floors_slots_and_parameters():
    shops = {"toys": Shop(auctions=2000, slots=2), "home": Shop(auctions=2001)}
    logs = [
        shop.log(b=b).filter(category=name).with_columns(pl.col("auction_id") + shop.auctions**2)
        for (name, shop), b in zip(shops.items(), (1.0, 0.5), strict=True)
    ]
    given = floors_table()[:2].with_columns(slots=pl.Series([2, None]), b=pl.Series([1, None]))
    parameters = shops["toys"].config()["auction"]["parameters"] | {"b": "infer"}
    rule = {"by_segment": given, "parameters": parameters}
    fitted = Shop().fit(pl.concat(logs), auction=rule, columns={"reserve_price": ""})
    found = fitted.rule.table.row(0, named=True)
    assert [found[key] for key in ("position_match", "price_match", "page_match", "b")] == [
        1,
        1,
        1,
        0.5,
    ]


def test_a_lower_floor_needs_bids_under_todays_in_that_segment():
    shop, floors = Shop(auctions=3000, keywords=80), FLOORS + 0.2
    is_dropped = (pl.col("category") == "toys") & (pl.col("bid") < pl.col("floor"))
    fitted = shop.fit(shop.log(floors).filter(~is_dropped))
    tables = [table(category=[name], reserve_price=[0.3]) for name in ("toys", "home")]
    frontier = fitted.what_if(
        policies=[{"by_segment": tables}, {"reserve_price": [0.3, 0.7]}]
    ).frontier
    assert frontier["supported"].to_list() == [True, False, True, False, True]


def test_the_rule_and_init_say_which_column_sets_the_floors(tmp_path, cli):
    log = Shop(auctions=1000).log()
    assert Shop().fit(log).rule.summary()["floors"] == floors_table().sort("category").to_dicts()
    noisy = log.with_columns(floor=pl.col("floor") + pl.col("auction_id") % 7 / 1000)
    assert "floors" not in Shop().fit(noisy).rule.summary()
    log.write_csv(tmp_path / "log.csv")
    cli("init", tmp_path / "log.csv", "--out", tmp_path / "config.toml")
    drafted = (tmp_path / "config.toml").read_text("utf-8")
    assert "constant within each category" in drafted
    assert '\nkeep = ["category"]' in drafted


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cascade", "everything", "autobidders"])
def test_a_table_that_lists_every_segment_alike_is_the_plain_setting(kind):
    settings = {"reserve_price": 0.6, "exponent": 0.5, "slots": 2}
    given = pl.DataFrame([{"category": name, **settings} for name in ("toys", "pets")])
    one, other = (
        market_of(kind).what_if(bidders=ALL, **keys).frontier.select("^(revenue|clicks)(_lift)?$")
        for keys in ({"by_segment": given}, settings)
    )
    assert_same(one, other)
