"""How often, and how soon, the sensor tries the same files and config again.

Each run's tags say which attempt it was, so the count needs no state but the last run.
"""

import hashlib
import json
import time

import dagster as dg

from pipeline.config import Settings
from pipeline.nightly.config_keys import config_digests

FOLDER, CONFIG, FILES, ATTEMPT, BLOCKED = (
    f"auction-replay/{name}" for name in ("folder", "config", "files", "attempt", "blocked")
)


def digest(contents: object) -> str:
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()[:12]


def config_digest(settings: Settings) -> str:
    """Digest the config, operational keys included, since they can be what mends a failure."""
    operation = settings.model_dump(mode="json", include={"nightly", "cluster"})
    return digest([config_digests(settings), operation])


def is_worth_repeating(run: dg.DagsterRun) -> bool:
    """Say whether a retry could help. A missing or corrupt day must wait for its files."""
    return run.status == dg.DagsterRunStatus.FAILURE and BLOCKED not in run.tags


def next_attempt(
    last: dg.RunRecord | None, settings: Settings, files: str | None
) -> dict[str, str] | dg.SkipReason:
    """The tags of the next run, or why there is none.

    `files` is the signature of the files that are still to be read, if there are any.
    """
    tags = {CONFIG: config_digest(settings), ATTEMPT: "1"} | ({FILES: files} if files else {})
    if last is None:
        return tags
    run, nightly = last.dagster_run, settings.nightly
    if run.tags.get(CONFIG, tags[CONFIG]) != tags[CONFIG] or files not in (
        None,
        run.tags.get(FILES),
    ):
        return tags
    until = "The next comes with a new file, an edit to the config or the nightly schedule."
    if run.status == dg.DagsterRunStatus.CANCELED:
        return dg.SkipReason(f"The last run was canceled. {until}")
    made = int(run.tags.get(ATTEMPT, 1))
    if made > nightly.retries:
        return dg.SkipReason(f"These files and this config have had {made} runs. {until}")
    wait = (last.end_time or 0) + (made - 1) * nightly.retry_seconds - time.time()
    if wait > 0 and run.status == dg.DagsterRunStatus.FAILURE:
        return dg.SkipReason(f"Attempt {made} failed. The next is in {wait:,.0f} seconds.")
    return tags | {ATTEMPT: str(made + 1)}
