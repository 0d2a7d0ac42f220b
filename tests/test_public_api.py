"""What users build on. public_api.toml lists it: anything may be added, and nothing may move."""

import dataclasses
import doctest
import importlib
import inspect
import json
import tomllib
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import dagster as dg
import numpy as np
import polars as pl
import pytest
from pydantic import BaseModel
from typer.main import get_command
from typer.testing import CliRunner

import replay
from pipeline import api
from pipeline.cli import app
from pipeline.config import Settings

PINNED = tomllib.loads(Path(__file__).with_name("public_api.toml").read_text("utf-8"))
POLICIES = """
[report]
pictures = false

[[policies]]
exponent = [0.5, 1]
reserve_price = [0.1, 0.3]
"""


def parameters(function):
    """A signature without its types, such as ["bid", "quality=None", "*", "sizes=None"]."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    positional = [str(p) for p in bare if p.kind != p.KEYWORD_ONLY]
    keywords = [str(p) for p in bare if p.kind == p.KEYWORD_ONLY]
    return positional + ["*"] * bool(keywords) + keywords


def broken_calls(pinned, now):
    """The parameters for which a call that suited the `pinned` signature would go wrong `now`."""
    positional = pinned[: pinned.index("*")] if "*" in pinned else pinned
    moved = [name for index, name in enumerate(positional) if now[index : index + 1] != [name]]
    lost = [name for name in pinned[len(positional) + 1 :] if name not in now]
    required = [name for name in now if name.isidentifier() and name not in pinned]
    return moved + lost + required


def public_objects():
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (api, replay)
        for name in module.__all__
    }


def members(cls):
    """The public fields, properties and methods of a class, and the operators that it defines."""
    fields = [field.name for field in dataclasses.fields(cls)] if is_record(cls) else []
    names = {*fields, *getattr(cls, "__annotations__", ()), *dir(cls)} - {*dir(Exception)}
    operators = {"__call__", "__len__", "__getitem__", "__iter__", "__add__"}
    return sorted(name for name in names if not name.startswith("_") or name in operators)


def is_record(thing):
    return inspect.isclass(thing) and dataclasses.is_dataclass(thing)


def python_members():
    return {name: members(cls) for name, cls in public_objects().items() if inspect.isclass(cls)}


def signatures():
    """Those of the public functions, constructors and methods."""
    callables = {}
    for name, thing in public_objects().items():
        if is_record(thing) or not inspect.isclass(thing):
            callables[name] = thing
        for member in members(thing) if inspect.isclass(thing) else ():
            method = getattr(thing, member, None)
            if callable(method) and not isinstance(method, np.ufunc):  # That is a field's default.
                callables[f"{name}.{member}"] = method
    return {name: parameters(thing) for name, thing in callables.items()}


def commands():
    """Each command's arguments by position, and its flags with their defaults and choices."""

    def choices(hint):
        if get_origin(hint) is Literal:
            return get_args(hint)
        return [choice for inner in get_args(hint) for choice in choices(inner)]

    def described(command):
        hints = get_type_hints(inspect.unwrap(command.callback))
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            is_argument = parameter in arguments
            for name in parameter.opts:
                label = f"{arguments.index(parameter) + 1}: {name}" if is_argument else name
                yield label if parameter.required else f"{label}={parameter.default}"
                for choice in choices(hints[parameter.name]):
                    yield f"{label} {choice}"

    return {name: list(described(each)) for name, each in get_command(app).commands.items()}


def config_keys():
    """The keys of each section of the config, with their defaults."""

    def keys(model):
        for name, field in model.model_fields.items():
            is_section = isinstance(field.default, BaseModel)
            yield name if is_section else f"{name}={field.default!r}"

    sections = {"top level": list(keys(Settings))}
    for name, field in Settings.model_fields.items():
        for model in (field.annotation, *get_args(field.annotation)):
            if hasattr(model, "model_fields"):
                sections[name] = list(keys(model))
    return sections


def dagster_names(folder, study):
    (config := folder / "config.toml").write_text('[input]\nlogs = ["logs"]\n')
    definitions = api.definitions(config, folder / "out", name=study)
    dg.Definitions.validate_loadable(definitions)
    graph = definitions.resolve_asset_graph()
    return {
        "assets": sorted(key.to_user_string() for key in graph.get_all_asset_keys()),
        "checks": sorted(key.to_user_string() for key in graph.asset_check_keys),
        "jobs": sorted(job.name for job in definitions.jobs),
        "schedules": sorted(schedule.name for schedule in definitions.schedules),
        "sensors": sorted(sensor.name for sensor in definitions.sensors),
        "resources": sorted(definitions.resources),
    }


def write_outputs(folder):
    """Run a study and a backtest on a small market with one bad row, so that no table is empty."""

    def run(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == 0, done.output

    market, out = folder / "market", folder / "out"
    run("simulate", "--out", market, "--auctions", 12_000, "--keywords", 8, "--days", 2)
    first = min(market.glob("auctions/*"))
    bad = pl.read_parquet(first).head(1).with_columns(auction_id=pl.lit("bad"), bid=-1.0)
    bad.write_parquet(first.with_name("bad.parquet"))
    (config := market / "study.toml").write_text((market / "config.toml").read_text() + POLICIES)
    run("run", "--config", config, "--out", out)
    run("backtest", "--config", market / "config.toml", "--change", "2026-01-11", "--out", out)
    return out


def table_columns(out, suffix):
    scan = {"parquet": pl.scan_parquet, "csv": pl.scan_csv}[suffix]
    return {path.stem: scan(path).collect_schema().names() for path in out.glob(f"*.{suffix}")}


def summary_keys(out):
    """The keys of each object in summary.json, by its path. `[]` stands for a list's items."""

    def objects(node, path):
        if isinstance(node, dict):
            yield path or "top level", list(node)
            for key, inner in node.items():
                yield from objects(inner, f"{path}.{key}".removeprefix("."))
        elif isinstance(node, list) and node:
            yield from objects(node[0], f"{path}[]")

    return dict(objects(json.loads((out / "summary.json").read_bytes()), ""))


def missing(pinned, now):
    lost = {
        group: [name for name in pinned[group] if name not in now.get(group, ())]
        for group in pinned
    }
    return {group: names for group, names in lost.items() if names or group not in now}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return write_outputs(tmp_path_factory.mktemp("public"))


@pytest.mark.parametrize(("section", "study"), [("dagster", None), ("dagster_named_us", "us")])
def test_dagster_names_stay(tmp_path, section, study):
    assert missing(PINNED[section], dagster_names(tmp_path, study)) == {}


def test_classes_keep_their_members():
    assert missing(PINNED["members"], python_members()) == {}


@pytest.mark.parametrize("name", PINNED["signatures"])
def test_calls_keep_working(name):
    assert broken_calls(PINNED["signatures"][name], signatures()[name]) == []


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        (lambda a, b=1, *, c=2: None, False),
        (lambda a, b=1, d=0, *, e=0, c=2: None, False),
        (lambda a, b=1, c=2: None, False),
        (lambda a, *, c=2: None, True),
        (lambda a, b=1: None, True),
        (lambda x, b=1, *, c=2: None, True),
        (lambda a, b=0, *, c=2: None, True),
        (lambda a, b=1, *, c=0: None, True),
        (lambda a, d=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_only_optional_additions_leave_a_signature_whole(now, is_broken):
    assert bool(broken_calls(["a", "b=1", "*", "c=2"], parameters(now))) == is_broken


def test_commands_keep_their_flags():
    now = commands()
    assert missing(PINNED["commands"], now) == {}
    for command, pinned in PINNED["commands"].items():
        added = set(now[command]) - set(pinned)
        assert not [flag for flag in added if "=" not in flag and " " not in flag], "now required"


def test_config_keys_stay():
    assert missing(PINNED["config"], config_keys()) == {}


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_tables_keep_their_columns(out, suffix):
    assert missing(PINNED["tables"], table_columns(out, suffix)) == {}


def test_the_summary_keeps_its_keys(out):
    assert missing(PINNED["summary"], summary_keys(out)) == {}


@pytest.mark.parametrize("module", PINNED["imports"])
def test_modules_still_import(module):
    imported = importlib.import_module(module)
    assert [name for name in PINNED["imports"][module] if not hasattr(imported, name)] == []


@pytest.mark.parametrize("name", api.__all__)
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [example] = doctest.DocTestFinder(recurse=False).find(
        getattr(api, name), globs={public: getattr(api, public) for public in api.__all__}
    )
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed
