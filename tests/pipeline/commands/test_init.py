"""`init` drafts a config under which a foreign log reads as the clean one."""

import json
import tomllib

import numpy as np
import polars as pl
import pytest

from tests.pipeline.forms import CLEAN, NESTED, json_lines
from tests.pipeline.studies import ingested, save, simulate, stored_rows

THEIRS = {
    "auction_id": "Request ID",
    "timestamp": "event_time",
    "keyword": "searchQuery",
    "ad_id": "listing_id",
    "advertiser_id": "seller_id",
    "bid": "max_cpc_micros",
    "quality": "pCTR",
    "position": "slot",
    "price": "cpc_cents",
    "clicked": "is_click",
}


@pytest.fixture(scope="module")
def log():
    log = simulate(auctions=300)[0].select(list(THEIRS))
    return pl.read_csv(log.write_csv(float_precision=2).encode(), schema=log.schema).with_columns(
        log["quality"]
    )


def drafted(cli, log, path):
    done = cli("init", save(log, path), "--out", path.parent / "config.toml")
    assert done.status == 0
    assert done.out == (path.parent / "config.toml").read_text("utf-8")
    return done.out


def test_names_units_and_positions_are_guessed(cli, tmp_path, log):
    theirs = log.with_columns(
        (pl.col("bid") * 1e6).round().cast(pl.Int64),
        (pl.col("price") * 100).round().cast(pl.Int64),
        pl.col("position").replace(0, None) - 1,
    ).rename(THEIRS)
    config = drafted(cli, f"Our auctions\n\n{theirs.write_csv(separator=';')}", tmp_path / "a.csv")
    assert tomllib.loads(config)["columns"] == THEIRS
    read = stored_rows(ingested(tmp_path, tmp_path / "a.csv", config))
    assert read.equals(stored_rows(ingested(tmp_path / "clean", log)))


def test_columns_with_no_telling_names_are_guessed_from_their_values(cli, tmp_path, log):
    names = {ours: f"c{n}" for n, ours in enumerate(sorted(THEIRS)) if ours != "advertiser_id"}
    config = drafted(cli, log.select(list(names)).rename(names), tmp_path / "a.csv")
    assert tomllib.loads(config)["columns"] == names
    assert config.count("by its values alone") == len(names)


def test_a_nested_log_is_drafted(cli, tmp_path):
    nested = NESTED.with_columns(tags=pl.concat_list(pl.struct(name=pl.lit("x"))))
    config = drafted(cli, json_lines(nested), tmp_path / "a.jsonl")
    read = stored_rows(ingested(tmp_path, tmp_path / "a.jsonl", config))
    assert read.equals(stored_rows(ingested(tmp_path / "clean", CLEAN)))


def test_what_cannot_be_guessed_is_left_to_the_user(cli, tmp_path):
    log = 'auction_id,bid,date,keyword\n1,2,01/02/2026,"x\nslots = 9"\n'
    config = drafted(cli, log, tmp_path / "a.csv")
    assert '# ad_id = "..."  # NEEDED' in config
    assert "date_order" in config
    assert tomllib.loads(config)["input"].keys() == {"logs"}
    assert "slots" not in tomllib.loads(config)["columns"]


def test_paths_are_relative_to_the_config_which_is_never_replaced(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(CLEAN, tmp_path / "log.csv")
    first = cli("init", "log.csv", "--out", "study/config.toml")
    assert tomllib.loads(first.out)["input"]["logs"] == ["../log.csv"]
    assert cli("init", "log.csv", "--out", "study/config.toml").status == 2


def test_later_columns_are_guessed_by_their_names(cli, tmp_path, log):
    theirs = {
        "placement": ("page_type", "app"),
        "campaign_id": ("campaign_id", "c"),
        "bid_unit": ("bid_type", "CPC"),
        "score_bonus": ("rank_bonus", -0.1),
        "conversion_rate": ("pCVR", 0.02),
        "converted": ("is_conversion", False),
        "conversion_value": ("order_value", 30.5),
    }
    wide = log.drop("advertiser_id").with_columns(pl.lit(c).alias(n) for n, c in theirs.values())
    config = drafted(cli, wide, tmp_path / "a.csv")
    assert "advertiser_id" not in tomllib.loads(config)["columns"]
    read = stored_rows(ingested(tmp_path, tmp_path / "a.csv", config)).select(list(theirs))
    assert read.unique().rows() == [("app", "c", "click", -0.1, 0.02, 0, 30.5)]


def test_columns_whose_cells_belie_their_names_are_not_guessed(cli, tmp_path, log):
    wide = log.with_columns(placement="ad_id", bid_type=pl.lit("auto"), event=pl.lit("click"))
    config = drafted(cli, wide, tmp_path / "a.csv")
    assert 'placement = ""  # CHECK: ignored, as its cells are not the same within' in config
    assert tomllib.loads(config)["columns"].keys() == {*THEIRS, "placement"}


def test_a_campaign_is_the_ad_where_nothing_finer_is_logged(cli, tmp_path, log):
    theirs = log.drop("advertiser_id").rename({"ad_id": "campaign_id"})
    columns = tomllib.loads(drafted(cli, theirs, tmp_path / "a.csv"))["columns"]
    assert columns["ad_id"] == columns["campaign_id"] == "campaign_id"


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("cpm", "thousand"),
        ("bidCpm", "thousand"),
        ("eCPM", "thousand"),
        ("cpm_bid_usd", "thousand"),
        ("cpa_bid", "conversion"),
        ("max_cpc", None),
        ("vcpm", None),
    ],
)
def test_the_bid_unit_is_proposed_from_the_name_of_the_bid(cli, tmp_path, log, name, unit):
    config = drafted(cli, log.rename({"bid": name}), tmp_path / "a.csv")
    assert tomllib.loads(config)["columns"]["bid"] == name
    assert tomllib.loads(config)["input"].get("bid_unit") == unit
    assert (f'bid_unit = "{unit}"  # CHECK' in config) == bool(unit)


def test_conversions_are_looked_for_in_the_click_log(cli, tmp_path, log):
    clicks = log.filter("clicked").select(
        "auction_id", "ad_id", conversions=1, order_value_cents=250
    )
    paths = save(log, tmp_path / "a.csv"), save(clicks, tmp_path / "clicks.csv")
    config = cli("init", paths[0], "--clicks", paths[1], "--out", tmp_path / "config.toml").out
    read = stored_rows(ingested(tmp_path, paths[0], config, clicks=paths[1])).filter("clicked")
    assert read["converted", "conversion_value"].unique().rows() == [(1, 2.5)]


def test_a_rating_is_no_bid_and_a_products_price_is_no_price(cli, tmp_path, log):
    hotels = log.select(
        srch_id="auction_id",
        prop_id="ad_id",
        position="position",
        click_bool="clicked",
        prop_starrating=5 - pl.col("position"),
        price_usd=pl.col("bid") * 100,
        distance=pl.int_range(pl.len()) * 37 % 101 / 7,
    )
    columns = tomllib.loads(drafted(cli, hotels, tmp_path / "a.csv"))["columns"]
    assert columns == {
        "auction_id": "srch_id",
        "ad_id": "prop_id",
        "position": "position",
        "clicked": "click_bool",
    }
    priced = log.with_columns(price=pl.col("bid") * 100)
    assert tomllib.loads(drafted(cli, priced, tmp_path / "b/a.csv"))["columns"]["price"] == ""


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def open_rtb(request):
    bids = [
        {
            "seat": seat,
            "bid": [
                {"id": f"{seat}{imp}", "impid": imp, "price": 1.5, "crid": f"{seat}-{imp}"}
                for imp in "12"
            ],
        }
        for seat in ("s", "t")
    ]
    return {
        "id": request,
        "at": 1,
        "cur": "USD",
        "imp": [{"id": "1", "bidfloor": 1}],
        "seatbid": bids,
    }


def prebid(page):
    bids = [
        {"adUnitCode": unit, "bidder": bidder, "cpm": 2.5, "currency": "USD"}
        for unit in ("top", "side")
        for bidder in "xy"
    ]
    return {
        "auctionId": page,
        "adUnits": [{"code": "top", "bids": [{"bidder": "x"}]}],
        "bidsReceived": bids,
    }


FORMATS = {
    "OpenRTB": (
        lines(*map(open_rtb, "pq")),
        {
            "auction_id": ["id", "seatbid.bid.impid"],
            "ad_id": "seatbid.bid.crid",
            "bid": "seatbid.bid.price",
            "advertiser_id": "seatbid.seat",
            "currency": "cur",
        },
        {"bid_unit": "thousand", "pricing": "first_price"},
    ),
    "Prebid": (
        lines(*map(prebid, "pq")),
        {
            "auction_id": ["auctionId", "bidsReceived.adUnitCode"],
            "ad_id": "bidsReceived.bidder",
            "bid": "bidsReceived.cpm",
            "currency": "bidsReceived.currency",
        },
        {"bid_unit": "thousand"},
    ),
    "Ad Manager": (
        "KeyPart,TimeUsec2,BidBuyer,BidPrice,BidRejectionReason\n"
        + "".join(
            f"k,1767605400000000,{rest}\n"
            for rest in ("a,9,Publisher blocked", "b,2,Winner", "c,1,Outbid")
        ),
        {"auction_id": "KeyPart", "timestamp": "TimeUsec2", "ad_id": "BidBuyer", "bid": "BidPrice"},
        {
            "bid_unit": "thousand",
            "where": "COALESCE(BidRejectionReason, '') NOT IN ('Publisher blocked')",
        },
    ),
    "iPinYou": (
        "BidID\tTimestamp\tAdSlotID\tAdSlotFloorPrice\tCreativeID\tBiddingPrice\tPayingPrice\tAdvertiserID\n"
        "b1\t20130606000104008\tmm_1\t5\tc1\t300\t51\t1458\n",
        {
            "auction_id": "BidID",
            "timestamp": "Timestamp",
            "ad_id": "CreativeID",
            "advertiser_id": "AdvertiserID",
            "bid": "BiddingPrice",
            "price": "PayingPrice",
            "reserve_price": "AdSlotFloorPrice",
        },
        {"bid_unit": "thousand"},
    ),
    "retail media": (
        "AUCTION_ID,PRODUCT_ID,VENDOR_ID,RANKING,IS_WINNER,FINAL_BID\n1,p,v,1,true,3\n1,q,v,2,false,2\n",
        {
            "auction_id": "AUCTION_ID",
            "ad_id": "PRODUCT_ID",
            "advertiser_id": "VENDOR_ID",
            "bid": "FINAL_BID",
            "position": "RANKING",
            "shown": "IS_WINNER",
        },
        {},
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_the_usual_formats_are_known(cli, tmp_path, name):
    content, columns, keys = FORMATS[name]
    config = drafted(cli, content, tmp_path / "log.txt")
    document = tomllib.loads(config)
    assert document["columns"] == columns
    assert document["input"] | document["auction"] == {"logs": [str(tmp_path / "log.txt")], **keys}
    assert ingested(tmp_path, tmp_path / "log.txt", config).days


def test_a_key_of_two_columns_is_found_by_the_clashes_that_it_mends(cli, tmp_path, log):
    number = pl.col("auction_id").rank("dense")
    paged = log.drop("keyword", "timestamp").with_columns(
        auction_id=number // 2, strip=number % 2, tint=pl.int_range(pl.len()) % 2
    )
    config = drafted(cli, paged, tmp_path / "a.csv")
    assert tomllib.loads(config)["columns"]["auction_id"] == ["auction_id", "strip"]
    assert "repeated_bids" not in config
    slots = log.with_columns(slot_name=pl.format("s{}", pl.col("position") % 2))
    assert (
        tomllib.loads(drafted(cli, slots, tmp_path / "b/a.csv"))["columns"]["auction_id"]
        == "auction_id"
    )


def test_a_log_with_no_header_is_drafted_by_number(cli, tmp_path, log):
    config = drafted(cli, log.write_csv(include_header=False), tmp_path / "a.csv")
    assert "no header" in config
    assert tomllib.loads(config)["columns"].items() >= {"auction_id": "1", "bid": "6"}.items()


def test_a_dump_with_a_file_of_clicks_and_test_traffic_is_drafted(cli, tmp_path):
    log = simulate(auctions=600)[0]
    number = pl.col("auction_id").str.slice(1).cast(pl.Int64)
    rows = log.select(
        "timestamp",
        "bid",
        "position",
        "clicked",
        session_id=number // 3,
        page_no=number % 3,
        sku="ad_id",
        vendor="advertiser_id",
        traffic_type=pl.when(number < 60).then(pl.lit("loadtest")).otherwise(pl.lit("live")),
    )
    save(rows.drop("clicked"), tmp_path / "dump" / "ranking.csv")
    clicks = rows.filter("clicked").select("session_id", "page_no", "sku")
    path = save(clicks, tmp_path / "dump" / "clicks.csv")
    config = tomllib.loads(cli("init", path.parent, "--out", tmp_path / "config.toml").out)
    assert config["columns"]["auction_id"] == ["session_id", "page_no"]
    assert config["columns"]["advertiser_id"] == "vendor"
    assert config["input"]["clicks"] == [str(path)]
    assert config["input"]["where"] == "COALESCE(traffic_type, '') NOT IN ('loadtest')"


def draft_of(cli, tmp_path, log, name="log.csv"):
    return tomllib.loads(drafted(cli, log, tmp_path / name))


def test_an_amount_is_never_made_part_of_an_id(cli, tmp_path):
    """Each bidder revises its bid, and the column of bids has no telling name."""
    rng = np.random.default_rng(0)
    log = pl.DataFrame({"auction": np.arange(900) // 30, "bidder": rng.integers(0, 4, 900)})
    log = log.with_columns(px=rng.integers(400, 460, 900))
    assert draft_of(cli, tmp_path, log)["columns"]["auction_id"] == "auction"


@pytest.mark.parametrize("winners", [1, 3])
@pytest.mark.parametrize("is_outbid", [True, False])
def test_a_status_that_only_marks_the_losers_gets_no_filter(cli, tmp_path, is_outbid, winners):
    size, rng = 2 * winners + 1, np.random.default_rng(0)
    log = pl.DataFrame({"auction_id": np.arange(60 * size) // size, "bid": rng.random(60 * size)})
    log = log.with_columns(ad_id=pl.int_range(pl.len()) % size)
    is_refused = pl.col("bid" if is_outbid else "ad_id").rank().over("auction_id") <= winners
    log = log.with_columns(
        outcome=pl.when(is_refused).then(pl.lit("reject")).otherwise(pl.lit("ok"))
    )
    assert ("where" in draft_of(cli, tmp_path, log)["input"]) != is_outbid


def test_a_packed_queue_gets_a_reshape_that_unpacks_it(cli, tmp_path):
    log = "".join(f"{7000 + 13 * n}\t{n // 9 % 2}\ta,3;b,2;c,1\n" for n in range(90))
    text = drafted(cli, log, tmp_path / "log.txt")
    assert tomllib.loads(text)["columns"] == {"auction_id": "1"}
    config = text.replace("# reshape", "reshape").replace('# ad_id = "..."', 'ad_id = "field_1"')
    config = config.replace('# bid = "..."', 'bid = "field_2"')
    assert stored_rows(ingested(tmp_path, tmp_path / "log.txt", config))["bid"].sum() == 90 * 6


def test_a_column_is_not_taken_by_its_name_where_its_cells_rule_that_out(cli, tmp_path):
    events = (
        {
            "auctionId": page,
            "pos": 1 + page % 3,
            "at": 1 if page % 4 == 0 else None,
            "bids": [
                {"bidder": name, "adId": f"{page}{name}", "cpm": 2, "pctr": 12.5, "ctr": 0.0125}
                for name in "xyz"
            ],
        }
        for page in range(40)
    )
    config = draft_of(cli, tmp_path, lines(*events), "log.jsonl")
    columns = {name: theirs.removeprefix("bids.") for name, theirs in config["columns"].items()}
    assert columns == {"auction_id": "auctionId", "ad_id": "bidder", "bid": "cpm", "quality": "ctr"}
    assert "pricing" not in config["auction"]


def test_the_columns_that_must_be_named_are_proposed_and_a_joined_time_is_kept(cli, tmp_path):
    log = """auction_id,ad_id,bid,time,num_slots,sampling_rate,total_ecpm,is_capped
1,a,2,2026-01-05-09:30:00,1,0.1,20,0
1,b,1,2026-01-05-09:30:00,1,0.1,10,1
2,a,2,2026-01-05-09:31:00,2,1,20,0
"""
    columns = draft_of(cli, tmp_path, log)["columns"]
    names = ("timestamp", "slots", "sample_rate", "score", "capped")
    assert [columns[name] for name in names] == log.splitlines()[0].split(",")[3:]
