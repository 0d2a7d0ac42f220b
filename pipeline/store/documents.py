"""Small JSON files that carry a format version."""

import json
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.store import atomic

FORMAT_VERSION = 1


def write_document(path: Path, record: dict[str, Any]) -> None:
    with atomic.staged(path.parent) as staging:
        (staging / path.name).write_text(
            json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2), "utf-8"
        )


def read_document(path: Path) -> dict[str, Any] | None:
    try:
        return readable(json.loads(path.read_bytes()), path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not ours. Restore it, or remove it.") from error


def readable(record: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the record, unless a later release wrote it in a format that this cannot read."""
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {record['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade auction-replay."
        )
    return record
