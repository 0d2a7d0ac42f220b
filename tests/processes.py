"""Run Python in a new process, as a user would."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
_PR_CAPBSET_DROP, _DAC_OVERRIDE, _DAC_READ_SEARCH = 24, 1, 2


def _obey_permissions():
    """Even root is then kept out of a folder that its mode closes."""
    for capability in (_DAC_OVERRIDE, _DAC_READ_SEARCH):
        ctypes.CDLL(None).prctl(_PR_CAPBSET_DROP, capability, 0, 0, 0)


def python(code, folder, *, status=0, stdout=subprocess.PIPE, **variables):
    """Run `code` in `folder`, with these variables added to the environment."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | {k: str(v) for k, v in variables.items()},
        stdout=stdout,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        timeout=600,
        preexec_fn=_obey_permissions if os.geteuid() == 0 else None,
    )
    assert done.returncode == status, done.stderr
    return done


def command_line(arguments, folder, **options):
    code = f"import sys; sys.argv[1:] = {list(arguments)!a}; from pipeline.cli import main; main()"
    return python(code, folder, **options)
