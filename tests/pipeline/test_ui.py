import re
import signal
import socket
import subprocess
import sys
from datetime import date, timedelta

import pytest
from playwright.sync_api import expect

from pipeline.market.design import Market
from pipeline.market.files import write_market

MINUTES = 60_000


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def ui(tmp_path):

    market = Market(auctions=2000, keywords=4, days=2, last_day=date.today() - timedelta(1))
    config, port = write_market(market, tmp_path / "market"), free_port()
    command = ["ui", "--config", config, "--port", str(port), "--out", tmp_path / "ui"]
    with subprocess.Popen(
        [sys.executable, "-m", "pipeline.cli", *command], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield next(
                found[0]
                for line in server.stdout
                if (found := re.search(r"http://[\d.]+:\d+", line))
            )
        finally:
            server.send_signal(signal.SIGINT)
            assert server.wait(60) == 0
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", port)) != 0


def test_materialise_from_the_ui_and_open_the_report(browser, ui):
    page = browser.new_page(viewport={"width": 1500, "height": 1000})
    page.set_default_timeout(MINUTES)
    # The UI would otherwise fetch news and fonts from the internet.
    page.route(lambda url: not url.startswith("http://127.0.0.1"), lambda route: route.abort())
    page.goto(f"{ui}/locations/auction-replay/jobs/study")
    page.get_by_role("button", name="Materialize all").click()
    page.get_by_role("button", name="All", exact=True).click()
    page.get_by_role("button", name="Launch backfill").click()
    page.get_by_text("Launched backfill").or_(page.get_by_text("Created backfill")).first.wait_for()
    page.goto(f"{ui}/runs")
    expect(page.get_by_text("Success", exact=True).first).to_be_visible(timeout=3 * MINUTES)
    page.goto(f"{ui}/assets/report")
    link = page.get_by_role("link", name=re.compile(r"report\.html$")).first
    link.wait_for()
    page.goto(link.get_attribute("href"))
    page.wait_for_selector("body.drawn")
    assert "2,000 auctions" in page.inner_text("header")
