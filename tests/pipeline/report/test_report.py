from xml.etree import ElementTree

import altair as alt
import polars as pl
import pytest

from pipeline.report.charts.gallery import gallery
from pipeline.report.export import export
from pipeline.store.tables import write_table
from tests.pipeline.studies import simulate, studied

SCRIPT = "</script><script>document.title='run'</script><img src=x>"


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    log = simulate()[0].with_columns(pl.col("keyword") + SCRIPT, pl.lit(1).alias(SCRIPT))
    config = (
        f'[input]\nsimulated = true\n[[policies]]\nname = "{SCRIPT}"\nexponent = [0, 0.5, '
        "1]\nreserve_price = [0.1, 0.4]\n"
    )
    return studied(tmp_path_factory.mktemp("study"), log, config)


@pytest.fixture(scope="module")
def out(found, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    export(found, folder)
    return folder


@pytest.mark.slow
def test_every_chart_is_saved_as_svg_and_png(found, out):
    for name in gallery(found):
        assert ElementTree.parse(out / "charts" / f"{name}.svg").getroot().tag.endswith("svg")
        assert (out / "charts" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_charts_are_valid_vega_lite(found):
    charts = gallery(found)
    assert {"revenue_clicks", "revenue_welfare"} <= charts.keys()
    for spec in charts.values():
        alt.Chart.from_dict(spec)


@pytest.mark.parametrize("width", [1200, 375])
def test_the_page_draws_offline_and_keeps_text_as_text(out, browser, width):
    page = browser.new_page(viewport={"width": width, "height": 800})
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto((out / "report.html").as_uri())
    page.wait_for_selector("body.drawn")
    assert page.locator(".chart:visible svg").count() == page.locator(".chart:visible").count() > 9
    page.get_by_role("button", name="Launch day").click()
    page.wait_for_selector("#exponent svg")
    assert not page.is_visible("#exponent_adaptive")
    assert page.locator("[aria-pressed=true]").all_inner_texts() == ["Launch day"]
    assert complaints == []
    assert requests == [page.url]
    assert page.title() == "Auction replay (simulated data)"
    assert SCRIPT in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_formula_stays_text_in_the_csv_and_exact_in_parquet(tmp_path):
    words = ["=1+1", "+a", "-a", "@a", "\ta", " =1", "-12", "a=b"]
    write_table(pl.DataFrame({"keyword": words, "lift": -1.5}), tmp_path, "table")
    guarded = [f"'{word}" for word in words[:6]] + words[6:]
    assert pl.read_csv(tmp_path / "table.csv").rows() == [(word, -1.5) for word in guarded]
    assert pl.read_parquet(tmp_path / "table.parquet")["keyword"].to_list() == words
