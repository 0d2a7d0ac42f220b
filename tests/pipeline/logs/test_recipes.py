"""The recipes in docs/input.md work as they are printed."""

import re
from datetime import UTC, datetime
from pathlib import Path

import polars as pl
import pytest

from pipeline import api
from tests.pipeline.studies import save

PAGE = (Path(__file__).parents[3] / "docs" / "input.md").read_text("utf-8")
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
    ],
)
def test_a_file(tmp_path, title, name, expected):
    log, config = blocks(title)
    save(log, tmp_path / name)
    assert studied(tmp_path, config) == pytest.approx(expected)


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
