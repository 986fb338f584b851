"""`potato-eval experiment`: look at, tag, compare, rescore, import, merge and prune stored runs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.file_options import FILE, file_options
from pytest_potato_eval.cli.gating.delivery import (
    Delivery,
    delivery_options,
    from_root,
    run_options,
    tests_option,
)
from pytest_potato_eval.cli.gating.recheck import command as recheck
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say, stdout_kept_clean
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline import baselines as stored
from pytest_potato_eval.pipeline.baselines import table_of
from pytest_potato_eval.pipeline.importing.experiments import import_run
from pytest_potato_eval.pipeline.importing.reading import one_run, read_results
from pytest_potato_eval.pipeline.marked_suites import with_suite
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.rescore import rescore as rescore_outputs
from pytest_potato_eval.pipeline.shards import find_shards
from pytest_potato_eval.pipeline.shards import merge as merge_shards
from pytest_potato_eval.records import RESCORED, BaselineRef, Experiment, GatePolicy
from pytest_potato_eval.reports.next_steps import Revisited
from pytest_potato_eval.reports.wording import aggregate_figures, number, stored_status
from pytest_potato_eval.store.git import move_tag
from pytest_potato_eval.text import plural

_suite_option = click.option("--suite", help="Only this suite's experiments.")


@click.group("experiment")
def command() -> None:
    """List, tag, compare, rescore, recheck, merge and prune experiments.

    Name one by its id, by a tag, by `latest`, or by SUITE@TAG.
    """


@command.command("list")
@_suite_option
@json_option
def list_experiments(suite: str | None, as_json: bool) -> None:
    """List experiments, newest first."""
    store = Project.find().store
    experiments, tags = store.experiments.list(suite), store.experiments.tags()
    if as_json:
        print_json(
            [{**experiment.to_json(), "tags": tags.get(experiment.id, [])} for experiment in experiments]
        )
    elif not experiments:
        say(f"No experiments in {store.path}. Run one with: pytest --potato-dataset NAME")
    else:
        print_table(
            ["id", "suite", "dataset", "tags", "commit", "verdict", "scores"],
            (_row(experiment, tags.get(experiment.id, [])) for experiment in experiments),
        )


@command.command()
@click.argument("ref")
@click.option("--results", "with_results", is_flag=True, help="Show each example's results too.")
@json_option
def show(ref: str, with_results: bool, as_json: bool) -> None:
    """Show one experiment."""
    store = Project.find().store
    experiment = stored.find_experiment(store, ref)
    tags = store.experiments.tags().get(experiment.id, [])
    results = store.experiments.results(experiment.id) if with_results else None
    if as_json:
        listed = {"results": [result.to_json() for result in results]} if results else {}
        print_json({**experiment.to_json(), "tags": tags, **listed})
        return
    for label, value in zip(
        ("id", "suite", "dataset", "tags", "commit", "verdict"), _row(experiment, tags), strict=False
    ):
        say(f"{label + ':':9}{value or '-'}")
    if rescored := experiment.provenance.get(RESCORED):
        say(f"outputs: from {rescored['outputs_of']}, run at {rescored['outputs_at']}")
    say(f"created: {experiment.created_at}\n")
    print_table(
        ["metric", "mean", "low", "high", "scored", "errors"],
        (
            [name, *(number(value, places=places) for value in (a.mean, a.ci_low, a.ci_high)), a.n, a.errors]
            for name, a, places in aggregate_figures(experiment)
        ),
    )
    if results:
        say()
        keys = [metric.key for metric in experiment.metrics]
        print_table(
            ["example", *keys, "output"],
            (
                [
                    result.example.id,
                    *(
                        "error" if any(s.error for s in result.scores(key)) else number(result.mean(key))
                        for key in keys
                    ),
                    trial.error.message if (trial := result.trials[0]).error else trial.outputs,
                ]
                for result in results
            ),
        )


@command.command("tag")
@click.argument("ref")
@click.argument("tag")
def tag_experiment(ref: str, tag: str) -> None:
    """Point TAG at an experiment. Unlike `potato-eval accept`, it takes a filtered or errored run."""
    store = Project.find().store
    experiment = stored.find_experiment(store, ref)
    suite, _, name = ref.rpartition("@")
    if name == "latest" and (newest := store.experiments.list(suite or None)[0]).id != experiment.id:
        raise PotatoEvalError(
            f"the latest run is {experiment.id}, but the rescore {newest.id} is newer. Name one by its id."
        )
    advice = move_tag(store, experiment, tag)
    say("\n".join([f"{experiment.suite}: the tag {tag!r} now names {experiment.id}.", *advice]))
    if ref == "latest" and (others := {run.suite for run in store.experiments.list()} - {experiment.suite}):
        say(f"Other suites keep their tags: {', '.join(sorted(others))}. Name one as SUITE@latest.", err=True)
    if errors := sum(aggregate.errors for aggregate in experiment.aggregates.values()):
        say(f"Warning: it has {plural(errors, 'error')}, which later runs cannot be compared with.", err=True)


@command.command()
@click.argument("suite")
@click.argument("tag")
def untag(suite: str, tag: str) -> None:
    """Remove one of a suite's tags. The experiment stays."""
    Project.find().store.experiments.untag(suite, tag)
    say(f"{suite}: removed the tag {tag!r}.")


@command.command()
@click.argument("baseline")
@click.argument("candidate")
@click.argument("others", nargs=-1)
@delivery_options
def compare(baseline: str, candidate: str, others: Sequence[str], delivery: Delivery) -> int:
    """Gate CANDIDATE against BASELINE, by the candidate's own policy. Exits 1 if it fails.

    OTHERS are gated against BASELINE too, and then one table shows all the runs side by side.
    """
    store = Project.find().store
    candidates = [stored.find_experiment(store, name) for name in (candidate, *others)]
    old = stored.find_experiment(store, baseline, candidates[0].suite)
    named = {old.id: baseline}
    for name, new in zip((candidate, *others), candidates, strict=True):
        if new.shard:
            raise PotatoEvalError(
                f"{new.id} is a shard, which has no verdict. Use `potato-eval experiment merge`."
            )
        if new.id in named:
            raise PotatoEvalError(
                f"{named[new.id]} and {name} are both {new.id}, so nothing would be checked."
            )
        named[new.id] = name
    ref = old.id if baseline.rpartition("@")[2] == "latest" else baseline
    verdicts = [
        Revisited.of(stored.compare(store, new, [BaselineRef(ref=ref, experiment_id=old.id)]))
        for new in candidates
    ]
    return delivery.send(verdicts, store, [table_of([old, *candidates], store)] if others else ())


@command.command()
@click.argument("ref")
@run_options("baseline", "tag", "strict", "concurrency", "resume", "max-calls", "max-cost")
@tests_option
@delivery_options
def rescore(ref: str, tests: Sequence[str], delivery: Delivery, **given: Any) -> int:
    """Score REF's stored outputs with today's evaluators, and gate that as a new experiment.

    The target is not called. Judges are.
    """
    project = Project.find()
    source = stored.find_experiment(project.store, ref)
    kept = {
        "repeats": source.max_repeats or source.repeats,
        "strict": given["strict"] or source.policy.strict,
    }
    options = RunOptions.from_given({**given, **kept})
    work = functools.partial(rescore_outputs, source, options)
    with stdout_kept_clean():
        verdict = with_suite(project, source.suite, options, from_root(project, tests), work)
    return delivery.send([verdict], project.store)


command.add_command(recheck)


@command.command("import")
@click.argument("file", type=FILE)
@click.option("--suite", required=True, metavar="NAME", help="The suite that the experiment belongs to.")
@click.option(
    "--where", multiple=True, metavar="KEY=VALUE", help="Choose one of the file's runs. Repeatable."
)
@click.option(
    "--score",
    "scores",
    multiple=True,
    metavar="NAME",
    help="A column or a named score to import. Repeatable.",
)
@click.option(
    "--lower-is-better", multiple=True, metavar="NAME", help="A score that should fall. Repeatable."
)
@click.option("--example-column", "example", metavar="NAME", help="A table's column of example ids.")
@click.option("--repeat-column", "repeat", metavar="NAME", help="A table's column of repeats.")
@click.option(
    "--allow-removed", is_flag=True, help="Accept a file that lacks examples or metrics of the baseline."
)
@click.option("--resample", type=click.Choice(["repeats", "examples"]), help="As gate.resample.")
@click.option(
    "--new-examples", type=click.Choice(["compare", "must_pass", "ignore"]), help="As gate.new_examples."
)
@file_options
@run_options("baseline", "tag")
@delivery_options
def import_results(
    *,
    file: Path,
    suite: str,
    where: Sequence[str],
    scores: Sequence[str],
    lower_is_better: Sequence[str],
    allow_removed: bool,
    resample: str | None,
    new_examples: str | None,
    baseline: tuple[str, ...],
    tag: str | None,
    delivery: Delivery,
    **reading: Any,
) -> int:
    """Make an experiment from results that exist elsewhere, and gate it.

    FILE is a table of example, score and repeat, promptfoo's JSON output, or an Inspect log.
    """
    project = Project.find()
    options = RunOptions(baselines=baseline, tag=tag)
    with stdout_kept_clean():
        found = read_results(file, scores, {**reading, "note": functools.partial(say, err=True)})
    verdict = import_run(
        project,
        one_run(found, file, where),
        file,
        options,
        suite=suite,
        scores=scores,
        lower_is_better=lower_is_better,
        allow_removed=allow_removed,
        policy=GatePolicy(resample=resample, new_examples=new_examples),
    )
    return delivery.send([verdict], project.store)


@command.command()
@click.argument("shards", nargs=-1, metavar="[ID | FOLDER]...")
@run_options("baseline", "tag")
@delivery_options
def merge(shards: Sequence[str], baseline: tuple[str, ...], tag: str | None, delivery: Delivery) -> int:
    """Join shards into one experiment and gate it.

    Give the shards' ids, or folders that hold the shard jobs' stores. With neither, the shards are those in
    this store that no merge has used.
    """
    store = Project.find().store
    options = RunOptions(baselines=baseline, tag=tag)
    return delivery.send(merge_shards(store, find_shards(store, shards), options), store)


@command.command()
@click.option(
    "--keep", default=10, type=click.IntRange(0), show_default=True, help="Untagged runs to keep per suite."
)
@click.option(
    "--older-than", type=click.FloatRange(0, 36500), metavar="DAYS", help="Keep anything newer as well."
)
@_suite_option
@click.option("--dry-run", is_flag=True, help="List what would be removed, and remove nothing.")
def prune(keep: int, older_than: float | None, suite: str | None, dry_run: bool) -> None:
    """Remove old untagged experiments. Tagged ones stay, and so do the baselines of the runs kept."""
    store = Project.find().store
    experiments = stored.prunable(store, keep=keep, older_than_days=older_than, suite=suite)
    for experiment in experiments:
        if not dry_run:
            store.experiments.delete(experiment.id)
        say(f"{experiment.id}  {experiment.suite}")
    say(f"{'Would remove' if dry_run else 'Removed'} {plural(len(experiments), 'experiment')}.")


def _row(experiment: Experiment, tags: Sequence[str]) -> list[str]:
    return [
        experiment.id,
        experiment.suite,
        f"{experiment.dataset}@{experiment.dataset_version}",
        ", ".join(tags),
        experiment.provenance.get("git", {}).get("commit", "")[:7],
        stored_status(experiment),
        ", ".join(
            f"{name} {number(a.mean, places=places)}" for name, a, places in aggregate_figures(experiment)
        ),
    ]
