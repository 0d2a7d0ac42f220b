"""When kernels are compiled, and that their cache is never stale and never stops a run."""

import pickle
import resource

import numpy as np
import pytest

from replay import compiler
from replay.jit import inline, kernel
from replay.ranking import _drop_ineligible
from tests.processes import python

KERNEL = """
import far
from near import OFFSET, helper
from replay.compiler import compile_for_toys
from replay.jit import kernel

compile_for_toys()

@kernel
def total(x):
    return helper(x) + far.other(x) + OFFSET

print(total(1), sum(total.stats.cache_hits.values()))
"""
HEAD = "from replay.jit import inline, kernel\n"
FILES = {
    "main.py": KERNEL,
    "near.py": HEAD + "from far import deep\nOFFSET = 1\n@inline\ndef helper(x): return deep(x)\n",
    "far.py": HEAD + "@kernel\ndef deep(x): return 10 * x\n@inline\ndef other(x): return 100 * x\n",
}


@pytest.fixture
def program(tmp_path):
    """A function that runs a small program, and returns its result and its hits in the cache."""
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(before="", **variables):
        variables = {"NUMBA_CACHE_DIR": "", "HOME": tmp_path / "home", **variables}
        done = python(
            f"{before}\nimport main", tmp_path, XDG_CACHE_HOME=tmp_path / "home", **variables
        )
        run.errors = done.stderr
        return done.stdout.split()

    return run


@pytest.mark.slow
def test_the_cache_is_used_until_a_helper_or_a_constant_in_another_file_changes(program, tmp_path):
    def run_after(name="main.py", old="", new=""):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        return program()

    assert run_after() == ["111", "0"]
    assert run_after("far.py", "@kernel", "# A comment.\n@kernel") == ["111", "1"]
    assert run_after("far.py", "10 * x", "20 * x") == ["121", "0"]
    assert run_after("far.py", "100 * x", "200 * x") == ["221", "0"]
    assert run_after("near.py", "OFFSET = 1", "OFFSET = 2") == ["222", "0"]


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again_and_mended(program, tmp_path):
    assert program() == ["111", "0"]
    for suffix, damage in [("nbi", lambda _: b""), ("nbc", lambda b: b[:1000]), ("nbc", flipped)]:
        for path in tmp_path.glob(f"__pycache__/*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        assert program() == ["111", "0"]
    assert program() == ["111", "1"]


def test_a_full_cache_is_named_once_and_stops_nothing(program, tmp_path):
    no_room = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (100, 100))"
    assert program(no_room, NUMBA_CACHE_DIR=tmp_path / "full") == ["111", "0"]
    assert program.errors.count(f"cannot be saved in {tmp_path / 'full'}") == 1


@pytest.mark.slow
def test_a_user_who_can_write_nowhere_uses_the_kernels_that_are_there(program, tmp_path):
    (tmp_path / "home").mkdir(0o500)
    (tmp_path / "__pycache__").mkdir(0o500)
    assert program() == ["111", "0"]
    assert "Set NUMBA_CACHE_DIR" in program.errors
    (tmp_path / "__pycache__").chmod(0o700)
    program()
    (tmp_path / "__pycache__").chmod(0o500)
    assert program() == ["111", "1"]
    assert program.errors == ""


@inline
def twice(number):
    return 2 * number


@pytest.fixture
def summing(monkeypatch, tmp_path):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "TOY_CALL", 100)
    monkeypatch.setattr(compiler, "TOY_WORK", 1000)

    @kernel
    def total(numbers):
        total = 0.0
        for number in numbers:
            total += twice(number)
        return total

    return total


@pytest.mark.parametrize("sizes", [[99, 100], [50] * 20], ids=["one large call", "many small"])
def test_a_kernel_is_compiled_only_once_that_pays(summing, sizes):
    for size in sizes:
        assert not summing.overloads
        assert summing(np.ones(size)) == 2 * size
    assert summing.overloads


def test_a_read_only_array_needs_no_variant(summing):
    numbers = np.ones(100)
    assert summing(np.frombuffer(numbers.tobytes())) == summing(numbers) == 200
    assert sum(summing.stats.cache_misses.values()) == 1


def test_a_kernel_is_sent_to_a_worker_by_its_name():
    assert pickle.loads(pickle.dumps(_drop_ineligible)) is _drop_ineligible
    assert len(pickle.dumps(_drop_ineligible)) < 100
