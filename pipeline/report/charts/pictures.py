"""Draw charts as SVG and PNG.

The renderer holds Python's lock while it draws, so many charts are shared among processes, each of
which runs this module. It imports little, so that they start quickly.
"""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import vl_convert

Spec = dict[str, Any]

# As JSON spells them. An escaped backslash is matched too, so that it starts no other escape.
_NOT_IN_XML = re.compile(r"(\\\\)|\\(?:u00[01][\da-f]|ufff[ef]|[bf])")
_CHARTS_A_PROCESS = 8  # A renderer takes as long to start as to draw about this many.


def to_svg(spec: Spec) -> str:
    # The renderer knows no system-ui, and would measure text in one font and draw it in another.
    config = {**spec["config"], "font": "Liberation Sans, Arial, Helvetica, sans-serif"}
    text = json.dumps({**spec, "width": 560, "config": config})
    text = _NOT_IN_XML.sub(lambda escape: escape[1] or "\ufffd", text)
    version = re.findall(r"v\d+\.\d+", spec["$schema"])[0]
    return vl_convert.vegalite_to_svg(text, version, allowed_base_urls=[])


def to_png(spec: Spec, scale: float = 2) -> bytes:
    return vl_convert.svg_to_png(to_svg(spec), scale)


def save_pictures(charts: dict[str, Spec], folder: Path, most_processes: int) -> None:
    """Write each chart into a new folder, as SVG and as PNG."""
    folder.mkdir()
    count = min(most_processes, -(-len(charts) // _CHARTS_A_PROCESS))

    def save_share(number: int) -> None:
        share = json.dumps(list(charts.items())[number::count])
        command = [sys.executable, "-P", "-m", __name__, str(folder)]
        done = subprocess.run(command, input=share.encode(), stderr=subprocess.PIPE, check=False)
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise OSError(f"The charts could not be written to {folder}. {reason}")

    with ThreadPoolExecutor(most_processes) as pool:
        list(pool.map(save_share, range(count)))


if __name__ == "__main__":
    for name, chart in json.load(sys.stdin):
        drawing = to_svg(chart)
        Path(sys.argv[1], f"{name}.svg").write_text(drawing, "utf-8")
        Path(sys.argv[1], f"{name}.png").write_bytes(vl_convert.svg_to_png(drawing, 2))
