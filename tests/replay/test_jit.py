"""An edit to anything that a kernel uses reaches the compiled code."""

import subprocess
import sys
from pathlib import Path

KERNEL = """
import far
from near import OFFSET, helper
from replay.jit import kernel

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


def test_the_cache_is_used_until_a_helper_or_a_constant_in_another_file_changes(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run_after(name="main.py", old="", new=""):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import main"
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True).split()

    assert run_after() == ["111", "0"]
    assert run_after("far.py", "@kernel", "# A comment.\n@kernel") == ["111", "1"]
    assert run_after("far.py", "10 * x", "20 * x") == ["121", "0"]
    assert run_after("far.py", "100 * x", "200 * x") == ["221", "0"]
    assert run_after("near.py", "OFFSET = 1", "OFFSET = 2") == ["222", "0"]
