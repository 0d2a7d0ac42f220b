"""The first screen and the explorer, in Chromium, and one value for a figure wherever it stands."""

import re
import tomllib
from dataclasses import replace

import polars as pl
import pytest

from pipeline.commands.terminal import show_answer
from pipeline.config import Settings
from pipeline.config.policy_spec import PolicySpec
from pipeline.formatting import percent
from pipeline.report.advice import Advice
from pipeline.report.export import export
from tests.pipeline.studies import NO_PICTURES, simulate, studied, summary

pytestmark = pytest.mark.slow

CONFIG = """
[study]
bidders = ["fixed", "equilibrium"]
strategies = { manual = 1 }
[[policies]]
exponent = [0.5, 0.75, 1]
reserve_price = [0.1, 0.3, 0.5, 0.9]
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    log = simulate(auctions=6000)[0]
    log = log.with_columns(placement=pl.format("p{}", pl.col("keyword").rank("dense") % 2))
    return studied(tmp_path_factory.mktemp("study"), log, NO_PICTURES + CONFIG)


@pytest.fixture(scope="module")
def out(found, tmp_path_factory):
    export(found, folder := tmp_path_factory.mktemp("out"))
    return folder


@pytest.fixture
def page(out, browser):
    page, errors = browser.new_page(viewport={"width": 1280, "height": 900}), []
    page.on("pageerror", errors.append)
    page.goto((out / "report.html").as_uri())
    page.wait_for_selector("body.drawn")
    yield page
    assert errors == []
    page.close()


def lifts_in(text):
    return re.findall(r"[+−]\d+\.\d%", text)


def best_within(table, clicks):
    """The explorer's choice, found from the frontier table."""
    keeps = (pl.col("clicks_lift_low") >= -clicks) & (pl.col("welfare_lift_low") >= -0.05)
    keeps &= (pl.col("revenue_lift_low") >= -0.05) | (pl.col("bidders") != "fixed")
    rows = table.filter(keeps.all().over("number"), bidders="equilibrium")
    return rows.sort("revenue_lift").row(-1, named=True)


def test_the_page_the_terminal_and_the_summary_give_one_value(found, out, page, capsys):
    answer = summary(out)["recommendation"]
    assert answer["change"]
    launch, settled = answer["candidate"]["launch"], answer["candidate"]["long_run"]
    expected = [
        percent(lifts[f"{metric}_lift{end}"])
        for metric in ("revenue", "clicks", "welfare")
        for lifts, ends in ((launch, ()), (settled, ("_min", "_max")))
        for end in ("", "_low", "_high", *ends)
    ]
    cells = page.locator("#outcome td:not(.soft)").all_inner_texts()
    assert lifts_in(" ".join(cells)) == expected

    show_answer(found)
    printed = capsys.readouterr().out
    assert lifts_in(printed.partition("On held-out auctions")[2])[: len(expected)] == expected
    assert answer["text"] == f"{page.inner_text('h1')} {page.inner_text('.outlook')}"
    assert answer["text"] in printed
    assert lifts_in(answer["text"]) == [expected[i] for i in (0, 3, 8, 11, 6, 7)]
    for text in (summary(out)["answer"]["risks"][0], *summary(out)["answer"]["next_step"]):
        assert text in printed
        assert text in page.inner_text("header")


def test_the_answer_fits_the_first_screen(page):
    assert page.locator("header").bounding_box()["height"] < 900


def test_moving_a_limit_by_keyboard_moves_the_best_policy(found, page):
    table = found.frontier.table
    before, after = best_within(table, 0.05), best_within(table, 0.01)
    assert before["number"] != after["number"]
    assert lifts_in(page.inner_text("#explorer-best")) == [percent(before["revenue_lift"])]
    page.get_by_label("Slide the limit on clicks").focus()
    for _ in range(8):
        page.keyboard.press("ArrowLeft")
    assert page.input_value("#limit-clicks") == "1"
    assert lifts_in(page.inner_text("#explorer-best")) == [percent(after["revenue_lift"])]
    assert "Beyond the limits: Clicks could change by" in page.inner_text("#explorer-rows")
    assert "exploration, not the recommendation" in page.inner_text("#explore")


def test_a_picked_policy_has_its_placement_s_lifts_and_a_config_that_gives_it(found, out, page):
    page.get_by_role("combobox", name="Bidders").select_option("fixed")
    page.get_by_label("Measured on").select_option(label="p1")
    page.get_by_label("Across").select_option("welfare")
    page.wait_for_selector("#explorer-chart >> text=Change in value to advertisers")
    page.get_by_label("choose a policy").select_option("4")
    page.get_by_label("choose a policy").press("Tab")
    page.keyboard.press("Enter")
    row = page.locator("#explorer-rows tr", has=page.get_by_role("button", name="Remove"))
    lifts = pl.read_parquet(out / "placement_frontier.parquet")
    lifts = lifts.filter(number=4, placement="p1", bidders="fixed").row(0, named=True)
    assert lifts_in(row.locator("td").nth(1).inner_text()) == [
        percent(lifts[f"revenue_lift{end}"]) for end in ("", "_low", "_high")
    ]

    row.get_by_role("button", name="Copy config").press("Enter")
    copied = tomllib.loads(page.input_value("#explorer-config"))
    Settings.model_validate(copied)
    rule = PolicySpec.of(found.policies.table.row(4, named=True))
    assert found.rule.rule.changed(None, **copied["policies"][0]).each == rule.each


def test_the_printed_page_has_the_answer_and_no_controls(page):
    page.set_viewport_size({"width": 690, "height": 1000})
    page.emulate_media(media="print")
    assert (page.is_visible("#outcome"), page.is_visible(".controls")) == (True, False)
    assert page.is_visible("#explorer-chart svg")
    too_wide = "all => all.filter(t => t.getBoundingClientRect().right > 691).map(t => t.innerText)"
    assert page.locator("table").evaluate_all(too_wide) == []
    assert page.pdf().startswith(b"%PDF")


def test_every_warning_links_to_its_remedy(found, page):
    links = page.locator(".warnings a").evaluate_all("links => links.map(link => link.hash)")
    assert len(links) == len(found.warnings) > 0
    assert all(page.locator(link).count() == 1 for link in links)


def test_a_placement_that_loses_is_a_risk(found):
    places = found.impact.placements.with_columns(
        pl.when(placement="p0").then(-0.02).otherwise(name).alias(name)
        for name in ("revenue_lift", "revenue_lift_high")
    )
    losing = replace(found, impact=found.impact.model_copy(update={"placements": places}))
    assert "revenue falls on p0 (−2.0%)" in " ".join(Advice.of(losing).risks)
