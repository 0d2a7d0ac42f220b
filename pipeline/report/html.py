"""What every page needs: templates that escape text, and the script that draws charts."""

from functools import cache

import jinja2
import vl_convert

from pipeline.report.charts.style import VEGA_LITE
from pipeline.words import duration, number, percent, share


@cache
def templates(package: str = "pipeline.report") -> jinja2.Environment:
    loaders = [jinja2.PackageLoader(name) for name in (package, "pipeline.report")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"lift": percent, "share": share, "number": number, "duration": duration}
    return environment


@cache
def vega() -> str:
    bundle = vl_convert.javascript_bundle(vl_version=VEGA_LITE)  # type: ignore[call-arg]
    return bundle.replace("</script", r"<\/script")
