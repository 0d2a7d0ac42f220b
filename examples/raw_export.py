"""Write the tutorial's export: a simulated market's log, as a serving system might dump it."""

import sys
from pathlib import Path

import polars as pl

market, export = map(Path, sys.argv[1:])
log = pl.read_parquet(market / "auctions/**/*.parquet")
clicks = pl.read_csv(market / "clicks/*.csv")
clicked = clicks.select("auction_id", "ad_id", clicked=True).unique()
rows = log.join(clicked, ["auction_id", "ad_id"], "left", maintain_order="left").select(
    request_id="auction_id",
    event_time=pl.col("timestamp").dt.strftime("%Y-%m-%d %H:%M:%S"),
    search_term="keyword",
    creative_id="ad_id",
    seller_id="advertiser_id",
    max_cpc_micros=(pl.col("bid") * 1e6).round().cast(pl.Int64),
    pctr="quality",
    slot_index=pl.col("position") - 1,
    paid_micros=(pl.col("price") * 1e6).round().cast(pl.Int64),
    was_clicked=pl.when("clicked").then(pl.lit("yes")).otherwise(pl.lit("no")),
)
export.mkdir(parents=True, exist_ok=True)
for (day,), part in rows.group_by(pl.col("event_time").str.head(10)):
    resent = part.tail(50)
    pl.concat([part, resent]).write_csv(export / f"ads-{day}.csv", separator=";", null_value="\\N")
