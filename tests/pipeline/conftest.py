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
