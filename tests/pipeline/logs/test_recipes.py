"""The recipes in the manual work as they are printed."""

import gzip
import json
import os
import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import polars as pl
import pytest

from pipeline import api
from tests.pipeline.studies import save

ROOT = Path(__file__).parents[3]
PAGE = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("input.md", "sql.md"))
TENCENT = Path(os.environ.get("TENCENT_AUCTIONS", ROOT / "../shared/data/tencent_auctions.txt.gz"))
QUICK = "[study]\nbidders = 'fixed'\n[[policies]]\nreserve_price = 0\n"


def blocks(title):
    section = PAGE.partition(f"### {title}\n")[2].partition("\n#")[0]
    return re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)


def studied(folder, config):
    results = api.study(config=save(config + QUICK, folder / "config.toml"))
    return results.summary["auctions"], results.summary["replayed"]["revenue"]


@pytest.mark.parametrize(
    ("title", "name", "expected"),
    [
        ("A retail-media ranking log", "ranking.csv", (1, 2.0)),
        ("Prebid events", "events.jsonl", (2, (4 + 2) / 1000)),
        ("Prebid's rejected bids", "events.jsonl", (2, 4 / 1000)),
    ],
)
def test_a_file(tmp_path, title, name, expected):
    log, config = blocks(title)
    save(log, tmp_path / name)
    assert studied(tmp_path, config) == pytest.approx(expected)


def test_a_whole_prebid_event_is_read_by_the_list_that_has_the_bids(tmp_path):
    log, config = blocks("Prebid events")
    event = json.loads(log) | {"noBids": [{"bidder": "z", "adUnitCode": "top"}]}
    save(json.dumps(event), tmp_path / "events.jsonl")
    assert studied(tmp_path, config) == pytest.approx((2, (4 + 2) / 1000))


def packed_queue(folder, log):
    [config] = blocks("A packed queue")
    save(log, folder / "tencent_auctions.txt.gz")
    return api.study(config=save(f"{config}[study]\nbidders = 'fixed'", folder / "config.toml"))


def test_a_packed_queue(tmp_path):
    """The winner bids per click, and its rival per thousand. It pays (300 − 200) / 10 a click."""
    queue = "1,50,10,200,700,0;2,200,5,100,300,0;3,900,9,180,8280,1;280001,900,9,180,8280,0"
    lines = "".join(f"{request}\t1556035200\t7\t2\t{queue}\n" for request in (11, 12))
    results = packed_queue(tmp_path, gzip.compress(lines.encode()))
    assert results.frontier["revenue"].to_list() == pytest.approx([0.2, 0.6, 0.4])
    assert results.summary["fidelity"]["score_match"] == 1


@pytest.mark.skipif(not TENCENT.exists(), reason="The Tencent auctions are not here.")
def test_the_tencent_auctions_give_the_figures_in_the_manual(tmp_path):
    results = packed_queue(tmp_path, TENCENT.read_bytes())
    (revenue, clicks), *_ = results.frontier["revenue", "clicks"].rows()
    assert (round(revenue, 3), round(clicks, 4)) == (368.595, 11.9715)
    lifts = results.frontier.select(pl.col("revenue_lift", "clicks_lift").round(4)).rows()
    assert lifts[1:] == [(0.1199, -0.5513), (0.1454, -0.4419)]
    assert results.summary["fidelity"]["score_match"] == 1


@pytest.mark.skipif(not TENCENT.exists(), reason="The Tencent auctions are not here.")
def test_tencents_logged_score_gives_the_weight_of_its_additive_term():
    config = tomllib.loads(blocks("A packed queue")[0])
    config["input"]["reshape"] = config["input"]["reshape"].replace(
        "quality_ecpm / 1000 AS score_bonus", "pctr, quality_ecpm"
    )

    def rule(**keys):
        sections = config | {"auction": config["auction"] | keys, "policies": []}
        return api.fit(TENCENT, config=sections).rule.summary()

    right = rule(score="bid * pctr + w * quality_ecpm", parameters={"w": "infer"})
    assert right["logged_rule"]["parameters"] == {"w": 1}
    assert (right["formula_match"], right["fidelity"]["score_match"]) == (1, 1)
    wrong = rule(score="bid * pctr")
    assert wrong["formula_match"] < 0.1
    assert len(wrong["score_rows"]) == 5
    assert any("POOR FIDELITY" in text for text in wrong["warnings"])


def test_a_warehouse_table(tmp_path, new_table):
    times = [datetime(2026, 1, day, 12, tzinfo=UTC) for day in (14, 14, 15, 15)]
    rows = {
        "request_id": [1, 1, 2, 2],
        "request_time": times,
        "ad_id": [*"abab"],
        "bid_micros": [3_000_000, 2_000_000] * 2,
    }
    table = new_table("postgres", pl.DataFrame(rows), "candidates")
    [config] = blocks("A warehouse table")
    assert studied(
        tmp_path, config.replace("warehouse/ads", f"127.0.0.1:{table.port}/postgres")
    ) == (1, 2)
