"""`potato-eval traces`: import trace files into a dataset, and work with ingested traces."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.file_options import FILE, encoding_option, tag_option
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say, warn
from pytest_potato_eval.cli.production.review import apply_rules, tag_and_report
from pytest_potato_eval.curation import annotation_status, searching, trace_rules
from pytest_potato_eval.curation.automation import Automation, prune_traces
from pytest_potato_eval.curation.curating import put_examples
from pytest_potato_eval.curation.searching import Vectors
from pytest_potato_eval.curation.traces import assembly
from pytest_potato_eval.curation.traces.assembly import ANY_SCORE, Harvest
from pytest_potato_eval.curation.traces.inbox import listed_traces
from pytest_potato_eval.curation.traces.spans import TraceError, number
from pytest_potato_eval.curation.traces.trace_files import read_file
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.text import plural, some


@click.group("traces")
def command() -> None:
    """Turn production traces into examples."""


def _limits(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    limits = {}
    for name, _, text in (given.rpartition("=") for given in texts):
        if (limit := number(text)) is None:
            raise click.BadParameter(f"{text!r} is not a number. Write it as in helpfulness=0.5.")
        limits[name or ANY_SCORE] = limit
    return limits


@command.command("import")
@click.argument("name")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=FILE)
@click.option("--errors", is_flag=True, help="Keep traces in which a span failed.")
@click.option(
    "--slower-than", type=click.FloatRange(0), metavar="SECONDS", help="Keep traces that took longer."
)
@click.option(
    "--score-below",
    multiple=True,
    metavar="[NAME=]NUMBER",
    callback=_limits,
    help="Keep traces with this score (or any score) below the number. Repeatable.",
)
@click.option("--as-reference", is_flag=True, help="Take each trajectory as its example's reference too.")
@tag_option
@encoding_option
def import_files(
    name: str,
    files: tuple[Path, ...],
    errors: bool,
    slower_than: float | None,
    score_below: dict[str, float],
    as_reference: bool,
    tags: tuple[str, ...],
    encoding: str | None,
) -> None:
    """Add one example per trace to a dataset, from LangSmith, Langfuse, OpenTelemetry or message logs.

    With --errors, --slower-than or --score-below, a trace is kept if it meets any of them.
    """
    check_name(name, "a dataset's name")
    store = Project.find().store
    found = _read(files, encoding)
    harvest = Harvest(errors=errors, slower_than=slower_than, score_below=score_below)
    examples = assembly.harvested(found.examples, harvest)
    if not examples:
        say("No trace meets a rule, so nothing was written" + (" or tagged." if tags else "."))
        return
    if harvest:
        say(f"Kept {len(examples):,} ({_counts(e.metadata['harvestRule'] for e in examples)}).")
    if partial := [example.id for example in examples if example.metadata.get("partial")]:
        say(f"Marked {plural(len(partial), 'trace')} partial, for missing spans: {some(partial)}")
    if as_reference:
        examples = [replace(example, reference_outputs=example.metadata["outputs"]) for example in examples]
    with store.lock():
        note = f"import traces from {some([file.name for file in files])}"
        tag_and_report(store, put_examples(store, name, examples, note), tags)


@command.command("list")
@json_option
def list_traces(as_json: bool) -> None:
    """List the ingested traces, which the review queue holds."""
    listing = annotation_status.ingested_traces(Project.find().store)
    if as_json:
        print_json(listing)
    elif listing["traces"]:
        columns = ("id", "source", "name", "started_at", "latency")
        rows = (
            [
                *map(trace.get, columns),
                "waiting for its task" if trace.get("waiting") else "; ".join(trace["errors"]),
            ]
            for trace in listing["traces"]
        )
        print_table([*columns, "problems"], rows)
    else:
        say("No trace has been ingested. Post some to the server, or run `potato-eval review add FILE`.")


def _read(files: tuple[Path, ...], encoding: str | None) -> assembly.Traces:
    spans = [span for file in files for span in read_file(file, encoding=encoding)]
    where = some(list(map(str, files)))
    try:
        found = assembly.examples_of(spans)
    except TraceError as error:
        raise PotatoEvalError(f"{where}: {error}") from None
    warn(found.warnings)
    if found.taskless:
        say(
            f"Left out {plural(len(found.taskless), 'trace')} with no input on record: {some(found.taskless)}"
        )
    if found.strays:
        say(f"Left out {plural(len(found.strays), 'span')} of no trace in the files: {some(found.strays)}")
    if not found.examples:
        raise PotatoEvalError(f"No trace in {where} records its task. Was it traced with its content hidden?")
    sources = _counts(example.metadata["source"] for example in found.examples)
    say(f"Read {plural(len(found.examples), 'trace')} ({sources}).")
    return found


def _counts(names: Iterable[str]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in Counter(names).most_common())


@command.command()
@click.argument("query", required=False)
@click.option("--anchor-id", metavar="ID", help="Instead of a query: find traces like this one.")
@click.option("--slice", metavar="NAME", help="Instead of a query: list a saved slice's members.")
@click.option("--top-k", type=int, metavar="N", help="The most results. Default: 10, or all of a slice.")
@click.option("--threshold", type=float, metavar="COSINE", help="Leave out traces less similar than this.")
@click.option("--save", metavar="NAME", help="Save the search as a slice, which new traces join.")
@click.option("--to-dataset", metavar="NAME", help="Add the results to a dataset, without near-duplicates.")
@click.option(
    "--duplicate-at",
    default=searching.DUPLICATE_AT,
    show_default=True,
    metavar="COSINE",
    help="Tasks this similar are near-duplicates.",
)
@json_option
def search(
    save: str | None, to_dataset: str | None, duplicate_at: float, as_json: bool, **asked: Any
) -> None:
    """Find the ingested traces nearest in meaning to a text or to another trace."""
    wanted = searching.Search(**asked)
    vectors = Vectors(Project.find())
    hits = searching.find(vectors, wanted)
    if as_json:
        print_json({"results": hits})
    elif hits:
        print_table(
            ["id", "score", "text"], ([hit["id"], f"{hit['score']:.3f}", hit["text"]] for hit in hits)
        )
    else:
        say("No ingested trace matches.")
    if save:
        searching.save_slice(vectors, save, wanted)
        say(f"Saved the slice {save}.", err=as_json)
    if to_dataset:
        curated, repeats = searching.send_to_dataset(vectors, to_dataset, wanted, duplicate_at)
        say("\n".join([*curated.lines(), f"Left out {plural(len(repeats), 'near-duplicate')}."]), err=as_json)


@command.command()
@click.option("--delete", metavar="NAME", help="Delete this slice. Its traces stay.")
def slices(delete: str | None) -> None:
    """List the saved searches."""
    store = Project.find().store
    if delete:
        searching.delete_slice(store, delete)
        say(f"Deleted the slice {delete}.")
    elif saved := searching.slices(store):
        columns = ("name", "threshold", "text")
        print_table(columns, ([row[column] for column in columns] for row in saved))
    else:
        say("There is no slice yet. Save one with `potato-eval traces search --save NAME`.")


@command.command()
@click.option("--all", "everything", is_flag=True, help="Also apply the rules to every earlier trace.")
def automate(everything: bool) -> None:
    """Apply the automation rules to pending traces now, and try failed actions again."""
    project = Project.find()
    automation, store = Automation(project), project.store
    if not automation.rules:
        raise PotatoEvalError(f"{project.config.path} has no enabled rules under `automation`.")
    automation.pending.note(
        (row["id"] for row in listed_traces(store))
        if everything
        else (row["trace_id"] for row in trace_rules.stored_outcomes(store) if row["status"] == "error")
    )
    if not apply_rules(project, wait_for_spans=False):
        raise PotatoEvalError("Some actions failed. Their traces are still stored.")


@command.command()
@click.option("--older-than", required=True, type=click.IntRange(0), metavar="DAYS", help="0 means all.")
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
def prune(older_than: int, dry_run: bool) -> None:
    """Remove old ingested traces. Datasets keep their copies."""
    removed, spared = prune_traces(Project.find(), older_than, dry_run=dry_run)
    say(f"{'Would remove' if dry_run else 'Removed'} {plural(removed, 'trace')}.")
    if spared:
        say(f"Kept {plural(spared, 'old trace')} with labels, in an annotator's hands or awaiting the rules.")
