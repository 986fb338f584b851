"""`potato-eval accept`: make last runs baselines, and stage that in git."""

from __future__ import annotations

from collections.abc import Sequence

import click

from pytest_potato_eval.cli.output import say
from pytest_potato_eval.pipeline.accepting import accept, last_runs
from pytest_potato_eval.pipeline.project import Project


@click.command("accept")
@click.argument("suites", nargs=-1, metavar="[SUITE]...")
@click.option("--tag", metavar="TAG", help="The tag to move, in place of the one that the suite is gated by.")
def command(suites: Sequence[str], tag: str | None) -> None:
    """Make each suite's last run its baseline, and stage that in git.

    The default is every suite of the last command. A matrix's name stands for all its combinations, and an
    experiment's id for that run. If any run is partial, filtered or has errors, nothing is changed.
    """
    project = Project.find()
    runs, warnings = last_runs(project, suites)
    lines = accept(project, runs, tag)
    say("\n".join([*lines, *warnings]))
