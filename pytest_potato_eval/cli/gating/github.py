"""`potato-eval github`: the steps of the GitHub action, which sets these options through the environment."""

from __future__ import annotations

from typing import Any

import click

from pytest_potato_eval.cli import Decorator
from pytest_potato_eval.github.action import Inputs, comment_step, gate_step
from pytest_potato_eval.github.carried import key_step, pack_step
from pytest_potato_eval.github.job import INPUT_PREFIX, WorkflowJob
from pytest_potato_eval.pipeline.baselines import DEFAULT_TAG
from pytest_potato_eval.pipeline.project import Project


def _input(name: str, **settings: Any) -> Decorator:
    return click.option(f"--{name}", envvar=f"{INPUT_PREFIX}_{name.upper().replace('-', '_')}", **settings)


@click.group("github", hidden=True)
def command() -> None:
    """The steps of the GitHub action. Use the action, not these."""


@command.command()
@_input("command", required=True)
@_input("baseline-from", type=click.Choice(["git", "artifact"]), default="git")
@_input("tag", default=DEFAULT_TAG)
@_input("move-baseline", type=bool)
@_input("accept", type=bool, default=False)
@_input("accept-label", default="")
@_input("cache", type=bool, default=True)
@_input("comment", type=bool, default=True)
@_input("name", default="")
@_input("token", required=True)
def gate(name: str, **inputs: Any) -> int:
    """Run the gate against a baseline that this checkout cannot change."""
    return gate_step(WorkflowJob.read(name), Inputs(**inputs))


@command.command()
@_input("comment", type=bool, default=True)
@_input("name", default="")
@_input("token", required=True)
def comment(comment: bool, name: str, token: str) -> None:
    """Put the gate's outcome in the pull request's comment."""
    if comment:
        comment_step(WorkflowJob.read(name), token)


@command.command("cache-key")
@_input("command", required=True)
@_input("cache", type=bool, default=True)
@_input("matrix", default="")
@_input("name", default="")
def cache_key(command: str, cache: bool, matrix: str, name: str) -> None:
    """Name the cache that holds this job's recordings and judge answers."""
    if cache:
        key_step(WorkflowJob.read(name), command, matrix)


@command.command("cache-pack")
@_input("name", default="")
def cache_pack(name: str) -> None:
    """Prune the recordings and judge answers, and gather the rest to be saved."""
    pack_step(WorkflowJob.read(name), Project.find().store)
