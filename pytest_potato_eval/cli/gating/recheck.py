"""`potato-eval experiment recheck`: was it my change, or the provider?"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import click

from pytest_potato_eval.cli.gating.delivery import from_root, run_options, tests_option
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say, stdout_kept_clean, warn
from pytest_potato_eval.gate import MetricVerdict
from pytest_potato_eval.pipeline.drift.recheck import (
    PASSED_OPTIONS,
    Recheck,
    check_commit,
    choose,
    drops,
    recheck,
)
from pytest_potato_eval.pipeline.options import FLAGS, RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.rescore import origin_of
from pytest_potato_eval.reports import wording
from pytest_potato_eval.reports.data import verdict_json
from pytest_potato_eval.reports.wording import delta, interval, metric_label, number, places_for
from pytest_potato_eval.text import plural, some

_OUTCOMES = {"regressed": "significant drop", "improved": "significant gain"}


@click.command("recheck")
@click.argument("ref", default="latest")
@click.option("--baseline", metavar="REF", help="Run this experiment's commit, not that of REF's baseline.")
@click.option("--allow-uncommitted", is_flag=True, help="Go on though the baseline had uncommitted changes.")
@run_options(*(FLAGS[name].name for name in PASSED_OPTIONS))
@tests_option
@json_option
def command(
    ref: str, baseline: str | None, allow_uncommitted: bool, tests: Sequence[str], as_json: bool, **given: Any
) -> int:
    """Run the commit of REF's baseline now, live, to tell your change from the provider's.

    REF is the run in question (default: latest). A tag, or a run with no baseline, is itself run again.
    Nothing is saved. Exits 0 only if no drop is found.
    """
    project, options = Project.find(), RunOptions.from_given(given)
    if options.repeats == "auto":
        raise click.UsageError("a recheck takes a fixed number of repeats.")
    old, run = choose(project.store, ref, baseline)
    warnings = check_commit(old, allow_uncommitted=allow_uncommitted)
    say(f"Running {old.suite} at commit {old.provenance['git']['commit'][:7]}, live.", err=True)
    with stdout_kept_clean():
        found = recheck(project, old, run, options, from_root(project, tests), warnings)
    if as_json:
        print_json(_json(found))
    else:
        _print(found)
    return int(found.cause != "none")


def _json(found: Recheck) -> dict[str, Any]:
    return {
        "suite": found.baseline.suite,
        "baseline_id": found.baseline.id,
        "commit": found.baseline.provenance["git"]["commit"],
        "experiment_id": found.run and found.run.id,
        "example_count": found.examples,
        "cause": found.cause,
        "conclusion": " ".join(_conclusion(found)),
        "warnings": found.warnings,
        "drift": verdict_json(found.drift)["metrics"],
        "change": None if found.change is None else verdict_json(found.change)["metrics"],
        "spending": [dataclasses.asdict(spent) for spent in found.drift.experiment.spending],
    }


def _print(found: Recheck) -> None:
    baseline = found.baseline
    say(f"{baseline.suite}: {plural(found.examples, 'example')}")
    say(f"baseline: {baseline.id}, run on {origin_of(baseline)[1][:10]}")
    say(f"this run: {found.run.id}\n" if found.run else "It was run again by itself, with no later run.\n")
    first = {metric.label: metric for metric in found.drift.metrics}
    second = {} if found.change is None else {metric.label: metric for metric in found.change.metrics}
    rows = [["metric", "baseline then", "baseline now", "then to now", "this run", "now to this run"]]
    for label in {**first, **second}:
        drift, change = first.get(label), second.get(label)
        then, now = (drift.baseline_mean, drift.mean) if drift else (None, None)
        metric = drift or second[label]
        places = places_for([then, now, change.mean if change else None], metric.spec)
        show = functools.partial(number, places=places)
        middle = show(now)
        if change and change.baseline_mean is not None and show(change.baseline_mean) != middle:
            middle += f" ({show(change.baseline_mean)} as this run is scored)"
        last = wording.now(change, places) if change else show(None)
        rows.append([metric_label(metric), show(then), middle, _step(drift), last, _step(change)])
    header, *body = (row if found.run else row[:4] for row in rows)
    print_table(header, body)
    say()
    for line in _conclusion(found):
        say(line)
    warn(found.warnings)


def _step(metric: MetricVerdict | None) -> str:
    if metric is None or metric.delta is None:
        return "not compared"
    outcome = wording.finding(metric)
    if metric.significant and not wording.is_significant_despite_interval(metric):
        outcome = _OUTCOMES.get(metric.verdict, "too small to count")
    return f"{delta(metric)} {interval(metric)} {outcome}"


def _conclusion(found: Recheck) -> Iterator[str]:
    if found.doubts:
        yield from (f"Cannot tell: {doubt.rstrip('.')}." for doubt in found.doubts)
        return
    if fallen := [metric.label for metric in drops(found.drift)]:
        yield (
            f"The baseline's own code now does worse on {some(fallen)}. Something outside the commit has "
            "changed: the provider's model, a service, an installed package or the environment."
        )
    if fallen := [metric.label for metric in drops(found.change)]:
        yield f"Your change does worse on {some(fallen)} than the baseline's code does now."
    if found.cause == "drift" and found.run:
        yield "Your change shows no significant drop beyond that, though a small one is not ruled out."
    elif found.cause == "unclear":
        yield "Cannot tell: the run fails, but neither step is a significant drop. Try more --repeats."
    elif found.cause == "none":
        yield "No significant drop was found."
