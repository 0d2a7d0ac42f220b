"""A fitted market gives a study's numbers, and every part of an answer agrees with the others."""

import io
import signal
from functools import partial

import altair as alt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pipeline.api import InputError, fit, study
from pipeline.evaluation.settling.sample import SettlingSample
from pipeline.passes import progress
from pipeline.report.charts.pictures import to_svg
from tests.pipeline.market.shops import (
    ALL,
    ONE_SLOT,
    TWO_AUCTIONS,
    assert_same,
    market_of,
    shop,
)
from tests.pipeline.studies import save, summary

KINDS = ("position", "cascade", "everything", "autobidders")
NUMBERS = pl.col(pl.Float64)
FITS = ("rule", "clicks", "values", "distributions")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_question_gives_a_studys_numbers_alone_or_in_a_grid(kind):
    (log, config), market = shop(kind), market_of(kind)
    grid = {"reserve_price": [0.3, 0.6], "exponent": [0.5, 1.0]}
    scenario = {"bid_scale": "CASE WHEN category = 'toys' THEN 1.2 ELSE 1 END"}
    keys = {"policies": [grid, scenario], "study": config["study"] | {"ranges": "all"}}
    studied = study(log, config=config | keys).frontier
    assert_same(market.what_if(policies=[grid, scenario], bidders=ALL).frontier, studied)
    for bidders in ALL:
        for number, keys in ((4, {"reserve_price": 0.6, "exponent": 1.0}), (5, scenario)):
            alone = market.what_if(**keys, bidders=bidders).frontier
            rows = studied.filter(pl.col("number").is_in([0, number]), bidders=bidders)
            assert_same(alone.select(NUMBERS), rows.select(NUMBERS))


@pytest.mark.parametrize(
    "form",
    [
        pl.DataFrame.lazy,
        pl.DataFrame.to_arrow,
        pl.DataFrame.to_pandas,
        lambda log: log.to_pandas().iloc[::-1],
        lambda log: log.to_pandas().set_index("auction_id"),
        lambda log: log.to_pandas().astype({"category": "category"}),
        lambda log: log.to_arrow().to_reader(),
        lambda log: [log[:3], log[3:].to_arrow()],
        lambda log: log.with_columns(tags=pl.lit(["new"]), blank=None, Category=pl.lit(1)),
    ],
)
def test_any_frame_will_do_and_its_columns_can_be_named(form):
    answer = fit(form(TWO_AUCTIONS), config=ONE_SLOT).what_if(without="ad_id = 'b'")
    assert answer.by("category").select("category", "revenue_logged", "revenue").rows() == [
        ("pets", 1, 0),
        ("toys", 2, 1),
    ]


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (TWO_AUCTIONS.to_pandas().assign(note=[1, "a", 2, 3, 4]), "given as log.*note"),
        (pa.table([[1], [2]], names=["bid", "bid"]), "given as log.*name of its own"),
        (TWO_AUCTIONS.lazy().select("nothing"), "given as log.*nothing"),
        (TWO_AUCTIONS["bid"], "A log is a frame.*Series"),
        (TWO_AUCTIONS.to_dicts(), "A log is a frame.*list"),
    ],
)
def test_what_is_no_table_is_refused(log, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        fit(log)


def test_a_file_keeps_only_the_columns_that_the_config_names(tmp_path):
    path = save(TWO_AUCTIONS, tmp_path / "log.csv")
    with pytest.raises(InputError, match=r"'category' was not kept.*keep in \[input\]"):
        fit(path).what_if(reserve_price=1).by("category")
    market = fit(path, config={"input": {"keep": ["category"]}})
    assert market.what_if(reserve_price=1).by("category")["category"].to_list() == ["pets", "toys"]


def test_pythons_own_values_will_do_for_keys():
    market = fit(TWO_AUCTIONS, config=ONE_SLOT)
    for reserves in ((2.5, 3), np.array([2.5, 3]), pl.Series([2.5, 3]), [np.float32(2.5), 3]):
        assert market.what_if(reserve_price=reserves).frontier["revenue"].to_list() == [3, 2.5, 3]
    credits = pl.DataFrame({"advertiser_id": ["a"], "credit": [0.25]}).to_pandas()
    assert market.what_if(credits=credits).frontier["revenue"].to_list() == [3, 0.75]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.what_if(reserve_prise=1), "Did you mean 'reserve_price'"),
        (lambda m: m.what_if(exponent=1, bidders="settled"), "'fixed', 'equilibrium' or"),
        (lambda m: m.what_if(exponent=1, policies=[{}]), "either policies or keys"),
        (lambda m: m.what_if(policies=[]), "policies is empty"),
        (lambda m: m.what_if(without="catgory = 'toys'"), "Did you mean 'category'"),
        (lambda m: m.what_if(exponent=1).by("catgory"), "Did you mean 'category'"),
        (lambda m: m.what_if(name="mine").against("mne"), "Did you mean 'mine'"),
        (lambda m: m.what_if(name="mine").against(2), "no policy 2"),
        (lambda m: m.what_if(exponent=[0, 1]).against("policy 1"), "2 policies are named"),
        (lambda m: m.what_if(exponent=1).by(["day"]), "the name of one column"),
        (lambda m: m.landscape(), "either campaign_id or advertiser_id"),
        (lambda m: m.landscape(campaign_id="c"), "no column 'campaign_id'"),
        (lambda m: m.distributions.plot(), "nothing to draw"),
    ],
)
def test_mistakes_get_their_remedy(ask, message):
    with pytest.raises(InputError, match=message):
        ask(fit(TWO_AUCTIONS))


def test_nothing_is_worked_out_before_it_is_needed():
    market = fit(shop("position")[0])
    made = partial(set.intersection, {"clicks", "values", "distributions", "monte_carlo"})
    assert made(vars(market._fits)) == set()
    answer = market.what_if(exponent=0.5)
    assert "replays" not in vars(answer._decision)
    assert answer.frontier["revenue_lift"][1]
    assert made(vars(market._fits)) == {"clicks", "values"}
    assert "recommendation" not in vars(answer._decision)


@pytest.mark.parametrize("kind", KINDS)
def test_slices_and_rows_add_up_to_the_frontier(kind):
    answer = market_of(kind).what_if(reserve_price=[0.3, 0.6], bidders=ALL)
    keys, metrics = ["bidders", "number"], pl.col("revenue", "clicks", "welfare")
    frontier = answer.frontier.select(*keys, metrics).sort(keys)
    rows = answer.rows().group_by(keys).agg((metrics * pl.col("weight")).sum())
    assert_same(rows.sort(keys).collect(), frontier)
    for column in ("category", "advertiser_id", "day"):
        slices = answer.by(column)
        assert slices[column].n_unique() > 1
        assert_same(slices.group_by(keys).agg(metrics.sum()).sort(keys), frontier.remove(number=0))


def test_a_slice_is_the_studys(tmp_path):
    log, config = shop("position")
    answer = market_of("position").what_if(reserve_price=0.3)
    answer.report(tmp_path)
    slices = pl.read_parquet(tmp_path / "slices.parquet").filter(slice="keyword")
    assert_same(answer.by("keyword").select(NUMBERS), slices.select(NUMBERS))
    keys = {"study": config["study"] | {"bidders": "fixed"}, "policies": [{"reserve_price": 0.3}]}
    studied = study(log, config=config | keys).summary
    assert summary(tmp_path)["recommendation"] == studied["recommendation"]
    assert [each.text for each in answer.warnings] == [
        each["text"] for each in studied["coded_warnings"] if each["code"] != "monte-carlo-differs"
    ]


@pytest.mark.parametrize("kind", ["cascade", "autobidders"])
def test_lifts_against_a_policy_are_paired(kind):
    policies = [{"name": "B", "reserve_price": 0.6}, {"name": "C", "reserve_price": 0.61}]
    answer = market_of(kind).what_if(policies=policies, bidders=ALL)
    frontier, against = answer.frontier, answer.against("B")
    assert_same(answer.against("logged"), frontier)
    unlifted = pl.exclude("^.*_lift.*$")
    assert_same(against.select(unlifted), frontier.select(unlifted))
    of_b = pl.col("revenue").filter(pl.col("policy") == "B").first().over("bidders")
    expected = frontier.select(revenue_lift=pl.col("revenue") / of_b - 1)
    assert_same(against.select("revenue_lift"), expected)
    width = pl.col("revenue_lift_high") - pl.col("revenue_lift_low")
    apart, paired = (
        t.filter(policy="C", bidders="fixed").select(width) for t in (frontier, against)
    )
    assert 0 < paired.item() < apart.item() / 2
    settled = against.filter(policy="C", bidders="adaptive").row(0, named=True)
    assert settled["revenue_lift_min"] < settled["revenue_lift"] < settled["revenue_lift_max"]


def test_a_test_is_sized_by_its_lift_and_a_scenario_has_none():
    policies = [{"exponent": [0.0, 0.9]}, {"bid_scale": 2}]
    answer = market_of("position").what_if(policies=policies)
    large, small, scenario = answer.test_size().to_dicts()
    assert [large["revenue_lift"], small["revenue_lift"]] == [*answer.frontier["revenue_lift"][1:3]]
    ratio = (large["revenue_lift"] / small["revenue_lift"]) ** 2
    assert small["auctions_per_arm"] / large["auctions_per_arm"] == pytest.approx(ratio, rel=0.3)
    assert (large["design"], scenario["auctions_per_arm"]) == ("traffic_split", None)
    [design] = market_of("autobidders").what_if(exponent=0.5).test_size()["design"]
    assert design == "budget_split"


@pytest.mark.parametrize("kind", ["cascade", "everything"])
def test_each_fit_opens_as_the_study_wrote_it(kind):
    (log, config), market = shop(kind), market_of(kind)
    studied = study(log, config=config | {"policies": [{"exponent": 0.5}]})
    clicks, values = market.clicks.table, market.values.table
    assert_same(clicks, studied.ads.select(clicks.columns))
    assert_same(values.drop("^sne_.*$"), studied.ads.select(values.drop("^sne_.*$").columns))
    assert values.filter(pl.col("sne_high").is_not_null(), pl.col("sne_low") > 0).height > 10
    assert (clicks["abandonment"].count() > 0) == (kind == "cascade")
    assert market.rule.table["price_match"].to_list() == [1] * (1 + (kind == "everything"))
    assert market.rule.summary()["logged_rule"] == studied.summary["logged_rule"]
    assert market.clicks.summary()["name"] == studied.summary["click_model"]["name"]
    assert market.values.summary()["method"] == studied.summary["values"]["method"]
    assert market.distributions.summary()["value"] == studied.summary["distributions"]["value"]
    for name in FITS:
        assert "<path" in to_svg(getattr(market, name).plot().to_dict())


def test_varians_bounds_are_those_of_the_worked_example():
    log = pl.DataFrame({"auction_id": 1, "ad_id": [*"abc"], "bid": [10.0, 4.0, 1.0]})
    config = {"auction": {"slots": 2}, "clicks": {"position_effects": [1.0, 0.5]}}
    bounds = fit(log, config=config).values.table.select("sne_low", "sne_high")
    # The second slot costs 1 a click, and the further clicks of the first (4 - 0.5) / 0.5.
    assert bounds.rows()[:2] == [(pytest.approx(7), None), pytest.approx((1, 7))]


@pytest.mark.parametrize("exponents", [[0.5], np.linspace(0, 1, 30)])
def test_an_answer_is_drawn_and_shown_with_users_text_as_text(exponents):
    name = "<b>[red]\x1b</b>"
    answer = market_of("position").what_if(name=name, exponent=exponents)
    assert isinstance(chart := answer.plot(), alt.LayerChart)
    assert "Change" in to_svg(chart.to_dict())
    text, page = repr(answer), answer._repr_html_()
    assert "<b>[red]\ufffd</b>" in text
    assert "&lt;b&gt;[red]" in page
    assert "<b>" not in page
    best = f"{answer.frontier[1:].filter('pareto')['revenue_lift'].max() or 0:+.1%}"
    assert len(exponents) == 1 or (best.replace("-", "−") in text and "24 of 30 rows" in text)


def test_what_the_log_cannot_tell_stands_beside_the_number():
    log, _ = shop("position")
    answer = fit(log.filter(pl.col("position") > 0).drop("price")).what_if(slots=9)
    assert "Unsupported." in repr(answer)
    assert "Assumed: " in repr(answer)
    settled = market_of("position").what_if(exponent=0.5, bidders="adaptive")
    least = f"{settled.frontier['revenue_lift_min'][1]:+.1%}".replace("-", "−")
    assert f"range {least} to" in repr(settled)


def test_long_work_shows_progress_and_can_be_interrupted(monkeypatch):
    log, config = shop("position")
    market, settle, shown = fit(log, config=config), SettlingSample._settle, io.StringIO()
    calls = iter(range(100))

    def interrupted(*arguments):
        if next(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return settle(*arguments)

    monkeypatch.setattr(SettlingSample, "_settle", interrupted)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "tqdm", partial(progress.tqdm, file=shown, mininterval=0))
    answer = market.what_if(exponent=0.5, bidders="adaptive")
    with pytest.raises(KeyboardInterrupt):
        repr(answer)
    assert "Letting bidders adapt 1 of " in shown.getvalue()
    expected = market_of("position").what_if(exponent=0.5, bidders="adaptive").frontier
    assert_same(answer.frontier, expected)
    assert_same(market.what_if(exponent=0.5, bidders="adaptive").frontier, expected)


def test_the_log_itself_is_never_changed_through_an_answer():
    market = fit(TWO_AUCTIONS)
    answer = market.what_if(exponent=1)
    answer.frontier.drop_in_place("revenue")
    market.distributions.table.insert_column(0, pl.Series("mine", [], pl.Int64))
    assert "revenue" in answer.frontier
    assert "mine" not in market.distributions.table


def test_a_frames_own_columns_keep_their_meaning():
    log = TWO_AUCTIONS.with_columns(
        version=pl.Series(["1.1"] * 3 + ["1.10"] * 2),
        zip=pl.Series(["10115"] * 3 + ["20095"] * 2),
        day=pl.Series(["Mon"] * 3 + ["Tue"] * 2),
        Weight=pl.lit(1.0),
        dwell=pl.duration(seconds=1),
        huge=pl.lit(1, pl.Int128),
    )
    config = ONE_SLOT | {"input": {"where": "category <> 'none'"}}
    market = fit(log, config=config)
    for leaves in ("version = '1.10'", "zip LIKE '2%'", "day = 'Tue'", "category = 'pets'"):
        answer = market.what_if(without=f"{leaves} AND Weight = 1")
        assert answer.frontier["revenue"].to_list() == [3, 2]
    assert answer.by("day")["day"].to_list() == ["Mon", "Tue"]
    assert answer.by("Category")["revenue"].to_list() == [0, 2]
    table = TWO_AUCTIONS.to_pandas()
    assert fit(table.assign(band=pd.cut(table["bid"], 2))).rule.table["auctions"].item() == 2


def test_a_files_column_that_spells_one_number_in_two_ways_is_text(tmp_path):
    log = TWO_AUCTIONS.with_columns(version=pl.Series(["1.1"] * 3 + ["1.10"] * 2))
    market = fit(
        save(log, tmp_path / "log.csv"), config=ONE_SLOT | {"input": {"keep": ["version"]}}
    )
    assert market.what_if(without="version = '1.10'").frontier["revenue"].to_list() == [3, 2]
