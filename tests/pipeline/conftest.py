import pytest

from pipeline.simulation.design import MarketDesign
from pipeline.simulation.files import write_market
from tests.pipeline.sites import Site


@pytest.fixture(scope="session")
def five_days(tmp_path_factory):
    design = MarketDesign(
        auctions=2500, keywords=1, ads_per_keyword=(8, 8), days=5, bidders="shaded"
    )
    return write_market(design, tmp_path_factory.mktemp("market")).parent


@pytest.fixture
def site(five_days, tmp_path):
    return Site(five_days, tmp_path)


@pytest.fixture(scope="session")
def postgres():
    from tests.pipeline.tables import postgres_server

    with postgres_server() as port:
        yield port


@pytest.fixture
def new_table(request, tmp_path, monkeypatch):
    """Make a table of one of `tables.KINDS`, with these rows."""
    from tests.pipeline.tables import KINDS, PASSWORD

    def make(kind, rows, name="auctions"):
        monkeypatch.setenv("ADS_PASSWORD", PASSWORD)
        place = request.getfixturevalue("postgres") if kind == "postgres" else tmp_path / kind
        table = KINDS[kind](place, name)
        table.overwrite(rows)
        return table

    return make
