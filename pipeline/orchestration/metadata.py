"""What a materialisation shows in the UI."""

import base64
import re
from typing import Any

import dagster as dg

from pipeline.logs.schema import COLUMNS
from pipeline.report.charts.style import Spec, to_png
from pipeline.steps.results import Result

LOG_SCHEMA = dg.TableSchema(
    [dg.TableColumn(name, column.kind, column.meaning) for name, column in COLUMNS.items()]
)


def of_result(result: Result) -> dict[str, Any]:
    shown: dict[str, Any] = {name: x for name, x in result.figures().items() if x is not None}
    if result.warnings:
        shown["warnings"] = bullets(result.warnings)
    return shown


def bullets(lines: list[str]) -> dg.MetadataValue[str]:
    """Markdown in which the lines, which may quote users' text, stay text."""
    escaped = (re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", " ".join(line.split())) for line in lines)
    return dg.MetadataValue.md("\n".join(f"- {line}" for line in escaped))


def picture(spec: Spec) -> dg.MetadataValue[str]:
    return dg.MetadataValue.md(
        f"![](data:image/png;base64,{base64.b64encode(to_png(spec, 1)).decode()})"
    )
