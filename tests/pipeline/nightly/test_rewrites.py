"""A file that is rewritten under one name loses no row on a guess, and no fall goes untold."""

import json
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.logs.ingest import ingest
from pipeline.nightly import changes
from pipeline.steps.order import CATALOGUE
from pipeline.steps.study import Study
from tests.pipeline.feeds import Feed
from tests.pipeline.nightly.test_archiving import unzipped

START = datetime(2026, 3, 1, tzinfo=UTC)
DAYS = [f"2026-03-0{number}" for number in range(1, 6)]
FOUR_DAYS = range(96)


def hours(first, end):
    """There is an auction in each hour, and it is known by that hour's number."""
    return list(range(first, end))


def days(*numbers):
    return [hour for day in numbers for hour in hours(24 * day, 24 * day + 24)]


def log(times, ads="ab", ids=None):
    rows = [
        (f"q{name:g}", START + timedelta(hours=hour), ad, 1.0)
        for hour, name in zip(times, ids or times, strict=True)
        for ad in ads
    ]
    return pl.DataFrame(rows, ["auction_id", "timestamp", "ad_id", "bid"], orient="row")


class Export:
    """One file of auctions or of clicks, which is written again and again."""

    def __init__(self, folder, kind="auctions", nightly="", every=FOUR_DAYS):
        self.feed, self.kind = Feed(folder, nightly=f"min_volume = 0\n{nightly}"), kind
        if kind != "auctions":
            self.feed.put("logs/all.csv", log(sorted(every)))

    def put(self, times):
        if self.kind == "auctions":
            return self.feed.put("logs/export.csv", log(times))
        untimed = ["timestamp"] * (self.kind == "untimed clicks")
        return self.feed.put("clicks/export.csv", log(times, "a").drop("bid", *untimed))

    def night(self, times=None):
        if times is not None:
            self.put(times)
        return self.feed.refresh()

    def stored(self):
        rows = self.feed.rows().items()
        return {float(id_[1:]) for (id_, _), row in rows if self.kind == "auctions" or row[2]}

    def report(self):
        warnings = Study(self.feed.days.settings, self.feed.store).run(CATALOGUE).warnings
        return {text.code: text for text in warnings}


KINDS = ["auctions", "clicks", "untimed clicks"]
STRAY = -50_000
# The versions, and whether the last leaves room to think that rows were meant to go.
HARMLESS = {
    "rolls": ([days(0, 1, 2), days(1, 2, 3)], False),
    "shrinks": ([days(0, 1, 2), days(1, 2), days(2)], True),
    "shrinks to a late row": ([days(0, 1, 2), [12.5]], True),
    "one day gives way to a late row": ([days(0), [12.5]], True),
    "overlaps by hours": ([hours(0, 30), hours(20, 54), hours(44, 72)], False),
    "overlaps within a day": ([hours(0, 10), hours(8, 18)], False),
    "an earlier night again": ([days(1, 2, 3), days(0, 1, 2)], True),
    "an earlier hour again": ([hours(12, 24), hours(0, 12)], True),
    "a late row": ([days(0, 1, 2), [12.5, *days(1, 2, 3)]], False),
    "a stray row in each": ([[STRAY, *days(0, 1)], [STRAY, *days(1, 2)]], False),
    "a stray row to come": ([[*days(0, 1), 50_000], [*days(1, 2), 50_000]], False),
    "cut short": ([days(0, 1), hours(0, 30)], True),
    "a middle day goes": ([days(0, 1, 2), days(0, 2, 3)], True),
}


@pytest.mark.parametrize(
    "kind", [KINDS[0], *(pytest.param(k, marks=pytest.mark.slow) for k in KINDS[1:])]
)
@pytest.mark.parametrize("name", HARMLESS)
def test_no_row_is_lost_and_only_real_doubts_warn(tmp_path, name, kind):
    versions, is_doubtful = HARMLESS[name]
    every = {hour for version in versions for hour in version}
    export = Export(tmp_path, kind, every=every)
    for version in versions:
        verdict = export.night(version)
    assert export.stored() == {hour for hour in every if abs(hour) < 100}
    assert (verdict.outcome, "--withdraw" in verdict.text) == (
        ("warn", True) if is_doubtful else ("pass", False)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (days(0), hours(0, 16)),
        (days(0), hours(8, 24)),
        (days(0, 1), [*hours(0, 30), *hours(38, 48)]),
    ],
    ids=["its end goes", "its start goes", "the middle of a day goes"],
)
def test_a_correction_withdraws_rows_says_so_and_can_be_undone(cli, tmp_path, kind, first, second):
    export = Export(tmp_path, kind, every=first)
    export.night(first)
    verdict = export.night(second)
    assert (verdict.outcome, export.stored()) == ("warn", {*second})
    for text in (verdict.text, export.report()["rows-withdrawn"]):
        assert f"from 24 {kind.split()[-1]} to 16. The cause was a change to " in text
        assert "/export.csv. " in text
    assert export.night().outcome == "pass"
    assert "Set aside until" in export.feed.archived(cli).out

    assert "Restored" in export.feed.archived(cli, "--restore", "export.csv").out
    assert export.feed.days.outdated()[0]
    assert (export.night().outcome, export.stored()) == ("pass", {*first})
    assert "rows-withdrawn" not in export.report()
    export.night(second)
    assert export.stored() == {*first}


@pytest.mark.parametrize("remedy", ["--withdraw", "--accept", "replace"])
def test_each_remedy_for_a_doubt_works_and_touches_no_other_day(cli, tmp_path, remedy):
    export = Export(tmp_path)
    export.night(days(0, 1, 2))
    export.night(days(1, 2, 3))
    verdict = export.night(hours(24, 90))
    assert f"this many auctions: 6 on {DAYS[3]}." in verdict.text
    assert export.report()["rows-in-doubt"] == verdict.text
    if remedy == "replace":
        export.feed.configure(nightly='rewrites = "replace"')
    else:
        export.feed.follow(cli, verdict.text, remedy)
    assert "--withdraw" not in export.night().text
    left = {"--withdraw": hours(0, 90), "--accept": hours(0, 96), "replace": hours(24, 90)}
    assert export.stored() == {*left[remedy]}


def test_replace_leaves_namesakes_alone_and_can_be_taken_back(tmp_path):
    export = Export(tmp_path, nightly='rewrites = "replace"')
    export.feed.put("logs/old/export.csv", log(days(0)))
    export.night(days(1))
    export.feed.archive("logs/old/export.csv")
    assert f"{DAYS[1]} from 24 auctions to 0" in export.night(days(2)).text
    assert export.stored() == {*days(0, 2)}
    export.feed.configure()
    export.night()
    assert export.stored() == {*days(0, 1, 2)}


def test_a_complete_version_brings_back_what_a_half_written_one_withdrew(tmp_path):
    export = Export(tmp_path)
    export.night(days(0))
    export.night(hours(20, 22))
    assert export.stored() == {20, 21}
    assert (export.night(hours(20, 48)).outcome, export.stored()) == ("pass", {*days(0, 1)})


def test_an_earlier_version_that_is_put_back_counts_once(tmp_path):
    export = Export(tmp_path)
    export.night(days(0, 1))
    export.feed.archive("logs/export.csv")
    export.feed.put("logs/export.csv", log(days(1, 2)).with_columns(bid=2.0))
    export.night()
    export.feed.put_back("logs/export.csv")
    assert export.night().outcome != "block"
    assert (export.stored(), export.feed.rows()["q30", "a"][1]) == ({*days(0, 1, 2)}, 1.0)


@pytest.mark.parametrize("keys", ["", 'repeated_bids = "highest"'])
@pytest.mark.parametrize("later", [hours(12, 24), hours(24, 36)], ids=["same day", "next day"])
def test_ids_that_restart_are_refused_by_name(tmp_path, later, keys):
    export = Export(tmp_path)
    export.feed.configure(keys)
    export.night(hours(0, 12))
    before = export.feed.rows()
    export.feed.put("logs/export.csv", log(later, ids=range(12)))
    verdict = export.feed.refresh(DAYS[later[0] // 24])
    assert (verdict.outcome, export.feed.rows()) == ("block", before)
    assert "uses its auction ids again for other times, such as 'q0'" in verdict.text


def test_new_ids_for_the_same_auctions_are_a_doubt_even_if_the_file_has_grown(tmp_path):
    export = Export(tmp_path)
    export.night(hours(0, 20))
    export.feed.put("logs/export.csv", log(days(0), ids=range(100, 124)))
    assert f"20 on {DAYS[0]}" in export.night().text


def test_a_late_click_is_not_withdrawn_with_the_day_that_it_was_made_on(tmp_path):
    export = Export(tmp_path, "clicks")
    late = log([30.5], "a", ids=[23]).drop("bid")
    export.feed.put("clicks/export.csv", pl.concat([log(days(1), "a").drop("bid"), late]))
    export.night()
    export.night(days(1, 2))
    assert export.stored() == {23, *days(1, 2)}


def test_a_row_with_a_bad_time_goes_when_it_is_mended(tmp_path):
    export = Export(tmp_path)
    export.feed.configure("max_rejected_share = 0.5")
    rows = log(days(0, 1)).cast({"timestamp": pl.String})
    spoilt = pl.when(auction_id="q5").then(pl.lit("soon")).otherwise("timestamp")
    export.feed.put("logs/export.csv", rows.with_columns(timestamp=spoilt))
    export.night()
    assert 5 not in export.stored()
    assert (export.night(days(0, 1)).outcome, export.stored()) == ("pass", {*days(0, 1)})
    assert [day.day for day in export.feed.store.all_days()] == DAYS[:2]


def test_a_rolling_export_takes_no_more_room_or_work_than_its_rows_need(tmp_path):
    export = Export(tmp_path)
    for first in range(3):
        export.put(days(first, first + 1, first + 2))
        assert export.feed.days.outdated()[0] == DAYS[max(first - 1, 0) : first + 3]
        export.night()
    paths = export.feed.store.folder.glob("copies/*-rows.parquet")
    assert sum(len(pl.read_parquet(path)) for path in paths) == 5 * 24 * 2


def test_rows_are_set_aside_for_the_stated_time(cli, tmp_path):
    export = Export(tmp_path, nightly="set_aside_days = 3")
    export.night(days(0))
    export.night(hours(0, 16))
    path = export.feed.store.folder / "copies.json"
    for age, is_kept in [(2.9, True), (3.1, False)]:
        document = json.loads(path.read_text())
        [aside] = (copy for copy in document["copies"] if "set_aside_at" in copy)
        aside["set_aside_at"] = (datetime.now(UTC) - timedelta(age)).isoformat()
        path.write_text(json.dumps(document))
        export.night()
        assert ("Set aside" in export.feed.archived(cli).out) == is_kept
    assert "No file that is set aside" in export.feed.archived(cli, "--restore").err


def test_a_forgotten_file_can_be_restored(cli, tmp_path):
    export = Export(tmp_path)
    export.feed.put("logs/test.csv", log([0.5]))
    export.night(days(0))
    export.feed.archive("logs/test.csv")
    export.feed.archived(cli, "--forget", "test.csv")
    assert "/test.csv. " in export.night().text
    assert "Say what to do" in export.feed.archived(cli, "test.csv").err
    export.feed.archived(cli, "--restore")
    export.night()
    assert export.stored() == {0.5, *days(0)}


def test_a_kill_before_a_fall_is_recorded_does_not_hide_it(tmp_path, monkeypatch):
    export = Export(tmp_path)
    export.night(days(0))
    with monkeypatch.context() as patch:
        patch.setattr(changes, "Fall", None)
        with pytest.raises(TypeError):
            export.night(hours(0, 16))
    assert "from 24 auctions to 16" in export.night().text


def test_a_damaged_day_from_before_the_window_stops_no_night(tmp_path):
    export = Export(tmp_path, nightly="window_days = 1")
    export.put(days(0, 1))
    export.feed.refresh(*DAYS[:2])
    store = export.feed.store
    (store.folder / "changes.json").unlink()  # An earlier release wrote none.
    store.shards(store.days()[0])[0].write_bytes(b"damaged")
    assert export.night().outcome == "pass"


def test_days_that_go_under_keep_days_are_no_fall(tmp_path):
    export = Export(tmp_path, nightly="window_days = 1\nkeep_days = 1")
    export.put(days(0, 1))
    export.feed.refresh(*DAYS[:2])
    export.feed.days.drop_old()
    assert (export.night().outcome, export.stored()) == ("pass", {*days(1)})


def test_more_days_than_the_calendar_has_mean_all_of_them(tmp_path):
    export = Export(tmp_path, nightly="window_days = 999999\nkeep_days = 9999999999")
    export.night(days(0, 1))
    export.feed.days.drop_old()
    assert export.stored() == {*days(0, 1)}


@pytest.mark.parametrize("pattern", ["logs", "logs/*.csv", "logs/export.csv"])
def test_a_log_folder_that_has_gone_is_an_error_and_an_empty_one_is_not(tmp_path, pattern):
    export = Export(tmp_path)
    config = export.feed.config
    config.write_text(config.read_text().replace('"logs"', f'"{pattern}"'))
    export.night(days(0))
    export.feed.archive("logs/export.csv")
    assert export.night().outcome == "pass"
    (tmp_path / "logs").rmdir()
    with pytest.raises(InputError, match="logs does not exist"):
        export.night()
    assert export.stored() == {*days(0)}


def test_a_store_that_has_no_copies_is_protected_too(tmp_path):
    export = Export(tmp_path)
    export.put(days(0, 1, 2))
    ingest(export.feed.days.settings, export.feed.store)
    for version in (days(1, 2), hours(10, 24)):
        export.night(version)
        assert export.stored() == {*days(0, 1, 2)}
    assert "from 24 auctions to 23" in export.night([24, *hours(26, 48)]).text


@pytest.mark.parametrize(("fixture", "last"), [("index", 2), ("copies", 3)])
def test_so_are_the_stores_of_both_releases(cli, tmp_path, fixture, last):
    """Simulated: export.csv had three days of auctions, and of clicks on every other one."""
    feed = unzipped(tmp_path, f"format-1-rolling-{fixture}.zip")
    sizes, rows = dict.fromkeys(DAYS[: last + 1], (24, 12)), feed.rows()
    assert (feed.refresh(*sizes).outcome, feed.sizes()) == ("pass", sizes)
    for version in (days(last - 1, last), days(last)[4:]):
        feed.put("logs/export.csv", log(version))
        feed.put("clicks/export.csv", log(version[::2], "a").drop("bid"))
        assert ("--withdraw" in feed.refresh().text, feed.rows()) == (True, rows)

    feed.put("logs/export.csv", log([0, *hours(5, 24)]))
    assert f"{DAYS[0]} from 24 auctions to 20" in feed.refresh().text
    feed.archived(cli, "--restore")
    feed.refresh()
    assert feed.rows() == rows
