"""`potato-eval power`: what it would take to catch a given drop."""

from __future__ import annotations

import dataclasses

import click

from pytest_potato_eval.cli.output import json_option, print_json, print_table, say
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate.sample_sizes import Need, assumed_need, measured_needs
from pytest_potato_eval.pipeline.baselines import find_experiment, latest_run, load_baselines, stored_results
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import BaselineRef


@click.command("power")
@click.argument("ref", required=False, metavar="[SUITE | EXPERIMENT]")
@click.option("--drop", type=float, default=0.05, show_default=True, help="The drop in the mean to detect.")
@click.option("--baseline", metavar="REF", help="Measure noise against this run, not the run's own baseline.")
@click.option(
    "--flip-rate",
    type=click.FloatRange(0, 1),
    help="Plan with no runs: the share of pass/fail scores that change between two runs of the same code.",
)
@click.option(
    "--metrics", type=click.IntRange(1), default=1, help="With --flip-rate: how many metrics are gated."
)
@json_option
def command(
    ref: str | None, drop: float, baseline: str | None, flip_rate: float | None, metrics: int, as_json: bool
) -> None:
    """Say how many examples, or repeats, would catch a drop 80% of the time.

    The noise is that between an experiment (default: the latest) and its baseline.
    """
    if flip_rate is None:
        needs, source = _measured(ref or "latest", baseline, drop)
    elif ref or baseline:
        raise click.UsageError("--flip-rate cannot be combined with a suite, an experiment or --baseline.")
    else:
        needs, source = (
            [assumed_need(drop, flip_rate, metrics)],
            f"if {flip_rate:.0%} of scores flip between runs",
        )
    if as_json:
        print_json({"drop": drop, "power": 0.8, "metrics": [dataclasses.asdict(need) for need in needs]})
        return
    say(f"To catch a drop of {drop:g} 80% of the time, {source}:\n")
    print_table(
        ["metric", "pairs now", "examples needed", "or repeats needed"],
        ([need.key, need.pairs or "-", need.examples or "too many", need.repeats or "-"] for need in needs),
    )
    if flip_rate is None and not all(need.repeats for need in needs):
        say("\nUnder repeats, - means that no number is enough, or that these runs had no repeats.")


def _measured(ref: str, baseline: str | None, drop: float) -> tuple[list[Need], str]:
    store = Project.find().store
    experiment = latest_run(store, ref) or find_experiment(store, ref)
    refs = experiment.baselines[:1]
    if baseline:
        refs = (
            BaselineRef(ref=baseline, experiment_id=find_experiment(store, baseline, experiment.suite).id),
        )
    if not refs:
        raise PotatoEvalError(
            f"{experiment.id} has no baseline, and noise is measured between two runs. "
            "Run the suite again, name another run with --baseline, or assume a --flip-rate."
        )
    (other,) = load_baselines(store, experiment, refs)
    needs = measured_needs(stored_results(store, experiment), other, drop)
    return needs, f"given the noise between {experiment.id} and {other.ref}"
