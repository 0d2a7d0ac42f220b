"""A key that is declared once reaches the config, the stored row and the description."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import replay
from pipeline.config.plugins import load_rankers
from pipeline.config.policy_spec import POLICY_SCHEMA, PolicySpec
from pipeline.errors import InputError

LAST_KEY = "    credits: str | None = None\n"
NEW_KEY = "    bid_cap: Annotated[float | None, Key(above=0, logged=True)] = None\n"
USE_IT = """
import polars as pl, pytest
from pipeline.config.policies import Auction, PolicyGrid
from pipeline.config.policy_spec import POLICY_SCHEMA, PolicySpec

assert Auction(bid_cap=2.0).bid_cap == 2
with pytest.raises(ValueError, match="greater than 0"):
    PolicyGrid(bid_cap=[1.0, 0.0])
logged = PolicySpec(slots=2)
specs = [logged.changed(**keys) for keys in PolicyGrid(bid_cap=[1.0, 2.5]).combinations()]
assert [spec.policy().bid_cap for spec in specs] == [1, 2.5]
assert specs[1].describe(logged).endswith("and bid cap 2.5")
table = pl.from_dicts([spec.model_dump() for spec in specs], POLICY_SCHEMA)
assert table.schema["bid_cap"] == pl.Float64
assert [PolicySpec.of(row) for row in table.iter_rows(named=True)] == specs
assert PolicySpec.of(table.drop("bid_cap").row(0, named=True)) == logged
"""


def test_one_line_declares_a_new_key(tmp_path):
    source = Path(replay.__file__).parent
    shutil.copytree(source, tmp_path / "replay", ignore=shutil.ignore_patterns("__pycache__"))
    policy = tmp_path / "replay" / "policy.py"
    policy.write_text(policy.read_text("utf-8").replace(LAST_KEY, LAST_KEY + NEW_KEY), "utf-8")
    paths = os.pathsep.join(map(str, (tmp_path, source.parent)))
    environment = os.environ | {"PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", USE_IT], cwd=tmp_path, env=environment, check=True)


def test_the_stored_row_has_a_column_for_each_field_in_order():
    assert list(POLICY_SCHEMA) == list(PolicySpec.model_fields)


def plug_in(folder, traits):
    (path := folder / "mine.py").write_text(
        f"from replay import Ranker\nmine = Ranker('x', lambda a, users, e: users.ctr, {traits})"
    )
    return load_rankers({"mine": f"{path}:mine"})


def test_a_plug_in_keeps_its_traits(tmp_path):
    rankers = plug_in(tmp_path, "anchored=True, needs_continuation=True, caveat=None")
    rule = PolicySpec(slots=1, ranker="mine").policy(rankers).rule
    assert (rule.name, rule.anchored, rule.needs_continuation) == ("mine", True, True)


def test_a_trait_that_would_be_ignored_is_refused(tmp_path):
    with pytest.raises(InputError, match="only a built-in ranker can set the trait launchable"):
        plug_in(tmp_path, "launchable=False")
