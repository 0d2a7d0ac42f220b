"""Stored rows and clicks outlive their files."""

import shutil
from pathlib import Path
from zipfile import ZipFile

import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.logs.ingest import ingest
from pipeline.logs.provenance.merging import first_rejects
from tests.pipeline.feeds import Feed, auctions, clicks
from tests.pipeline.studies import contents

ONE, TWO = "2026-03-01", "2026-03-02"
FIXTURES = Path(__file__).parents[2] / "fixtures"


def first_day(folder):
    feed = Feed(folder)
    feed.put("logs/1.csv", auctions(range(100), ONE))
    feed.put("clicks/1.csv", clicks(range(30)))
    return feed


@pytest.fixture(params=["with copies", "without"])
def feed(tmp_path, request):
    """A day of 100 auctions and 30 clicks is stored, and its files are archived."""
    feed = first_day(tmp_path)
    if request.param == "without":
        (tmp_path / "clicks/none.csv").unlink()
        ingest(feed.days.settings, feed.store)
    else:
        assert feed.refresh(ONE).outcome == "pass"
    feed.archive("logs/1.csv", "clicks/1.csv")
    return feed


def test_late_rows_and_late_clicks_merge_into_the_day(feed):
    feed.put("logs/late.csv", pl.concat([auctions([200], ONE), auctions([5], ONE, ads="c")]))
    feed.put("clicks/late.csv", clicks([50, 200]))
    assert feed.days.outdated()[0] == [ONE]
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (101, 32)})
    assert len(feed.rows()) == 203


def test_a_corrected_file_replaces_only_its_own_rows(feed):
    feed.put("logs/late.csv", auctions(range(200, 220), ONE))
    feed.refresh(ONE)
    feed.archive("logs/late.csv")
    feed.put("logs/1.csv", auctions(range(90), ONE, bid=2.0))
    feed.put("clicks/1.csv", clicks(range(25)))
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("warn", {ONE: (110, 25)})
    assert (feed.rows()["q0", "a"][1], feed.rows()["q200", "a"][1]) == (2.0, 1.0)


def test_a_name_that_is_used_again_for_the_next_day_is_no_correction(feed):
    feed.put("logs/1.csv", auctions(range(100, 190), TWO))
    feed.put("clicks/1.csv", clicks(range(100, 120)))
    assert feed.refresh(TWO).outcome == "pass"
    feed.refresh(ONE)
    assert feed.sizes() == {ONE: (100, 30), TWO: (90, 20)}


def test_other_auctions_under_the_same_name_and_day_merge_unless_a_row_is_repeated(feed):
    feed.put("logs/1.csv", auctions(range(300, 350), ONE))
    assert "--withdraw" in feed.refresh(ONE).text
    assert feed.sizes() == {ONE: (150, 30)}
    feed.put("logs/1.csv", auctions([29, *range(300, 349)], ONE))
    feed.refresh(ONE)
    assert feed.sizes() == {ONE: (50, 1)}


def test_a_correction_of_the_date_moves_the_auctions_once_it_is_confirmed(feed, cli):
    feed.put("logs/1.csv", auctions(range(100), TWO))
    verdict = feed.refresh(TWO)
    assert (verdict.outcome, feed.sizes()) == ("block", {ONE: (100, 30)})
    feed.follow(cli, verdict.text, "--withdraw")
    feed.refresh()
    assert feed.sizes() == {TWO: (100, 30)}


@pytest.mark.parametrize(
    "spoilt",
    [
        auctions(range(100), ONE, bid=-1.0),
        auctions(range(100), "someday"),
        auctions(range(100), TWO, bid=-1.0),
        auctions(range(1), ONE).clear(),
        b"\0\1\2",
    ],
    ids=["bids", "times", "moved", "empty", "binary"],
)
def test_a_bad_correction_costs_nothing_even_once_it_is_removed(feed, spoilt):
    before = feed.rows()
    feed.put("logs/1.csv", spoilt)
    assert (feed.refresh(ONE, TWO).outcome, feed.rows()) == ("block", before)
    (feed.folder / "logs/1.csv").unlink()
    feed.put("logs/late.csv", auctions([200], ONE))
    assert (feed.refresh(ONE).outcome != "block", feed.sizes()) == (True, {ONE: (101, 30)})


@pytest.mark.parametrize("fault", ["bids", "column"])
def test_a_file_that_blocked_and_was_removed_is_named_and_the_good_ones_stay(feed, fault):
    late = auctions(range(300, 320), ONE)
    feed.put(
        "logs/bad.csv", late.with_columns(bid=-1) if fault == "bids" else late.drop("position")
    )
    one_bad = [auctions(range(400, 600), ONE), auctions([600], ONE, bid=-1.0)]
    feed.put("logs/good.csv", pl.concat(one_bad))
    assert (feed.refresh(ONE).outcome, feed.days.outdated()[0]) == ("block", [])
    feed.archive("logs/bad.csv", "logs/good.csv")
    assert feed.days.outdated()[0] == [ONE]
    verdict = feed.refresh(ONE)
    assert (verdict.outcome, feed.sizes()) == ("warn", {ONE: (300, 30)})
    assert "bad.csv was left out" in verdict.text
    assert "bad.csv was left out" in feed.notes(ONE)
    feed.put_back("logs/bad.csv")
    assert (feed.days.outdated()[0], feed.refresh(ONE).outcome) == ([ONE], "block")


def test_a_correction_that_is_bad_on_one_of_its_days_leaves_that_day_its_earlier_rows(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", pl.concat([auctions(range(60), ONE), auctions(range(60, 99), TWO)]))
    feed.put("clicks/1.csv", clicks([1]))
    feed.refresh()
    spoilt = [auctions(range(60), ONE, bid=2.0), auctions(range(60, 99), TWO, bid=-1.0)]
    feed.put("logs/1.csv", pl.concat(spoilt))
    assert feed.refresh(ONE, TWO).outcome == "block"
    feed.archive("logs/1.csv")
    feed.refresh()
    feed.put("clicks/late.csv", clicks([2, 70]))
    assert (feed.refresh(TWO).outcome, feed.sizes()) == ("warn", {ONE: (60, 2), TWO: (39, 1)})


@pytest.mark.parametrize("config", ["", 'repeated_bids = "highest"'])
def test_an_export_of_the_last_few_days_keeps_those_that_roll_out_of_it(tmp_path, config):
    feed, days = Feed(tmp_path, config), [f"2026-03-0{n}" for n in range(1, 6)]
    for last in range(2, 5):
        shown = range(last - 2, last + 1)
        rows = (auctions(range(10 * n, 10 * n + 10), days[n], bid=9.0 - last) for n in shown)
        feed.put("logs/last3.csv", pl.concat(rows))
        feed.put("clicks/last3.csv", clicks([10 * n for n in shown]))
        assert feed.refresh().outcome == "pass"
    assert feed.sizes() == dict.fromkeys(days, (10, 1))
    assert [feed.rows()[f"q{10 * n}", "a"][1] for n in range(5)] == [7, 6, 5, 5, 5]


def test_an_emptied_click_file_keeps_its_clicks_and_warns(feed):
    feed.put("clicks/1.csv", clicks([]))
    verdict = feed.refresh(ONE)
    assert (verdict.outcome, feed.sizes()) == ("warn", {ONE: (100, 30)})
    assert "is now empty" in verdict.text


@pytest.mark.parametrize("name", ["logs/1.csv", "logs/2.csv"])
def test_ids_that_start_again_each_day_block_and_take_nothing_from_the_day_before(feed, name):
    before = feed.rows()
    feed.put(name, auctions(range(100), TWO, bid=2.0))
    assert (feed.refresh(TWO).outcome, feed.rows()) == ("block", before)


@pytest.mark.parametrize("has_copies", [True, False])
def test_corrections_still_replace_their_files_after_the_project_is_moved(tmp_path, has_copies):
    feed = first_day(tmp_path / "before")
    feed.refresh() if has_copies else ingest(feed.days.settings, feed.store)
    feed.archive("logs/1.csv")
    feed = Feed(feed.folder.rename(tmp_path / "after"))
    feed.put("logs/1.csv", auctions(range(90), ONE, bid=2.0))
    feed.put("clicks/1.csv", clicks(range(25)))
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("warn", {ONE: (90, 25)})


def test_a_namesake_in_another_folder_is_another_file(feed):
    feed.put("logs/eu/1.csv", auctions(range(100, 150), ONE))
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (150, 30)})


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(b"PAR1")])
def test_a_lost_copy_is_made_again_from_the_stored_day(feed, spoil):
    feed.days.outdated()
    for path in feed.store.folder.glob("copies/*-rows.parquet"):
        spoil(path)
    feed.put("logs/late.csv", auctions([200], ONE))
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (101, 30)})


def test_a_lost_copy_that_was_never_stored_blocks_its_day(feed):
    feed.days.outdated()
    before = {*feed.store.folder.glob("copies/*")}
    feed.put("logs/late.csv", auctions([200], ONE))
    feed.days.outdated()
    feed.archive("logs/late.csv")
    for path in {*feed.store.folder.glob("copies/*")} - before:
        path.unlink()
    assert "needs" in feed.refresh(ONE).text
    feed.put_back("logs/late.csv")
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (101, 30)})


def test_clicks_that_were_stored_with_the_auction_logs_own_are_kept_with_a_note(tmp_path):
    feed = first_day(tmp_path)
    rows = auctions(range(100), ONE)
    feed.put("logs/1.csv", rows.with_columns(clicked=pl.col("auction_id") == "q99"))
    ingest(feed.days.settings, feed.store)
    feed.archive("logs/1.csv")
    feed.put("clicks/1.csv", clicks(range(25)))
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (100, 32)})
    assert "cannot withdraw" in feed.notes(ONE)


def test_an_overwritten_partition_is_not_counted_twice_and_can_be_forgotten(feed, cli):
    feed.put("logs/part-9f3.csv", auctions(range(90), ONE, bid=2.0))
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (100, 30)})
    assert (feed.rows()["q0", "a"][1], feed.rows()["q99", "a"][1]) == (2.0, 1.0)
    assert "--forget" in feed.notes(ONE)

    assert "No archived file matches" in feed.archived(cli, "--forget", "part-9f3.csv").err
    assert "logs/1.csv: 200 rows, for 2026-03-01." in feed.archived(cli).out
    assert "Forgotten" in feed.archived(cli, "--forget", "logs/1.*").out
    assert feed.days.outdated()[0] == [ONE]
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("warn", {ONE: (90, 30)})


def test_a_moved_file_is_the_same_file(tmp_path):
    feed = first_day(tmp_path)
    feed.refresh(ONE)
    [before] = feed.store.days()
    shutil.move(tmp_path / "logs/1.csv", tmp_path / "logs/done.csv")
    feed.refresh(ONE)
    [after] = feed.store.days()
    assert (after.digest, after.source.notes) == (before.digest, before.source.notes)
    assert len(list(feed.store.folder.glob("copies/*-rows.parquet"))) == 2


def test_a_file_that_came_and_went_between_two_runs_counts(feed):
    feed.put("logs/2.csv", auctions(range(100, 200), TWO))
    feed.days.outdated()
    feed.archive("logs/2.csv")
    assert (feed.refresh(TWO).outcome, feed.sizes()[TWO]) == ("pass", (100, 0))


@pytest.mark.parametrize("remedy", ["set back", "put back", "accept"])
def test_new_units_after_archiving_block_and_each_remedy_works(feed, cli, remedy):
    feed.put("logs/2.csv", auctions(range(100, 200), TWO, bid=300.0))
    feed.configure('units = "cents"')
    before, verdict = contents(feed.store.folder / "days"), feed.refresh(TWO)
    assert (verdict.outcome, contents(feed.store.folder / "days")) == ("block", before)
    assert "units.bid was unset" in verdict.text
    assert "logs/1.csv cannot" in verdict.text
    signature = feed.days.outdated()[1]
    if remedy == "set back":
        feed.configure()
    elif remedy == "put back":
        feed.put_back("logs/1.csv")
    else:
        assert "Accepted" in feed.archived(cli, "--accept").out
    assert feed.days.outdated()[1] != signature
    assert (feed.refresh(TWO).outcome, feed.sizes()) == ("pass", {ONE: (100, 30), TWO: (100, 0)})
    bids = {"set back": (1, 300), "put back": (0.01, 3), "accept": (1, 3)}
    assert (feed.rows()["q0", "a"][1], feed.rows()["q100", "a"][1]) == bids[remedy]


def test_a_file_archived_while_a_setting_was_mistaken_keeps_its_right_reading(feed):
    feed.put("logs/2.csv", auctions(range(100, 200), TWO))
    feed.refresh(TWO)
    before = feed.rows()
    feed.configure('units = "cents"')
    assert feed.refresh(TWO).outcome == "block"
    feed.archive("logs/2.csv")
    feed.configure()
    assert (feed.refresh(ONE, TWO).outcome, feed.rows()) == ("pass", before)


@pytest.mark.parametrize(("suffix", "outcome", "day"), [("Z", "warn", TWO), ("", "block", ONE)])
def test_a_new_zone_moves_archived_rows_only_if_their_times_named_one(
    tmp_path, suffix, outcome, day
):
    feed = Feed(tmp_path)
    rows = auctions(range(9), ONE, hour=20)
    feed.put("logs/1.csv", rows.with_columns(pl.col("timestamp").str.replace("Z", suffix)))
    feed.refresh()
    feed.archive("logs/1.csv")
    feed.configure('time_zone = "Asia/Tokyo"')
    assert (feed.refresh().outcome, feed.sizes()) == (outcome, {day: (9, 0)})


def test_a_column_asked_for_after_archiving_comes_when_the_file_is_put_back(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions(range(9), ONE).with_columns(device=pl.lit("phone")))
    feed.refresh()
    feed.archive("logs/1.csv")
    feed.configure('keep = ["device"]')
    assert (feed.refresh().outcome, feed.store.days()[0].source.extras) == ("pass", [])
    feed.put_back("logs/1.csv")
    feed.refresh()
    assert feed.store.days()[0].source.extras == ["extra:device", "number:device", "time:device"]


def test_keep_days_frees_the_copies_and_a_dropped_day_is_never_made_from_part(tmp_path):
    feed = first_day(tmp_path)
    feed.put("logs/2.csv", auctions(range(100, 200), TWO))
    feed.configure(nightly="window_days = 1\nkeep_days = 1")
    feed.refresh(ONE, TWO)
    feed.days.drop_old()
    feed.refresh(TWO)
    assert (feed.sizes(), feed.days.outdated()[0]) == ({TWO: (100, 0)}, [])
    assert len(list(feed.store.folder.glob("copies/*-rows.parquet"))) == 1

    feed.archive("clicks/1.csv")
    assert ((verdict := feed.refresh(ONE)).outcome, [*feed.sizes()]) == ("block", [TWO])
    assert "keep_days" in verdict.text
    feed.put_back("clicks/1.csv")
    assert (feed.refresh(ONE).outcome, feed.sizes()[ONE]) == ("pass", (100, 30))


def test_a_path_that_never_had_a_file_is_still_an_error(tmp_path):
    feed = first_day(tmp_path)
    shutil.rmtree(tmp_path / "clicks")
    with pytest.raises(InputError, match="clicks matches no log file"):
        feed.refresh(ONE)


@pytest.fixture
def joint(tmp_path):
    """A day was stored from two files with no copies and no index, and both are archived."""
    feed = Feed(tmp_path, "max_rejected_share = 0.1")
    feed.put("logs/a.csv", auctions(range(50), ONE))
    bad = auctions([999], ONE).with_columns(bid=pl.Series([1.0, -1.0]))
    feed.put("logs/b.csv", pl.concat([auctions(range(50, 100), ONE), bad]))
    ingest(feed.days.settings, feed.store)
    feed.archive("logs/a.csv", "logs/b.csv")
    return feed


@pytest.mark.parametrize(("remedy", "size"), [("put back", 90), ("accept", 100)])
def test_a_correction_to_rows_of_unknown_origin_withdraws_none_until_all_files_are_back(
    joint, cli, remedy, size
):
    joint.put("logs/a.csv", auctions(range(40), ONE, bid=2.0))
    assert "first put those back" in joint.refresh(ONE).text
    assert joint.sizes() == {ONE: (100, 0)}
    joint.put_back("logs/b.csv") if remedy == "put back" else joint.archived(cli, "--accept")
    assert "put those back" not in joint.refresh(ONE).text
    assert (joint.sizes(), joint.rows()["q0", "a"][1]) == ({ONE: (size, 0)}, 2.0)


def test_recovered_rejects_stay_rejected_with_their_reasons(joint):
    joint.put("logs/late.csv", auctions([999], ONE, ads="c"))
    assert (joint.refresh(ONE).outcome, joint.sizes()) == ("pass", {ONE: (100, 0)})
    rejects = first_rejects(joint.store, joint.store.days())
    assert rejects["auction_id"].to_list() == ["q999"] * 3
    assert rejects["reason"].str.contains("negative").sum() == 1


def unzipped(folder, fixture):
    with ZipFile(FIXTURES / fixture) as archive:
        archive.extractall(folder / "out")
    return Feed(folder)


def test_the_released_store_takes_late_rows_and_clicks_with_all_its_files_gone(tmp_path):
    feed = unzipped(tmp_path, "format-1.zip")
    stored = contents(feed.store.folder / "days")
    first, second = feed.store.days()
    assert (feed.days.outdated()[0], feed.refresh(second.day).outcome) == ([], "pass")
    assert contents(feed.store.folder / "days") == stored

    before = pl.read_parquet(feed.store.shards(first))
    columns = ["timestamp", "keyword", "ad_id", "advertiser_id", "bid", "quality", "position"]
    columns += [name for name in ("price", "reserve_price", "weight") if before[name].count()]
    late = before.filter(auction_id=before["auction_id"][0])
    unclicked = before.filter(~pl.col("clicked"), position=1).select("auction_id", "ad_id")[-1]
    feed.put("logs/late.parquet", late.select(*columns, auction_id=pl.lit("late")))
    feed.put("clicks/late.csv", unclicked)
    assert feed.refresh(first.day).outcome == "pass"
    assert feed.sizes()[first.day] == (151, 53)
    after = pl.read_parquet(feed.store.shards(feed.store.days()[0]))
    after = after.filter(pl.col("auction_id") != "late")
    assert after.drop("clicked").equals(before.drop("clicked"))


@pytest.mark.parametrize("fixture", ["format-1-two-files.zip", "format-1-copies.zip"])
def test_a_stored_day_of_two_files_takes_a_correction_to_one(tmp_path, fixture):
    """Simulated: a.csv had auctions 0 to 49, b.csv 50 to 99, and clicks/1.csv the first 30."""
    feed = unzipped(tmp_path, fixture)
    feed.put("logs/b.csv", auctions(range(50, 90), ONE, bid=2.0))
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("warn", {ONE: (90, 30)})
    assert (feed.rows()["q49", "a"][1], feed.rows()["q50", "a"][1]) == (1.0, 2.0)
    assert not (feed.store.folder / "index").exists()
