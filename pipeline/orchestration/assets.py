"""An asset for each step of the study, and one for the report."""

from collections.abc import Iterator
from inspect import getdoc
from typing import Any

import dagster as dg

from pipeline.nightly.checks import CHECKS
from pipeline.nightly.exports import INDEX
from pipeline.orchestration import metadata
from pipeline.orchestration.daily import AUCTIONS, CLICKS
from pipeline.orchestration.project import Project, plain_failure
from pipeline.report.findings import Findings
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.order import FITS, STEPS
from pipeline.steps.study import Step


def step_asset(step: Step[Any]) -> dg.AssetsDefinition:
    checks = {check.judge.__name__: check for check in CHECKS if check.step is step}
    implied = {earlier for need in step.needs for earlier in need.lineage()[:-1]}

    @dg.asset(
        name=step.name,
        group_name="fits"
        if step in FITS
        else "replays"
        if STEPS.index(step) < STEPS.index(FRONTIER)
        else "decision",
        description=getdoc(step.compute),
        deps=[need.name for need in step.needs if need not in implied] or [AUCTIONS, CLICKS],
        check_specs=[
            dg.AssetCheckSpec(
                name, asset=step.name, description=getdoc(check.judge), blocking=check.can_block
            )
            for name, check in checks.items()
        ],
    )
    def asset(project: Project) -> Iterator[Any]:
        with plain_failure():
            study = project.study()
            result = step.compute(study)
            verdicts = {
                name: check.judge(result, study, project.exports) for name, check in checks.items()
            }
        results = [
            metadata.check_result(name, verdict, step.name) for name, verdict in verdicts.items()
        ]
        # Judged before it is stored, or a later run could read what failed.
        if blocks := [verdict.text for verdict in verdicts.values() if verdict.outcome == "block"]:
            yield from results
            raise dg.Failure(" ".join(blocks), allow_retries=False)
        study.keep(step, result)
        yield dg.MaterializeResult(metadata=metadata.of_step(study, step), check_results=results)

    return asset


@dg.asset(
    group_name="decision",
    kinds={"html"},
    deps=[step.name for step in STEPS if not any(step in other.needs for other in STEPS)],
)
def report(project: Project) -> dg.MaterializeResult[None]:
    """The report and its tables, in a folder for the window's last day."""
    with plain_failure():
        study = project.study()
        found = Findings.of(study)
        night, charts = project.exports.publish(found)
        study.finish(STEPS)
        project.days().drop_old()
    shown = metadata.of_report(project, night.date, found, charts) | metadata.link(
        project, "history", INDEX
    )
    if night.moved_from:
        shown["moved"] = f"The recommendation has moved. It was {night.moved_from}."
    return dg.MaterializeResult(metadata=shown)
