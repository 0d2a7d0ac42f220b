"""The keys of the config that can change a report, and which of them differ between two."""

import hashlib
import json
from collections.abc import Iterator, Mapping

from pipeline.config import Settings

_OPERATIONAL = {"nightly", "cluster"}
_SHOWN_IN_REPORTS = {"window_days", "stale_after_days"}
_LOGS = {"logs", "clicks"}


def config_digests(settings: Settings) -> dict[str, str]:
    """Digest each key that is not at its default. A key that names a file counts by its content."""
    # The logs count by name alone: they are large, and the stored days stand for their content.
    without_logs = settings.model_copy(
        update={"input": settings.input.model_copy(update=dict.fromkeys(_LOGS))}
    )
    document = without_logs.fingerprint(Settings.model_fields.keys() - _OPERATIONAL)[0]
    named = settings.model_dump(
        include={"input": _LOGS, "nightly": _SHOWN_IN_REPORTS}, exclude_defaults=True
    )
    return {
        key: hashlib.sha256(json.dumps(setting).encode()).hexdigest()[:12]
        for key, setting in sorted([*leaves(document), *leaves(named)])
    }


def changed_keys(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    return sorted(key for key in {*before, *after} if before.get(key) != after.get(key))


def leaves(node: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Yield each (key, value) of a config, with keys spelt as in `policies[1].exponent`."""
    if isinstance(node, dict):
        for name, child in node.items():
            yield from leaves(child, f"{key}.{name}" if key else name)
    elif isinstance(node, list) and all(isinstance(table, dict) for table in node):
        for number, table in enumerate(node, 1):
            yield from leaves(table or True, f"{key}[{number}]")
    else:
        yield key, node
