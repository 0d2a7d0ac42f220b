"""Nothing that could change the answer is assumed in silence."""

import html
import re

import polars as pl
import pytest

from pipeline.errors import InputError
from tests.pipeline.studies import NO_PICTURES, catalogued, ingested, save, stored_rows, summary

LOG = pl.DataFrame(
    {"auction_id": [1, 1, 1, 2, 2, 2], "ad_id": [*"abcabc"], "bid": [3.0, 1.0, 0.5] * 2}
)
QUICK = f"[study]\nbidders = 'fixed'\n[[policies]]\nreserve_price = 1.5\n{NO_PICTURES}"


def with_column(name, cells):
    return LOG.with_columns(pl.Series(name, (cells * 6)[:6]))


@pytest.mark.parametrize(
    ("name", "cells", "key"),
    [
        ("bid_currency", ["USD", "JPY"], 'currency = "bid_currency"'),
        ("cur", ["USD", "JPY"], 'currency = "cur"'),
        ("BidType", ["CPC", "CPM"], 'bid_unit = "BidType"'),
        ("cost type", ["cpm"], 'bid_unit = "cost type"'),
        ("auction_type", ["first", "second"], 'placement = "auction_type"'),
        ("auctionType", ["T3"], "pricing under [auction]"),
        ("bid_status", ["ok", "ok", "BLOCKED"], "NOT IN ('BLOCKED')"),
        ("filter_reason", [None, None, "x"], "where under [input]"),
        ("is_blocked", [False, False, True], "is_blocked IS NOT TRUE"),
        ("isEligible", [1, 1, 0], 'eligible = "isEligible"'),
        ("IS_WINNER", ["Y", "N", "N"], 'shown = "IS_WINNER"'),
        ("impressions", [1, 0, 0], 'shown = "impressions"'),
        ("is_winner", ["W", "L", "L"], 'shown = "is_winner"'),
        ("bid_type", ["vCPM"], 'bid_unit = "bid_type"'),
        ("impressions_served", [20], 'impressions = "impressions_served"'),
        ("div_id", ["top", "top", "side"], '"div_id"]'),
        ("state", ["ok", "ok", "blocked"], "NOT IN ('blocked')"),
        ("n_impressions", [20], 'impressions = "n_impressions"'),
        ("adUnitCode", ["top", "top", "side"], 'auction_id = ["auction_id", "adUnitCode"]'),
        ("page_type", ["web"] * 3 + ["app"] * 3, 'placement = "page_type"'),
    ],
)
def test_a_telling_column_is_named_with_its_key(tmp_path, name, cells, key):
    [warning] = catalogued(tmp_path, with_column(name, cells)).assumptions
    assert repr(name) in warning
    assert key in warning
    assert not catalogued(
        tmp_path, with_column(name, cells), f"[input]\nignore = ['{name}']"
    ).assumptions


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("bid_currency", ["USD", "usd", None]),
        ("bid_type", ["CPC"]),
        ("status", ["ok"]),
        ("win_rate", [0.5, 0.25]),
        ("winning_bid", [3.5, 2.5]),
        ("state", ["NY", "CA"]),
        ("reason", [None]),
    ],
)
def test_a_column_whose_cells_change_nothing_is_let_be(tmp_path, name, cells):
    assert not catalogued(tmp_path, with_column(name, cells)).assumptions


def test_the_filter_that_is_advised_works_and_keeps_the_losers(tmp_path):
    log = with_column("Bid Status", ["Won", None, "Publisher's block"])
    [warning] = catalogued(tmp_path, log).assumptions
    advice = re.search(r'where = ".*"', warning)[0]
    assert stored_rows(ingested(tmp_path, log, f"[input]\n{advice}"))["ad_id"].to_list() == [
        *"abab"
    ]


def test_no_remedy_drops_half_of_the_log(tmp_path):
    [warning] = catalogued(
        tmp_path, with_column("status", ["ok", "rejected", "rejected"])
    ).assumptions
    assert "where = " not in warning
    merged = pl.concat([LOG.with_columns(zone=1), LOG.with_columns(zone=2, bid=pl.col("bid") / 2)])
    for log in (
        merged,
        pl.concat([merged, LOG.with_columns(zone=1, auction_id=pl.col("auction_id") + 2)]),
    ):
        with pytest.raises(InputError, match=r'auction_id = \["auction_id", "zone"\]') as raised:
            ingested(tmp_path, log)
        assert "set repeated_bids" not in str(raised.value)
        assert "max_rejected_share" not in str(raised.value)


def run(cli, folder, log, config=""):
    config = save(config + QUICK, folder / "config.toml")
    done = cli("run", save(log, folder / "log.csv"), "--config", config, "--out", folder / "out")
    header = html.unescape((folder / "out/report.html").read_text().partition("</header>")[0])
    for assumption in summary(folder / "out")["assumptions"]:
        assert assumption in done.out
        assert assumption in header
        assert assumption in summary(folder / "out")["warnings"]
    return done.out, pl.read_parquet(folder / "out/frontier.parquet")["revenue"].to_list()


def test_assumed_pricing_is_in_the_headline(cli, tmp_path):
    said, revenues = run(cli, tmp_path, LOG)
    assert revenues == [2, 3]
    assert "assumes second-price auctions" in summary(tmp_path / "out")["recommendation"]["text"]
    assert 'pricing = "first_price"' in said
    assert "econd-price" not in run(cli, tmp_path, LOG, "[auction]\npricing = 'gsp'\n")[0]


@pytest.mark.parametrize(
    ("name", "cell"), [("auction_type", "FIRST_PRICE"), ("at", 1), ("is_first_price", True)]
)
def test_a_column_that_names_the_pricing_is_believed_and_cited(cli, tmp_path, name, cell):
    said, revenues = run(cli, tmp_path, with_column(name, [cell]))
    assert revenues == [6, 6]
    assert f'"first_price" from the column {name!r}' in said


def test_a_config_that_contradicts_such_a_column_is_pointed_out(cli, tmp_path):
    log = with_column("auction_type", ["first price"])
    said, revenues = run(cli, tmp_path, log, "[auction]\npricing = 'gsp'\n")
    assert (revenues, 'but "gsp" is used, from the config' in said) == ([2, 3], True)


def test_a_condition_on_one_column_does_not_excuse_another(tmp_path):
    log = with_column("status", ["ok", "ok", "blocked"])
    status, idle = catalogued(tmp_path, log, "[input]\nwhere = 'bid > 0'").assumptions
    assert ("'status'" in status, "left out no row" in idle) == (True, True)


@pytest.mark.parametrize(
    "cell", ["rejected_below_floor", "FILTERED_OUTBID", "lost_dropped", "not_blocked"]
)
def test_no_filter_is_advised_for_bids_that_only_lost(tmp_path, cell):
    [warning] = catalogued(tmp_path, with_column("status", ["ok", "ok", cell])).assumptions
    assert "where = " not in warning


def test_a_bid_whose_name_gives_another_unit_is_pointed_out(tmp_path):
    [warning] = catalogued(
        tmp_path, LOG.rename({"bid": "cpm"}), "[columns]\nbid = 'cpm'"
    ).assumptions
    assert 'bid_unit = "thousand"' in warning
