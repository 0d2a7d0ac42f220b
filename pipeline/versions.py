"""The versions of the code and of the libraries that a result depends on."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

_LIBRARIES = (
    "duckdb",
    "numba",
    "numpy",
    "polars",
    "pyarrow",
    "scipy",
    "statsmodels",
)


@cache
def versions() -> dict[str, str]:
    return {
        "auction-replay": version("auction-replay"),
        "source": source_digest()[:20],
        "python": platform.python_version(),
        **{name: version(name) for name in _LIBRARIES},
    }


@cache
def source_digest() -> str:
    """A digest of our own source, which tells apart two checkouts with one version number."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for package in ("estimators", "pipeline", "replay"):
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
