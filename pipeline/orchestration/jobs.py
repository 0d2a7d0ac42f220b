"""The study, and the what-if.

Both run in process, as a process for each step would spend longer on imports than on work.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dagster as dg

from pipeline.errors import InputError
from pipeline.nightly.exports import WHAT_IF
from pipeline.nightly.what_if import what_if
from pipeline.orchestration import metadata
from pipeline.orchestration.names import Names
from pipeline.orchestration.project import plain_failure, project_of

WHAT_IF_REPORT = "what_if_report"
_EXAMPLE = {
    "name": "squash",
    "policies": [{"name": "squash", "exponent": [0.25, 0.5, 0.75]}],
    "study": {"max_clicks_loss": 0.05},
}


def study_job(
    names: Names,
    assets: Sequence[dg.AssetsDefinition],
    tags: Mapping[str, str],
    run_config: Mapping[str, Any],
) -> Any:
    """Define the study's asset job. It is typed `Any`, as Dagster exports no name for its type."""
    # A selection of assets would also take in checks that others have put on them.
    selection = dg.AssetSelection.assets(*assets).without_checks() | dg.AssetSelection.checks(
        *(key for asset in assets for key in asset.check_keys)
    )
    return dg.define_asset_job(
        names.of("study"),
        selection=selection,
        config=run_config or None,
        tags=tags,
        executor_def=dg.in_process_executor,
        description="Read the days that have changed, refit on the window, replay and report.",
    )


def what_if_job(
    names: Names, tags: Mapping[str, str], run_config: Mapping[str, Any]
) -> dg.JobDefinition:
    @dg.op(
        name=names.of("try_policies"),
        required_resource_keys={names.resource},
        out=dg.Out(dg.Nothing),
        config_schema={
            "name": dg.Field(
                str, description="Of the report's folder. An earlier one of this name is replaced."
            ),
            "policies": dg.Field([dict], description="As [[policies]] in the config."),
            "study": dg.Field(dict, default_value={}, description="Keys of [study] to change."),
        },
    )
    def try_policies(context: dg.OpExecutionContext) -> None:
        """Replay other policies with the stored fits, and write a report of its own."""
        asked, project = context.op_config, project_of(context, names)
        with plain_failure():
            if not re.fullmatch(r"\w[\w .-]{0,79}", name := asked["name"]):
                raise InputError(
                    f"The name {name!r} cannot be a folder's. Use letters, digits, spaces and "
                    "dashes."
                )
            results = what_if(
                project.store,
                project.settings().cluster.scheduler,
                asked["policies"],
                asked["study"],
                Path(project.config).parent,
            )
            charts = project.exports.publish_what_if(results, name)
        shown = metadata.of_report(project, f"{WHAT_IF}/{name}", results, charts)
        context.log_event(dg.AssetMaterialization(names.key(WHAT_IF_REPORT), metadata=shown))

    @dg.job(
        name=names.of("what_if"),
        config={"ops": {try_policies.name: {"config": _EXAMPLE}}, **run_config},
        tags=tags,
        executor_def=dg.in_process_executor,
    )
    def job() -> None:
        """Change the policies in the Launchpad, and get a report without refitting."""
        try_policies()

    return job
