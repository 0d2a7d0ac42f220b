import re
from pathlib import Path

import pytest

from pipeline.errors import InputError
from pipeline.papers.page import write_papers

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    out = tmp_path_factory.mktemp("papers") / "out"
    assert write_papers(out) == out / "papers.html"
    return out / "papers.html"


def test_the_manual_quotes_only_figures_that_are_on_the_page(path):
    def figures(text):
        return set(re.findall(r"[+−]?\d+\.\d+%?", text))

    manual = (Path(__file__).parents[2] / "docs" / "papers.md").read_text(encoding="utf-8")
    rows = [line for line in manual.splitlines() if line.startswith("|")]
    quoted = figures(" ".join(rows))
    assert quoted
    assert quoted <= figures(path.read_text(encoding="utf-8").partition("<script")[0])


def test_the_page_draws_offline(browser, path):
    page, complaints, requests = browser.new_page(), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    page.wait_for_selector("body.drawn")

    assert complaints == []
    assert requests == [path.as_uri()]
    assert page.locator("h2").count() == 5
    charts = page.locator(".chart").count()
    assert page.locator(".chart svg").count() == charts > 0
    assert page.locator(".role-axis-title").count() == 2 * charts
    assert "123,180" in page.locator("#li .tile", has_text="Recomputed").nth(1).inner_text()
    page.close()


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        write_papers(tmp_path / "file")
