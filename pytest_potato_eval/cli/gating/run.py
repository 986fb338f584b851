"""`potato-eval run`: run and gate suites without pytest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.gating.delivery import Delivery, delivery_options, run_options
from pytest_potato_eval.cli.output import stdout_kept_clean
from pytest_potato_eval.pipeline.marked_suites import with_suites
from pytest_potato_eval.pipeline.options import FLAGS, RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.running import RunInterrupted, SuiteRun
from pytest_potato_eval.reports.terminal import progress
from pytest_potato_eval.runner.suite import Suite


@click.command("run")
@click.argument("datasets", nargs=-1, metavar="[NAME[@REF]]...")
@run_options(*(flag.name for flag in FLAGS.values() if flag.name not in ("dataset", "report")))
@delivery_options
def command(datasets: Sequence[str], delivery: Delivery, **given: Any) -> int:
    """Run and gate the suites in potato.yaml that use a dataset, or one suite by its name.

    The default is every suite in potato.yaml.
    """
    project = Project.find()
    options = RunOptions.from_given({**given, "dataset": datasets})
    flags = _as_pytest_flags({**given, "report": delivery.report}, delivery.junitxml)
    try:
        with stdout_kept_clean():
            runs = with_suites(project, options, _planned, pytest_flags=flags)
            verdicts = SuiteRun.run_all(runs, progress)
    except RunInterrupted as interruption:
        delivery.send(interruption.verdicts, project.store)
        raise
    return delivery.send(verdicts, project.store)


def _planned(options: RunOptions, project: Project, suite: Suite) -> SuiteRun:
    return SuiteRun(project, suite, options)


def _as_pytest_flags(given: Mapping[str, Any], junitxml: Path | None) -> list[str]:
    flags = [f"--junitxml={junitxml}"] if junitxml else []
    for flag in FLAGS.values():
        value = given.get(flag.keyword)
        for one in filter(None, value if isinstance(value, tuple) else [value]):
            flags.append(f"--potato-{flag.name}{f'={one}' if flag.metavar else ''}")
    return flags
