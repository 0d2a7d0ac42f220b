"""pyproject.toml names all that is imported, and bounds each library whose private names we use."""

import ast
import pkgutil
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.processes import ROOT

PACKAGES = ("estimators", "pipeline", "replay")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = [
    text for key, all_ in PROJECT["optional-dependencies"].items() if key != "dev" for text in all_
]
DECLARED = {
    canonicalize_name(each.name): each
    for each in map(Requirement, [*PROJECT["dependencies"], *EXTRAS])
}
PRIVATE_NAMES = {
    "altair": ["altair.utils.schemapi:DEBUG_MODE", "altair.utils.schemapi:debug_mode"],
    "dagster": ["dagster._core.storage.tags:EXTERNALLY_MANAGED_ASSETS_TAG"],
    "numba": [
        "numba.core.caching:IndexDataCacheFile.flush",
        "numba.core.caching:InTreeCacheLocator.get_cache_path",
        "numba.core.caching:NullCache.load_overload",
        "numba.core.caching:NullCache.save_overload",
        "numba.core.caching:UserProvidedCacheLocator",
        "numba.core.caching:UserWideCacheLocator",
        "numba.core.cgutils:alloca_once",
        "numba.core.codegen:JITCodeLibrary._finalize_final_module",
        "numba.core.codegen:JITCodeLibrary._optimize_final_module",
        "numba.core.compiler:Compiler.compile_extra",
        "numba.core.compiler:CompileResult._rebuild",
        "numba.core.compiler:CompileResult._reduce",
        "numba.core.compiler:Flags.no_compile",
        "numba.core.compiler_lock:global_compiler_lock",
        "numba.core.options:DefaultOptions._nrt",
        "numba.core.registry:CPUDispatcher._compile_for_args",
        "numba.core.registry:CPUDispatcher.add_overload",
        "numba.core.registry:CPUDispatcher.get_call_template",
        "numba.core.serialize:dumps",
        "numba.cpython.unsafe.tuple:tuple_setitem._defn",
    ],
    "pyiceberg": ["pyiceberg.io.pyarrow:ArrowScan", "pyiceberg.utils.config:Config"],
}


def imported():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


def test_every_imported_library_is_declared():
    # zstd is in the standard library from Python 3.14, and in a backport before.
    libraries = set(imported()) - {*PACKAGES, *sys.stdlib_module_names, "backports", "compression"}
    owners = packages_distributions()
    assert len(libraries) > 20
    for library in libraries:
        assert DECLARED.keys() & map(canonicalize_name, owners[library]), library


def test_the_pinned_versions_are_within_the_declared_ranges():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = {canonicalize_name(n): v for n, _, v in (line.partition("==") for line in lines)}
    for name, requirement in DECLARED.items():
        assert pins[name] in requirement.specifier, name
        assert ">=" in {part.operator for part in requirement.specifier}, name


@pytest.mark.parametrize("library", PRIVATE_NAMES)
def test_private_names_are_still_there_and_their_library_has_an_upper_bound(library):
    assert "<" in {part.operator for part in DECLARED[library].specifier}
    for name in PRIVATE_NAMES[library]:
        pkgutil.resolve_name(name)


def test_dagster_spells_the_tags_as_we_do():
    from dagster._core.storage import tags

    assert tags.EXTERNALLY_MANAGED_ASSETS_TAG == "dagster/defer_asset_events"
    assert tags.PARTITION_NAME_TAG == "dagster/partition"
    assert tags.ASSET_PARTITION_RANGE_START_TAG == "dagster/asset_partition_range_start"
    assert tags.ASSET_PARTITION_RANGE_END_TAG == "dagster/asset_partition_range_end"
