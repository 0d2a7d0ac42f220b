"""Logs for tests, and short ways to study them."""

import json
import tomllib

import polars as pl
from polars.testing import assert_frame_equal

from pipeline.config import Settings
from pipeline.logs.ingest import SHARD_ROWS, ingest
from pipeline.report.export import TABLES
from pipeline.simulation.bidders import with_standing_bids
from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.steps.order import CATALOGUE, FITS, STEPS
from pipeline.steps.study import Study
from pipeline.store.store import Store, read_shard
from pipeline.warnings.notice import OTHER

WORKED = """\
auction_id,ad_id,bid,quality,position,price
1,a,10,0.1,1,4.8
1,b,2.4,0.2,2,1.95
1,c,1.3,0.3,,
"""
NO_PICTURES = "[report]\npictures = false\n"
TWO_SLOTS = "[clicks]\nposition_effects = [1.0, 0.5]\n"
EXACT = dict.fromkeys(("position_match", "price_match", "page_match", "impression_ratio"), 1) | {
    "score_match": None
}
"""The fidelity of a log with positions and prices that a rule reproduces."""
_SHARED_FITS = {}


class Url:
    """`ingested` takes a string for a log's content, and this for its address."""

    def __init__(self, url):
        self.url = url

    def __str__(self):
        return self.url


def simulate(**keys):
    """The log of a small market, and its ads."""
    market = MarketDesign(
        **{"auctions": 3000, "keywords": 6, "days": 3, "bidders": "shaded", **keys}
    )
    ads = with_standing_bids(market, draw_ads(market))
    return pl.concat(run_auctions(market, ads, day) for day in draw_traffic(market, ads)), ads


def save(log, path):
    """Write a frame, text or bytes, and return the path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(log, pl.DataFrame):
        (log.write_csv if path.suffix == ".csv" else log.write_parquet)(path)
    else:
        path.write_bytes(log if isinstance(log, bytes) else log.encode())
    return path


def ingested(folder, log, config="", clicks=None, shard_rows=SHARD_ROWS):
    def place(given, name):
        if isinstance(given, pl.DataFrame | str | bytes):
            given = save(
                given, folder / f"{name}.{'parquet' if isinstance(given, pl.DataFrame) else 'csv'}"
            )
        return None if given is None else [str(given)]

    settings = Settings.model_validate(tomllib.loads(config))
    settings = settings.changed("input", logs=place(log, "log"), clicks=place(clicks, "clicks"))
    study = Study(settings, Store(folder / "store"))
    ingest(settings, study.store, shard_rows=shard_rows, output=folder / "store")
    return study


def stored_rows(study):
    rows = pl.concat(read_shard(path) for day in study.days for path in study.store.shards(day))
    return rows.drop("auction_hash").sort("auction_id", "ad_id")


def run_steps_of(study, steps, share_fits=False):
    """A test that is not about the fits may share them with others of the same log and settings."""
    with study.caching():
        for step in steps:
            if share_fits and step in FITS:
                name = study.path_of(step).name
                _SHARED_FITS[name] = study.keep(step, _SHARED_FITS.get(name) or study.compute(step))
            else:
                study.run(step)
    return study


def run_up_to(last, folder, log, config="", share_fits=False, **keys):
    study = run_steps_of(ingested(folder, log, config, **keys), last.lineage(), share_fits)
    warnings = [text for step in last.lineage() for text in study[step].warnings]
    assert [text for text in warnings if text.code == OTHER] == []
    return study


def catalogued(folder, log, config="", **keys):
    return run_up_to(CATALOGUE, folder, log, config, **keys)[CATALOGUE]


def studied(folder, log, config="", share_fits=False, **keys):
    results = run_steps_of(ingested(folder, log, config, **keys), STEPS, share_fits).results()
    assert [each.text for each in results.coded_warnings if each.code == OTHER] == []
    return results


def assert_same_numbers(one, other):
    for table in TABLES.values():
        assert_frame_equal(table(one), table(other), rel_tol=1e-9, abs_tol=1e-9)
    assert one.recommendation.text == other.recommendation.text


def summary(out):
    return json.loads((out / "summary.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
