import re
import tomllib
from pathlib import Path

import polars as pl
import pytest

from pipeline.warnings.notice import OTHER, Notice
from pipeline.warnings.ranking import kinds, ranked
from tests.pipeline.steps.test_decision import duels
from tests.pipeline.studies import catalogued

ROOT = Path(__file__).parents[3]


def test_codes_stay():
    pinned = tomllib.loads((ROOT / "tests/public_api.toml").read_text("utf-8"))
    assert set(pinned["warnings"]["codes"]) <= kinds().keys()


def test_each_kind_names_a_section_of_the_manual():
    for code, kind in kinds().items():
        page, _, anchor = kind["docs"].partition("#")
        heads = re.findall(r"^#+ (.*)", (ROOT / page).read_text("utf-8"), re.MULTILINE)
        assert anchor in ["", *(head.lower().replace(" ", "-") for head in heads)], code


@pytest.mark.parametrize(("bad", "impact"), [(1, "low"), (20, "medium"), (200, "high")])
def test_rejected_auctions_rank_by_their_share(tmp_path, bad, impact):
    log = duels(pl.Series([-1.0] * bad + [1.0] * (1000 - bad)).to_numpy())
    found = catalogued(tmp_path, log, "[input]\nmax_rejected_share = 1")
    warnings = ranked([*found.warnings, Notice("poor-fidelity", "Poor."), Notice(OTHER, "Old.")])
    impacts = {each.code: each.impact for each in warnings}
    assert (impacts["rejects"], impacts["other"], warnings[0].code) == (
        impact,
        "medium",
        "poor-fidelity",
    )
