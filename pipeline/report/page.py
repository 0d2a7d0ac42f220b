"""`report.html`: one page that needs no network."""

from functools import cache
from importlib.metadata import version

import jinja2
import vl_convert

from pipeline.report.charts.gallery import gallery
from pipeline.report.charts.style import VEGA_LITE
from pipeline.report.findings import Findings
from pipeline.steps.frontier import describe, percent, within_limits
from pipeline.steps.rule import GOOD_FIDELITY

_TOP_POLICIES = 8


def render_page(found: Findings) -> str:
    ranked = within_limits(found.frontier.table, found.settings.study)
    return (
        _templates()
        .get_template("report.html")
        .render(
            vars(found),
            simulated=found.simulated,
            warnings=found.warnings,
            logged=found.frontier.table.row(0, named=True),
            top=ranked.head(_TOP_POLICIES).to_dicts(),
            charts=gallery(found),
            config=found.settings.model_dump_json(indent=2, exclude_defaults=True),
            vega=_vega(),
            version=version("auction-replay"),
            good_fidelity=GOOD_FIDELITY,
        )
    )


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"describe": describe, "lift": percent, "share": _share, "number": _number}
    return templates


@cache
def _vega() -> str:
    bundle = vl_convert.javascript_bundle(vl_version=VEGA_LITE)  # type: ignore[call-arg]
    return bundle.replace("</script", r"<\/script")


def _share(share: float | None) -> str:
    """A share that is short of all never reads as 100%."""
    if share is None:
        return "n/a"
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def _number(number: float | None, decimals: int = 0) -> str:
    return "n/a" if number is None else f"{number:,.{decimals}f}".replace("-", "−")
