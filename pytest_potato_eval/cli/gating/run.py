"""`potato-eval run`: run and gate suites without pytest."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.gating.delivery import Delivery, delivery_options, run_options
from pytest_potato_eval.pipeline.options import FLAGS, RunOptions
from pytest_potato_eval.pipeline.project import (
    Project,
    configured_suite,
    suites_named,
    suites_using,
    unused_dataset,
)
from pytest_potato_eval.pipeline.running import RunInterrupted, SuiteRun
from pytest_potato_eval.reports.terminal import progress


@click.command("run")
@click.argument("datasets", nargs=-1, required=True, metavar="NAME[@REF]...")
@run_options(*(flag.name for flag in FLAGS.values() if flag.name not in ("dataset", "report")))
@delivery_options
def command(
    datasets: Sequence[str], report: Sequence[Path], junitxml: Path | None, as_json: bool, **given: Any
) -> int:
    """Run and gate the suites in potato.yaml that use a dataset, or one suite by its name."""
    delivery = Delivery(report, junitxml, as_json)
    project, verdicts = Project.find(), []
    try:
        # Keep whatever the target prints out of the report on standard output.
        with contextlib.redirect_stdout(sys.stderr):
            for run in _plan(project, RunOptions.from_given({**given, "dataset": datasets})):
                with progress(run.plan.experiment.suite, len(run.plan.order)) as advance:
                    verdicts.append(run.run(advance))
    except RunInterrupted as interruption:
        delivery.send([*verdicts, interruption.verdict], project.store)
        raise
    return delivery.send(verdicts, project.store)


def _plan(project: Project, options: RunOptions) -> list[SuiteRun]:
    runs = {}
    for name, ref in options.dataset_refs().items():
        suites = suites_using(project, {name: ref}) or suites_named(project, name)
        if not suites:
            raise unused_dataset(project, name)
        for suite_name in suites:
            suite = configured_suite(project, suite_name, options)
            dataset = suite.dataset.partition("@")[0]
            own = dataclasses.replace(options, datasets=(f"{dataset}@{ref}",) if ref else ())
            runs[suite_name] = SuiteRun(project, suite, own)
    return list(runs.values())
