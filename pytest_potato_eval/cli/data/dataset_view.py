"""The `potato-eval dataset` commands that only read."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval import datasets
from pytest_potato_eval.cli.file_options import output_option
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say, say_skipped, write
from pytest_potato_eval.datasets.statistics import Repeat
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import DatasetVersion, Example
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import one_line, plural

_SHOWN = 20

_ref_argument = click.argument("ref", metavar="NAME[@REF]")
_split_option = click.option("--split", "--potato-split", "splits", multiple=True, help="Only this split.")
_filter_option = click.option(
    "--filter",
    "--potato-filter",
    "filters",
    multiple=True,
    metavar="KEY=VALUE",
    help="For example, tags.tier=smoke.",
)
_limit_option = click.option(
    "--limit", type=click.IntRange(0), help=f"Print at most this many. Default: {_SHOWN}, or all as JSON."
)


def _load(
    store: Store, ref: str, splits: Sequence[str] = (), filters: Sequence[str] = ()
) -> tuple[str, DatasetVersion, list[Example]]:
    name, as_of = datasets.parse_ref(ref)
    version = store.version(name, as_of or "latest")
    examples = store.examples(name, version.version_id)
    return name, version, datasets.select(examples, splits=splits, filters=filters)


def _first(items: Sequence[Any], limit: int | None) -> Sequence[Any]:
    return items[: _SHOWN if limit is None else limit]


def _say_rest(items: Sequence[Any], limit: int | None) -> None:
    if rest := len(items) - len(_first(items, limit)):
        say(f"... and {rest:,} more; --json prints them all.")


@click.command("list")
@json_option
def list_datasets(as_json: bool) -> None:
    """List the datasets."""
    store = Project.find().store
    found = store.datasets()
    if as_json:
        print_json([dataclasses.asdict(dataset) for dataset in found])
    elif not found:
        say(f"No datasets in {store.path}. Make one: potato-eval dataset import NAME FILE")
    else:
        rows = []
        for dataset in found:
            tags = ", ".join(f"{tag}={v.version_id}" for v in dataset.versions for tag in v.tags)
            latest = [(v.version_id, v.example_count) for v in dataset.versions[-1:]] or [("", 0)]
            rows.append([dataset.name, *latest[0], tags, dataset.description])
        print_table(["name", "latest", "examples", "tags", "description"], rows)


@click.command()
@_ref_argument
@_split_option
@_filter_option
@_limit_option
@json_option
def show(ref: str, splits: Sequence[str], filters: Sequence[str], limit: int | None, as_json: bool) -> None:
    """Show a dataset's versions, and the examples of one."""
    store = Project.find().store
    name, version, examples = _load(store, ref, splits, filters)
    dataset = store.dataset(name)
    if as_json:
        shown = [example.to_json() for example in examples[:limit]]
        print_json({**dataclasses.asdict(dataset), "version_id": version.version_id, "examples": shown})
        return
    say(f"{name}: {dataset.description}" if dataset.description else name)
    print_table(
        ["version", "created", "examples", "tags", "note"],
        [
            [v.version_id, v.created_at[:19], v.example_count, ", ".join(v.tags), v.note]
            for v in dataset.versions
        ],
    )
    chosen = f"{len(examples):,} of " if splits or filters else ""
    say(f"\n{name}@{version.version_id}: {chosen}{plural(version.example_count, 'example')}")
    rows = [
        [e.id, e.split, *(one_line(v, 60) if v not in (None, {}) else "" for v in _contents(e))]
        for e in _first(examples, limit)
    ]
    if rows:
        print_table(["id", "split", "inputs", "reference", "metadata"], rows)
    _say_rest(examples, limit)


def _contents(example: Example) -> tuple[Any, ...]:
    return example.inputs, example.reference_outputs, example.metadata


@click.command()
@click.argument("refs", nargs=-1, metavar="NAME@OLD NAME[@NEW]")
@_limit_option
@json_option
def diff(refs: tuple[str, ...], limit: int | None, as_json: bool) -> None:
    """Show the examples added, removed and changed between two versions. NAME OLD NEW works too."""
    if len(refs) == 3:
        refs = (f"{refs[0]}@{refs[1]}", f"{refs[0]}@{refs[2]}")
    if len(refs) != 2:
        raise click.UsageError("Name two versions, as in: potato-eval dataset diff qa@prod qa@latest")
    store = Project.find().store
    sides = [_load(store, ref) for ref in refs]
    old, new = (f"{name}@{version.version_id}" for name, version, _ in sides)
    changes = datasets.diff(sides[0][2], sides[1][2])
    if as_json:
        print_json({"before": old, "after": new, **changes.to_json()})
        return
    say(f"{old} -> {new}: {changes.summary()}")
    for sign, examples in (("+", changes.added), ("-", changes.removed)):
        for example in _first(examples, limit):
            say(f"{sign} {one_line(example.id)}  {one_line(example.inputs, 100)}")
        _say_rest(examples, limit)
    for changed in _first(changes.changed, limit):
        say(f"~ {one_line(changed.id)}")
        for field, before, after in changed.fields:
            say(f"    {one_line(field)}: {_literal(before)} -> {_literal(after)}")
    _say_rest(changes.changed, limit)


def _literal(value: Any) -> str:
    """Format a value, quoting strings so that "1" and 1 look different."""
    return one_line(repr(value) if isinstance(value, str) else value, 100)


@click.command()
@_ref_argument
@_split_option
@_filter_option
@json_option
def stats(ref: str, splits: Sequence[str], filters: Sequence[str], as_json: bool) -> None:
    """Count by category, source, split and tier, and flag repeated inputs."""
    name, version, examples = _load(Project.find().store, ref, splits, filters)
    found = datasets.stats(examples)
    if as_json:
        print_json({"name": name, "version_id": version.version_id, **found.to_json()})
        return
    size = plural(found.example_count, "example")
    lacking = f"{found.without_reference:,} without a reference, {found.without_split:,} with no split chosen"
    say(f"{name}@{version.version_id}: {size}, {lacking}")
    for key, counts in found.counts.items():
        say()
        rows = [[value, count, f"{count / found.example_count:.0%}"] for value, count in counts.items()]
        print_table([key, "examples", "share"], _first(rows, None))
        _say_rest(rows, None)
    _print_repeats("Duplicate inputs", found.duplicates)
    _print_repeats("Inputs in more than one split", found.leaks)


def _print_repeats(title: str, repeats: list[Repeat]) -> None:
    say(f"\n{title}: {len(repeats) or 'none'}")
    for repeat in _first(repeats, None):
        detail = ", ".join(repeat.splits) + ("; references differ" if repeat.references_differ else "")
        say(f"  {one_line(', '.join(repeat.ids))} ({one_line(detail)}): {one_line(repeat.inputs, 80)}")
    _say_rest(repeats, None)


@click.command()
@_ref_argument
@click.option(
    "--format", type=click.Choice(datasets.EXPORT_FORMATS), help="Default: jsonl, or csv for a .csv."
)
@click.option("--chat", is_flag=True, help="Write sft or dpo as OpenAI's fine-tuning takes them.")
@click.option("--trl", is_flag=True, help="Write sft or dpo as TRL's trainers take them.")
@output_option
@_split_option
@_filter_option
def export(
    ref: str,
    format: str | None,
    chat: bool,
    trl: bool,
    output: Path | None,
    splits: Sequence[str],
    filters: Sequence[str],
) -> None:
    """Write a version as JSONL, CSV, or SFT or DPO training rows."""
    name, version, examples = _load(Project.find().store, ref, splits, filters)
    label = f"{name}@{version.version_id}"
    if not examples and (splits or filters):
        raise PotatoEvalError(
            f"No example of {label} matches. See what it holds: potato-eval dataset stats {ref}"
        )
    format = format or ("csv" if output and output.suffix.lower() == ".csv" else "jsonl")
    exported = datasets.export(examples, format, chat=chat, trl=trl)
    write(output, exported.data)
    say(f"Exported {plural(exported.count, 'example')} of {label} as {format}.", err=True)
    say_skipped(exported.skipped, "example")


COMMANDS = (list_datasets, show, diff, stats, export)
