"""The study, and the what-if."""

import re
from pathlib import Path

import dagster as dg

from pipeline.errors import InputError
from pipeline.nightly.exports import WHAT_IF
from pipeline.nightly.what_if import what_if
from pipeline.orchestration import metadata
from pipeline.orchestration.project import Project, plain_failure

# The UI has every event. The terminal needs only trouble.
_QUIET = {"loggers": {"console": {"config": {"log_level": "WARNING"}}}}

study_job = dg.define_asset_job(
    "study",
    config=_QUIET,
    description="Read the days that have changed, refit on the window, replay and report.",
)

_EXAMPLE = {
    "name": "squash",
    "policies": [{"name": "squash", "exponent": [0.25, 0.5, 0.75]}],
    "study": {"max_clicks_loss": 0.05},
}


@dg.op(
    config_schema={
        "name": dg.Field(
            str, description="Of the report's folder. An earlier one of this name is replaced."
        ),
        "policies": dg.Field([dict], description="As [[policies]] in the config."),
        "study": dg.Field(dict, default_value={}, description="Keys of [study] to change."),
    },
)
def try_policies(context: dg.OpExecutionContext, project: Project) -> None:
    """Replay other policies with the stored fits, and write a report of its own."""
    asked = context.op_config
    with plain_failure():
        if not re.fullmatch(r"\w[\w .-]{0,79}", name := asked["name"]):
            raise InputError(
                f"The name {name!r} cannot be a folder's. Use letters, digits, spaces and dashes."
            )
        found = what_if(
            project.store,
            project.mapper(),
            asked["policies"],
            asked["study"],
            Path(project.config).parent,
        )
        charts = project.exports.publish_what_if(found, name)
    shown = metadata.of_report(project, f"{WHAT_IF}/{name}", found, charts)
    context.log_event(dg.AssetMaterialization("what_if_report", metadata=shown))


@dg.job(name="what_if", config={"ops": {"try_policies": {"config": _EXAMPLE}}, **_QUIET})
def what_if_job() -> None:
    """Change the policies in the Launchpad, and get a report without refitting."""
    try_policies()
