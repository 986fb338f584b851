"""`potato-eval review`: manage the review queue and curate datasets from it."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.file_options import FILE, file_options, tag_option
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say, warn
from pytest_potato_eval.cli.production.labels import method_option
from pytest_potato_eval.curation import annotation_status, curating, instances, trace_rules
from pytest_potato_eval.curation.automation import Automation
from pytest_potato_eval.curation.curating import Curated
from pytest_potato_eval.curation.queue import Queue, set_paused
from pytest_potato_eval.curation.trace_rules import is_enabled
from pytest_potato_eval.curation.traces import logs
from pytest_potato_eval.curation.traces.trace_files import is_vendor_export, read_file
from pytest_potato_eval.datasets.columns import KNOWN_COLUMNS, ColumnMapper, Overrides
from pytest_potato_eval.datasets.example_files import read_dataset
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.rows import read_rows
from pytest_potato_eval.files.shape import ShapeError
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.pipeline.baselines import find_experiment
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import Example
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import plural, some


@click.group("review")
def command() -> None:
    """Queue instances for people to label, and curate them into datasets."""


@command.command()
@click.argument("file", type=FILE, required=False)
@click.option("--traces", is_flag=True, help="Read the file as traces, if that is not recognised.")
@click.option("--experiment", metavar="REF", help="Instead of a file: an experiment's examples and outputs.")
@click.option("--input", "inputs", multiple=True, metavar="COLUMN", help="The inputs. Repeatable.")
@click.option(
    "--output", "outputs", multiple=True, metavar="COLUMN", help="The outputs to label. Repeatable."
)
@click.option("--id", "id_column", metavar="COLUMN", help="The instances' ids.")
@file_options
def add(
    file: Path | None,
    traces: bool,
    experiment: str | None,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    id_column: str | None,
    **options: Any,
) -> None:
    """Add instances from a file of examples or of traces."""
    if (file is None) == (experiment is None):
        raise click.UsageError("Give either a FILE or --experiment.")
    store = Project.find().store
    if file is None:
        _add_examples(store, _outputs_of(store, str(experiment)), "experiment")
    elif traces or (not inputs and is_vendor_export(file, encoding=options["encoding"])):
        _add_traces(store, file, options["encoding"])
    else:
        row = {} if inputs else _row_without_inputs(file, options)
        if logs.recognises(row):
            _add_traces(store, file, options["encoding"])
            return
        if "text" in map(column_key, row):  # Annotation tools put the instance in this column.
            inputs = ("text",)
        overrides = Overrides(inputs=inputs, outputs=outputs, id=[id_column] if id_column else [])
        imported = read_dataset(file, overrides, **options)
        print_table(["column", "becomes"], imported.mapping)
        for note in imported.notes:
            say(note)
        _add_examples(store, imported.examples, "file")


@command.command()
@json_option
def status(as_json: bool) -> None:
    """Show the progress, the annotators and their agreement."""
    project = Project.find()
    queue = Queue(project)
    found = annotation_status.status(project.store, queue)
    annotators, schemes = annotation_status.annotators(queue), annotation_status.agreement(project)
    if as_json:
        print_json({**found, "annotators": annotators, "schemes": schemes})
        return
    counts = found["annotation"]
    wanted = plural(queue.wanted, "annotator")
    say(f"{counts['saturated']:,} of {plural(counts['instances'], 'instance')} labelled by {wanted}.")
    say(f"Assignment is {'paused' if queue.paused else 'open'}; {len(queue.assignments):,} in hand.")
    if schemes:
        alphas = {
            name: "undefined" if s["alpha"] is None else f"{s['alpha']:.3f}" for name, s in schemes.items()
        }
        say()
        print_table(
            ["scheme", "alpha", "items labelled twice or more"],
            ([n, alphas[n], s["items"]] for n, s in schemes.items()),
        )
    if annotators:
        say()
        columns = ("annotator", "instances", "labels", "skipped", "median_seconds")
        print_table(columns, ([row[column] for column in columns] for row in annotators))


@command.command()
def pause() -> None:
    """Stop assigning new instances. Those already assigned can still be saved."""
    set_paused(Project.find().store, True)
    say("Assignment is paused.")


@command.command()
def resume() -> None:
    """Hand out instances again."""
    set_paused(Project.find().store, False)
    say("Assignment is open.")


@command.command()
@click.argument("name")
@click.option("--instance", "ids", multiple=True, metavar="ID", help="Take this instance. Default: all.")
@click.option("--source", help="Take the instances of this source, such as langfuse or file.")
@click.option("--labelled", is_flag=True, help="Leave out instances that have no labels.")
@click.option("--no-annotations", is_flag=True, help="Take the instances without their labels.")
@method_option
@tag_option
def curate(
    name: str,
    ids: tuple[str, ...],
    source: str | None,
    labelled: bool,
    no_annotations: bool,
    method: str,
    tags: tuple[str, ...],
) -> None:
    """Put instances in a dataset, with each scheme's consensus as their reference."""
    if ids and source:
        raise click.UsageError("Choose instances by --instance or by --source, not both.")
    project = Project.find()
    chosen = curating.choose(project, ids or None, source=source)
    curated = curating.curate(
        project, name, chosen, method=None if no_annotations else method, labelled_only=labelled
    )
    tag_and_report(project.store, curated, tags)


def _row_without_inputs(file: Path, options: dict[str, Any]) -> dict[str, Any]:
    """The file's first row, if a dataset would find no inputs in it."""
    _, row = next(read_rows(file, columns=[*KNOWN_COLUMNS, "text"], **options), (0, {}))
    try:
        ColumnMapper(list(row), Overrides()).map()
    except ShapeError:
        return row
    return {}


def _add_traces(store: Store, file: Path, encoding: str | None) -> None:
    receipt = instances.add_traces(store, read_file(file, encoding=encoding))
    _say_added("Traces", len(receipt.added), len(receipt.updated), len(receipt.unchanged))
    if receipt.waiting:
        say(f"Kept back, with no input on record yet: {some(receipt.waiting)}")
    apply_rules(Project.find())


def _add_examples(store: Store, examples: list[Example], source: str) -> None:
    changes = instances.add_examples(store, examples, source)
    _say_added("Instances", len(changes.added), len(changes.changed), changes.unchanged)


def _say_added(what: str, added: int, changed: int, unchanged: int) -> None:
    say(f"{what} in the review queue: {added:,} added, {changed:,} changed, {unchanged:,} unchanged.")


def _outputs_of(store: Store, ref: str) -> list[Example]:
    """Each example with its first successful output. Scores are left out, so they cannot bias annotators."""
    experiment = find_experiment(store, ref)
    examples = [
        dataclasses.replace(result.example, metadata={**result.example.metadata, "outputs": trial.outputs})
        for result in store.experiments.results(experiment.id)
        if (trial := next((trial for trial in result.trials if not trial.error), None))
    ]
    if not examples:
        raise PotatoEvalError(f"The experiment {experiment.id} has no outputs to label.")
    return examples


def tag_and_report(store: Store, curated: Curated, tags: Iterable[str]) -> None:
    for line in curated.lines():
        say(line)
    for tag in tags:
        store.tag_version(curated.dataset, tag, curated.version.version_id)
        say(f"Tagged {curated.version.version_id} as {tag}.")


def apply_rules(project: Project, *, wait_for_spans: bool = True) -> bool:
    """Act on the pending traces and say what fired. Return whether every action succeeded."""
    made = Automation(project).act(wait_for_spans=wait_for_spans)
    if not is_enabled(project.config):
        return True
    failed = [row for row in made if row["status"] == "error"]
    done = Counter(
        f"{row['rule']}: {row['action']} {row['target']}".strip() for row in made if row["status"] == "ok"
    )
    for action, count in done.items():
        say(f"Rule {action} on {plural(count, 'trace')}.")
    if not made:
        say("No rule had anything to do.")
    if failed:
        first = "{rule} on {trace_id}: {detail}".format(**failed[0])
        warn(
            [f"{plural(len(failed), 'action')} failed. `traces automate` tries again. The first was {first}"]
        )
    status = trace_rules.status(project)
    if status["pending"]:
        say(f"The rules are waiting for more spans of {plural(status['pending'], 'trace')}.")
    for rule in status["rules"]:
        warn(f"rule {rule['name']} tests {field}, which no trace has had." for field in rule["unseen_fields"])
    return not failed
