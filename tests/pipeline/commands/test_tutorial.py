"""The commands of the README and the tutorial, as a user would type them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.pipeline.studies import summary

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]


def follow(text, folder):
    """Do what a page says, and check that each `text` block, but for its "…", was printed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    keys = {"cwd": folder, "env": os.environ | {"PATH": path}, "encoding": "utf-8"}
    printed, checked = "", 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "sh":
            run = subprocess.run(["sh", "-ec", code], capture_output=True, **keys)
            assert run.returncode == 0, run.stderr
            printed = run.stdout + run.stderr
        elif language == "text":
            for part in re.split("[…\n]", code):
                assert part.strip() in printed
                checked += 1
        else:
            with (folder / {"csv": "log.csv", "toml": "config.toml"}[language]).open("a") as file:
                file.write(f"\n{code}" if language == "toml" else code)
    assert checked > 4


def test_the_readme_s_log_gives_its_answer(tmp_path):
    follow((ROOT / "README.md").read_text("utf-8").partition("## Your own log")[2], tmp_path)


def test_the_tutorial_works_as_written(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    follow((ROOT / "docs/tutorial.md").read_text("utf-8"), tmp_path)
    answer = summary(tmp_path / "study")
    assert answer["fidelity"]["price_match"] == 1
    settled = answer["recommendation"]["candidate"]["long_run"]
    assert 0 < settled["revenue_lift_min"] < settled["revenue_lift_max"] < 0.1
