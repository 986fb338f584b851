"""`potato-eval accept`: make last runs baselines, and stage that in git."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Sequence
from urllib.parse import quote

import click

from pytest_potato_eval.cli.gating.delivery import from_root, tests_option
from pytest_potato_eval.cli.output import say
from pytest_potato_eval.config.loading import base_name
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.accepting import Locate, accept, last_runs
from pytest_potato_eval.pipeline.marked_suites import SuiteRequest
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project, names_of
from pytest_potato_eval.records import Experiment

# What the plugin percent-encodes in the node id of a suite in potato.yaml.
_ESCAPED = re.compile(r"[\[\]%]|:(?=:)|^:|:$")


@click.command("accept")
@click.argument("suites", nargs=-1, metavar="[SUITE]...")
@click.option("--tag", metavar="TAG", help="The tag to move, in place of the one that the suite is gated by.")
@tests_option
def command(suites: Sequence[str], tag: str | None, tests: Sequence[str]) -> None:
    """Make each suite's last run its baseline, and stage that in git.

    The default is every suite of the last command. A matrix's name stands for all its combinations, and an
    experiment's id for that run. If any run is partial, filtered or has errors, nothing is changed.
    """
    project = Project.find()
    runs, warnings = last_runs(project, suites)
    lines = accept(project, runs, tag, _locator(project, from_root(project, tests)))
    say("\n".join([*lines, *warnings]))


def _locator(project: Project, tests: Sequence[str]) -> Locate:
    """pytest is started to find marked tests only if one is asked for, and only once."""

    @functools.cache
    def marked() -> dict[str, str]:
        try:
            return SuiteRequest(name="", options=RunOptions(baselines=("none",))).ask(project, tests)
        except PotatoEvalError:  # The runs are accepted by now, and only a hint is lost.
            return {}

    def locate(run: Experiment) -> list[str] | None:
        if run.suite in project.config.section("suites"):
            name = _ESCAPED.sub(lambda match: quote(match[0]), run.suite)
            return [f"{os.path.relpath(project.config.path)}::{name}"]
        found = [test for test, dataset in marked().items() if run.dataset in names_of(dataset)]
        ending = "::" + (base_name(run.suite) or run.suite).replace(".", "::")
        parts = (test.partition("::") for test in [one for one in found if one.endswith(ending)] or found)
        return [f"{os.path.relpath(path)}::{name}" for path, _, name in parts] or None

    return locate
