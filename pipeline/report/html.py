"""What every page needs: templates that escape text, and the script that draws charts."""

from contextlib import suppress
from functools import cache

import jinja2
import vl_convert
from platformdirs import user_cache_path

from pipeline.errors import InputError
from pipeline.formatting import METRIC_NAMES, duration, number, percent, share, table_name
from pipeline.report.charts.style import VEGA_LITE
from pipeline.store.atomic import staged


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
    environment.filters["enumerated"] = enumerate
    environment.filters["table_name"] = table_name
    environment.globals["metric_names"] = METRIC_NAMES
    return environment


@cache
def vega() -> str:
    """Return the Vega JavaScript bundle. It takes seconds to build, so it is cached on disk."""
    folder = user_cache_path("auction-replay")
    path = folder / f"vega-{vl_convert.__version__}-{VEGA_LITE}.js"  # type: ignore[attr-defined]
    with suppress(OSError):
        return path.read_text("utf-8")
    bundle = vl_convert.javascript_bundle(vl_version=VEGA_LITE).replace("</script", r"<\/script")  # type: ignore[call-arg]
    with suppress(OSError, InputError), staged(folder) as staging:
        (staging / path.name).write_text(bundle, "utf-8")
    return bundle
