"""Write a simulated market as a marketplace would log it, with the truth beside the logs."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import polars as pl
from pydantic_core import to_json

from pipeline.schema import SIMULATED
from pipeline.simulation.bidders import with_standing_bids
from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.strategies import campaigns_table
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.store import atomic
from pipeline.store.documents import FORMAT_VERSION

_CONFIG = """\
# A simulated market. truth/ holds what the study has to find out.
[input]
logs = ["auctions"]
clicks = ["clicks"]
simulated = true
truth = "truth"  # Only the report reads it, to set the estimates beside it.
"""
_UNIT = 'bid_unit = "{}"  # The unit of the reserve prices. Each row names that of its own bid.\n'
_CAMPAIGNS = "campaigns.csv"
_STUDY = f'\n[study]\ncampaigns = "{_CAMPAIGNS}"\n'


def write_market(market: MarketDesign, folder: Path) -> Path:
    """Write `auctions/`, `clicks/`, `truth/` and `config.toml`, and return the config's path.

    A market with strategies has `campaigns.csv` too.
    """
    if not (folder / "truth" / "market.json").exists():
        atomic.refuse_to_replace(folder, ["auctions", "clicks", "truth", "config.toml"])
    table_is_ours = _had_strategies(folder)
    if market.strategies and not table_is_ours:
        atomic.refuse_to_replace(folder, [_CAMPAIGNS])
    ads = with_standing_bids(market, draw_ads(market))
    is_logged = np.zeros(len(ads), np.bool_)
    with atomic.staged(folder, [_CAMPAIGNS] if table_is_ours else []) as staging:
        for name in ("auctions", "clicks", "truth"):
            (staging / name).mkdir()
        for traffic in draw_traffic(market, ads):
            rows = run_auctions(market, ads, traffic)
            is_logged[traffic.ad] = True
            name = f"{traffic.day}-{traffic.first_auction:09}"
            outcomes = ["converted"] if market.has_conversions else []
            rows.drop("clicked", *outcomes).write_parquet(
                staging / "auctions" / f"{name}.parquet", metadata={SIMULATED: "true"}
            )
            delay = pl.duration(seconds=3 * pl.col("position"))
            clicks = rows.filter("clicked").select(
                "auction_id", "ad_id", pl.col("timestamp") + delay, *outcomes
            )
            clicks.write_csv(staging / "clicks" / f"{name}.csv")
        # Not .parquet or .csv, so that a run on the whole folder does not take it for a log.
        ads.drop("keyword_number").write_json(staging / "truth" / "ads.json")
        truth = {"format_version": FORMAT_VERSION, **asdict(market)}
        truth["placements"] = [asdict(placement) for placement in market.placements()]
        if market.strategies:
            campaigns_table(ads.filter(is_logged)).write_csv(staging / _CAMPAIGNS)
        else:
            del truth["strategies"]
        (staging / "truth" / "market.json").write_bytes(to_json(truth, indent=2))
        unit = _UNIT.format(market.reserve_unit) if market.has_units else ""
        study = _STUDY if market.strategies else ""
        (staging / "config.toml").write_text(_CONFIG + unit + study, "utf-8")
    return folder / "config.toml"


def _had_strategies(folder: Path) -> bool:
    """Whether the folder holds an earlier simulated market that wrote a table of campaigns."""
    try:
        return "strategies" in json.loads((folder / "truth" / "market.json").read_bytes())
    except (OSError, ValueError):
        return False
