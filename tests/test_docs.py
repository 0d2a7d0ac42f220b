import re
import tomllib
from pathlib import Path

import pytest

from pipeline.config import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(language):
    return [
        pytest.param(code, id=page.stem)
        for page in PAGES
        for code in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.parametrize("code", examples("python"))
def test_python_examples_run(code):
    exec(code, {})


@pytest.mark.parametrize("code", examples("toml"))
def test_config_examples_are_valid(code):
    Settings.model_validate(tomllib.loads(code))


def test_every_config_key_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    sections = Settings.model_json_schema()["$defs"].values()
    keys = {key for section in sections for key in section["properties"]}
    assert {key for key in keys if not re.search(rf"[`.]{key}\b", text)} == set()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
