"""Options and output shared by the commands that produce a verdict."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval import hooks
from pytest_potato_eval.cli import Decorator, stacked
from pytest_potato_eval.cli.output import json_option, print_json, stdout_kept_clean
from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.pipeline.baselines import tables_for
from pytest_potato_eval.pipeline.options import FLAGS
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.reports.cases import render_junit
from pytest_potato_eval.reports.data import report_json
from pytest_potato_eval.reports.report_files import Outlets, clear_report_file, write_report_file
from pytest_potato_eval.reports.side_by_side import table_lines
from pytest_potato_eval.reports.terminal import render
from pytest_potato_eval.store import Store

_FILE = click.Path(dir_okay=False, path_type=Path)


def run_options(*names: str) -> Decorator:
    """The named run options, as declared in `pipeline.options.FLAGS`."""
    options = [
        click.option(
            f"--{flag.name}",
            is_flag=flag.metavar is None,
            multiple=flag.is_repeatable,
            metavar=flag.metavar,
            help=flag.help + (" Repeatable." if flag.is_repeatable else ""),
        )
        for flag in FLAGS.values()
        if flag.name in names
    ]
    return stacked(*options)


def delivery_options(command: Callable[..., int]) -> Callable[..., int]:
    """Add the options that say where verdicts go. The command receives them as one `delivery`."""

    @json_option
    @run_options("report")
    @click.option("--junitxml", type=_FILE, help="Write the gate's testcases as JUnit XML.")
    @functools.wraps(command)
    def with_delivery(report: Sequence[Path], junitxml: Path | None, as_json: bool, **others: Any) -> int:
        return command(delivery=Delivery(report, junitxml, as_json), **others)

    return with_delivery


class Delivery:
    """Where a command sends its verdicts: the terminal, JUnit, GitHub Actions, report files and hooks.

    Creating one deletes an earlier run's files, so a run that fails to start leaves no stale "passed".
    """

    def __init__(self, report: Sequence[Path], junitxml: Path | None, as_json: bool) -> None:
        self.report, self.junitxml = report, junitxml
        # Paths are made absolute now, because a target may change the working folder.
        self._outlets = Outlets([Path(path).absolute() for path in report], hooks.active)
        self._junitxml, self._as_json = junitxml and junitxml.absolute(), as_json
        if self._junitxml:
            clear_report_file(self._junitxml)
        with stdout_kept_clean():
            self._outlets.prepare()

    def send(self, verdicts: Sequence[Verdict], store: Store, tables: Sequence[SideBySide] = ()) -> int:
        """Print and write the verdicts, and return the exit code. By default, each matrix gets a table."""
        tables = tables or tables_for(verdicts, store)
        if self._as_json:
            print_json(report_json(verdicts, tables))
        else:
            for index, lines in enumerate([*map(render, verdicts), *map(table_lines, tables)]):
                if index:
                    click.echo()
                for line in lines:
                    click.secho(line.text, fg=line.colour, bold=line.bold)
        if os.environ.get("GITHUB_ACTIONS"):
            from pytest_potato_eval.reports.github_runner import publish

            # The runner reads both streams.
            publish(verdicts, sys.stderr if self._as_json else sys.stdout, tables)
        try:
            if self._junitxml:
                write_report_file(self._junitxml, render_junit(verdicts))
        finally:
            with stdout_kept_clean():
                self._outlets.send(verdicts, store, tables)
        return int(any(verdict.failed for verdict in verdicts))


tests_option = click.option(
    "--tests", multiple=True, metavar="PATH", help="Where pytest should look for marked suites. Repeatable."
)


def from_root(project: Project, tests: Sequence[str]) -> list[str]:
    """The paths relative to the project's folder, in which pytest is started."""
    return [os.path.relpath(Path(path).resolve(), project.config.root.resolve()) for path in tests]
