import pytest

from pipeline.errors import InputError
from pipeline.papers.page import write_papers


def test_the_page_draws_offline(browser, tmp_path):
    path = write_papers(tmp_path / "out")
    assert path == tmp_path / "out" / "papers.html"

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
