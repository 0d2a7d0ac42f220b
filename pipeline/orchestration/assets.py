"""An asset for each step of the study, and one for the report."""

from collections.abc import Iterator
from inspect import getdoc
from typing import Any

import dagster as dg

from pipeline.nightly.checks import CHECKS
from pipeline.nightly.exports import INDEX
from pipeline.orchestration import metadata
from pipeline.orchestration.daily import AUCTIONS, CLICKS
from pipeline.orchestration.jobs import WHAT_IF_REPORT
from pipeline.orchestration.names import Names
from pipeline.orchestration.project import plain_failure, project_of
from pipeline.steps.order import FITS, FRONTIER, STEPS
from pipeline.steps.step import Step


def step_asset(names: Names, step: Step[Any]) -> dg.AssetsDefinition:
    key = names.key(step.name)
    checks = {check.judge.__name__: check for check in CHECKS if check.step is step}
    implied = {earlier for need in step.needs for earlier in need.lineage()[:-1]}
    needs = [need.name for need in step.needs if need not in implied] or [AUCTIONS, CLICKS]

    @dg.asset(
        key=key,
        group_name=names.of(_group(step)),
        description=getdoc(step.lazy),
        deps=list(map(names.key, needs)),
        required_resource_keys={names.resource},
        check_specs=[
            dg.AssetCheckSpec(
                name, asset=key, description=getdoc(check.judge), blocking=check.can_block
            )
            for name, check in checks.items()
        ],
    )
    def asset(context: dg.AssetExecutionContext) -> Iterator[Any]:
        project = project_of(context, names)
        with plain_failure():
            study = project.study()
            result = study.compute(step)
            verdicts = {
                name: check.judge(result, study, project.exports) for name, check in checks.items()
            }
        results = [metadata.check_result(name, verdict, key) for name, verdict in verdicts.items()]
        # Judged before it is stored, or a later run could read what failed.
        if blocks := [verdict.text for verdict in verdicts.values() if verdict.outcome == "block"]:
            yield from results
            raise dg.Failure(" ".join(blocks), allow_retries=False)
        study.keep(step, result)
        yield dg.MaterializeResult(metadata=metadata.of_step(study, step), check_results=results)

    return asset


def report_asset(names: Names) -> dg.AssetsDefinition:
    last_steps = [step for step in STEPS if not any(step in other.needs for other in STEPS)]

    @dg.asset(
        key=names.key("report"),
        group_name=names.of("decision"),
        kinds={"html"},
        deps=[names.key(step.name) for step in last_steps],
        required_resource_keys={names.resource},
    )
    def report(context: dg.AssetExecutionContext) -> Iterator[Any]:
        """The report and its tables, in a folder for the window's last day."""
        project = project_of(context, names)
        with plain_failure():
            study = project.study()
            results = study.results()
            night, charts = project.exports.publish(results)
            study.finish(STEPS)
            project.days().drop_old()
        shown = metadata.of_report(project, project.exports.address(night.date), results, charts)
        shown |= metadata.link(project, "history", INDEX)
        if night.moved_from:
            shown["moved"] = f"The recommendation has moved. It was {night.told_before}."
        yield dg.MaterializeResult(metadata=shown)

    return report


def what_if_report(names: Names) -> dg.AssetSpec:
    """Define the what-if's asset, without which the UI shows no link or figure on its page."""
    return dg.AssetSpec(
        names.key(WHAT_IF_REPORT),
        description=f"The last what-if, made in the Launchpad of the job {names.of('what_if')}.",
        group_name=names.of("decision"),
        kinds={"html"},
        deps=[names.key(FITS[-1].name)],
    )


def _group(step: Step[Any]) -> str:
    if step in FITS:
        return "fits"
    return "replays" if STEPS.index(step) < STEPS.index(FRONTIER) else "decision"
