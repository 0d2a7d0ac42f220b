"""What a release stored, every later release opens."""

import json
from pathlib import Path
from zipfile import ZipFile

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.errors import InputError
from pipeline.nightly.exports import Exports
from pipeline.nightly.what_if import what_if
from pipeline.steps.study import Study
from pipeline.store.store import Store

FIXTURE = Path(__file__).parents[2] / "fixtures" / "format-1.zip"
"""Of a simulated market."""


@pytest.fixture
def out(tmp_path):
    with ZipFile(FIXTURE) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_version_1_opens_whole(out):
    found, exports = Study.finished(Store(out / "store")).results(), Exports(out / "reports")
    [night] = exports.history()
    assert (night.auctions, found.log.auctions, len(found.log.days)) == (300, 300, 2)
    for name, table in (("frontier", found.frontier.table), ("ads", found.ads())):
        stored = pl.read_parquet(out / "reports" / night.date / f"{name}.parquet")
        assert_frame_equal(table.select(stored.columns), stored)


def test_its_days_and_fits_can_still_be_replayed(out):
    store = Store(out / "store")
    stored = Study.finished(store).results().frontier.table.filter(bidders="fixed")
    again = what_if(store, None, [{"exponent": 0.5}], {"bidders": "fixed"}, out).frontier.table
    assert again["revenue"].to_list() == pytest.approx(stored["revenue"].to_list(), rel=1e-9)


def test_it_holds_no_pickle_and_every_document_has_a_version(out):
    for path in out.glob("store/results/*.zip"):
        with ZipFile(path) as archive:
            archive.extractall(path.with_suffix(""))
    files = [path for path in out.rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".parquet", ".npy", ".zip"}
    assert all(b"'|O'" not in path.read_bytes()[:128] for path in files if path.suffix == ".npy")
    assert {
        json.loads(path.read_bytes())["format_version"] for path in files if path.suffix == ".json"
    } == {1}


@pytest.mark.parametrize(
    "pattern", ["store/finished.json", "store/days/*/manifest.json", "reports/history.json"]
)
def test_a_newer_version_is_refused(out, pattern):
    path = next(out.glob(pattern))
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"format_version": 2}))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        Study.finished(Store(out / "store")).results(), Exports(out / "reports").history()
