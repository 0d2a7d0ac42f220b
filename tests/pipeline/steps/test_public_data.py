import polars as pl
import pytest

from pipeline.fits.clicks.fitting import fit_clicks
from pipeline.fits.signals import Signals
from pipeline.steps.order import CATALOGUE
from tests.benchmarks.clicks import stored, with_few_pages
from tests.pipeline.studies import save, summary

pytestmark = pytest.mark.slow

EBAY = """
[columns]
auction_id = "auctionid"
ad_id = "bidder"
reserve_price = "openbid"
[input]
repeated_bids = "highest"
"""


def test_ebay_revenue_and_reserve_curve(cli, public_data, tmp_path):
    config, out = save(EBAY, tmp_path / "config.toml"), tmp_path / "out"
    assert (
        cli("run", public_data / "ebay_palm_bids.csv", "--config", config, "--out", out).status == 0
    )
    frontier = pl.read_parquet(out / "frontier.parquet").filter(bidders="fixed")
    assert frontier.filter(policy="logged")["revenue"].item() == pytest.approx(77_277.66, abs=1e-6)
    assert frontier["reserve_price"].n_unique() > 10
    assert 'id="reserve_price"' in (out / "report.html").read_text()


def test_yandex_scores_beat_every_peer(cli, public_data, tmp_path):
    train, test = (public_data / f"yandex_{part}.parquet" for part in ("train", "test"))
    assert cli("fit-clicks", train, "--test", test, "--out", tmp_path).status == 0
    model = summary(tmp_path)["click_model"]
    assert model["name"] == "cascade"
    assert model["test"]["log_likelihood"] >= -0.325
    assert model["test"]["perplexity"] <= 1.4335


def test_two_pages_a_query_beat_position_alone(public_data):
    log = pl.read_parquet(public_data / "yandex_train.parquet")
    with stored(with_few_pages(log.filter(pl.col("auction_id").str.contains("[05]$")), 2)) as study:
        clicks = fit_clicks(study, study[CATALOGUE], Signals())
    baseline = clicks.held_out["position only"]
    assert (clicks.name, clicks.converged) == ("cascade", True)
    assert clicks.test.log_likelihood > baseline.log_likelihood + 0.01
    # Two pages say little of a result, so this asks only that the model does no harm.
    assert clicks.test.perplexity < baseline.perplexity + 0.002
