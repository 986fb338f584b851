"""`potato-eval rewards`: export rubric results as reward data."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click

from pytest_potato_eval.cli.file_options import output_option
from pytest_potato_eval.cli.output import say, say_skipped, warn, write
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.training import RUBRIC_JUDGES, Rewards, json_lines
from pytest_potato_eval.pipeline.baselines import find_experiment
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import plural


@click.command("rewards")
@click.argument("ref", metavar="[EXPERIMENT]", default="latest")
@click.option("--metric", "metrics", multiple=True, help="Only this metric. Repeatable.")
@click.option("--split", "splits", multiple=True, help="Only this split. Repeatable.")
@output_option
def command(ref: str, metrics: Sequence[str], splits: Sequence[str], output: Path | None) -> None:
    """Write rubric results as JSONL reward data.

    EXPERIMENT is an id, [SUITE@]TAG or [SUITE@]latest.
    """
    store = Project.find().store
    experiment = find_experiment(store, ref)
    rewards = Rewards(store, experiment, metrics=metrics, splits=splits)
    say_skipped(rewards.skipped, "result")
    if not rewards.count:
        raise PotatoEvalError(
            f"{experiment.id} has no result with criteria. They come from {' and '.join(RUBRIC_JUDGES)}."
        )
    write(output, json_lines(rewards.rows()))
    say(f"Exported {plural(rewards.count, 'row')} of {experiment.id}.", err=True)
    warn(rewards.warnings)
