"""The `potato-eval dataset` group, with the commands that write. Those that read are in dataset_view."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli import stacked
from pytest_potato_eval.cli.data import dataset_view
from pytest_potato_eval.cli.file_options import FILE, file_options, tag_option
from pytest_potato_eval.cli.output import print_table, say
from pytest_potato_eval.datasets import parse_ref
from pytest_potato_eval.datasets.changes import given_fields, merge, with_metadata
from pytest_potato_eval.datasets.columns import Overrides
from pytest_potato_eval.datasets.example_files import Imported, read_dataset
from pytest_potato_eval.datasets.splitting import SPLITS, assign_splits, belongs_in_test, parse_ratios
from pytest_potato_eval.errors import DamagedStoreError, NotFoundError, PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import DatasetVersion
from pytest_potato_eval.records.experiments import EARLIER, READINGS
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.text import one_line, plural

_FILE_OPTIONS = ("format", "encoding", "delimiter", "sheet", "header_line", "no_header", "join")

_column_option = functools.partial(click.option, multiple=True, metavar="COLUMN")
_note_option = click.option("--note", help="The new version's note.")
_example_options = stacked(
    click.option("--input", "inputs", metavar="TEXT", help="The input."),
    click.option("--reference", "reference_outputs", metavar="TEXT", help="The reference output."),
    click.option("--split", help="The example's split, which `dataset split` will not change."),
    click.option(
        "--metadata", multiple=True, metavar="KEY=VALUE", help="For example, tags.tier=smoke. Repeatable."
    ),
    click.option("--example", metavar="JSON", help="Fields as a JSON object, for values other than text."),
    _note_option,
)


@click.group("dataset", commands=dataset_view.COMMANDS)
def command() -> None:
    """Import, change, inspect and export versioned datasets."""


@command.command("import")
@click.argument("name")
@click.argument("file", type=FILE)
@tag_option
@click.option("--note", help="The version's note. Default: the file's name.")
@click.option("--description", default="", help="The description of a new dataset.")
@click.option("--replace", is_flag=True, help="Mirror the file: drop the examples that it lacks.")
@click.option("--dry-run", is_flag=True, help="Show the mapping and the changes, and write nothing.")
@_column_option("--input", "inputs", help="The inputs. Repeat it to make an object of several columns.")
@_column_option(
    "--reference", "reference_outputs", help="The reference outputs, or a dotted path to them. Repeatable."
)
@_column_option("--output", "outputs", help="The recorded outputs. Repeatable.")
@_column_option("--id", "id", help="The examples' ids.")
@_column_option("--split-column", "split", help="The examples' splits.")
@_column_option("--metadata", "metadata", help="Keep this column as metadata, whatever its name. Repeatable.")
@_column_option("--json-column", "json", help="Parse this column's text as JSON. Repeatable.")
@click.option(
    "--join", type=FILE, metavar="FILE", help="Add the columns of this file's row with the same id."
)
@click.option(
    "--no-header", is_flag=True, help="The table has no header. Its columns are column_1, column_2..."
)
@click.option(
    "--reading",
    type=click.Choice(READINGS),
    help="Read the file as an earlier release did, or as this one does. Default: as the dataset was read.",
)
@file_options
def import_file(
    name: str,
    file: Path,
    tags: tuple[str, ...],
    note: str | None,
    description: str,
    replace: bool,
    dry_run: bool,
    reading: str | None,
    **options: Any,
) -> None:
    """Add and update examples by id, from JSONL, JSON, CSV, TSV, YAML, xlsx or Parquet."""
    check_name(name, "a dataset's name")
    if len(options["id"]) > 1 or len(options["split"]) > 1:
        raise click.UsageError("--id and --split-column each take one column.")
    how = {key: options.pop(key) for key in _FILE_OPTIONS}
    store = Project.find().store
    imported = _read(store, name, file, Overrides(**options), reading, how)
    _print_mapping(file, imported)
    with contextlib.nullcontext() if dry_run else store.lock():
        before = _latest(store, name)
        examples, changes = merge(imported, store.examples(name) if before else [], replace=replace)
        if dry_run:
            say(f"First example: {one_line(examples[0].to_json(), 400)}")
            say(f"Dry run, nothing written: {changes.summary()}.")
            return
        note = f"import {file.name}" if note is None else note
        version = store.put_examples(name, examples, replace=replace, note=note, description=description)
        for tag in tags:
            store.tag_version(name, tag, version.version_id)
    _say_version(name, version, "no change, so no new version" if version == before else changes.summary())
    if tags:
        say(f"Tagged {version.version_id} as {', '.join(tags)}.")
    if not replace and (absent := version.example_count - len(examples)):
        say(f"Kept {plural(absent, 'example')} that the file lacks; --replace drops them.")


def _read(
    store: Store, name: str, file: Path, overrides: Overrides, asked: str | None, how: dict[str, Any]
) -> Imported:
    """Read the file as the dataset, or else a run on it, was read, so that an upgrade changes nothing."""
    stored = store.examples(name) if not asked and _latest(store, name) else []
    has_runs = False
    with contextlib.suppress(PotatoEvalError):  # Damage is left to the commands that need those runs.
        has_runs = not (asked or stored) and any(run.dataset == name for run in store.experiments.list())
    try:
        if asked != EARLIER:
            imported = read_dataset(file, overrides, **how)
            _, changes = merge(imported, stored, replace=True)
            if not (has_runs or changes.changed or changes.removed):  # No other reading could fit better.
                return imported
    except PotatoEvalError:
        if asked or not (stored or has_runs or overrides.inputs or overrides.reference_outputs):
            raise
    from pytest_potato_eval.compat.readings import read_earlier, read_for_import

    if asked:
        return read_earlier(file, overrides, **how)
    return read_for_import(store, name, stored, file, overrides, **how)


def _latest(store: Store, name: str) -> DatasetVersion | None:
    try:
        return store.version(name)
    except NotFoundError:
        return None


def _print_mapping(file: Path, imported: Imported) -> None:
    say(f"Read {plural(len(imported.examples), 'row')} from {file}.")
    print_table(["column", "becomes"], imported.mapping)
    for note in (*imported.notes, *imported.warnings, *imported.leak_warnings()):
        say(note)
    if imported.unnamed:
        say(f"Made ids for {plural(len(imported.unnamed), 'row')} from their inputs and references.")
    if any("checks" in example.metadata for example in imported.examples):
        say("Examples have checks in metadata.checks. The evaluator example_checks runs them.")
    elif not any(target.startswith("reference_outputs") for _, target in imported.mapping):
        say("No column was taken as the reference. If there is one, name it with --reference COLUMN.")


def _say_version(name: str, version: DatasetVersion, outcome: str) -> None:
    say(f"{name}@{version.version_id}: {plural(version.example_count, 'example')} ({outcome}).")


@command.command()
@click.argument("name")
@click.option("--id", help="Default: made from the input and the reference.")
@_example_options
def add(
    name: str, example: str | None, metadata: Sequence[str], note: str | None, **flags: str | None
) -> None:
    """Add one example, as a new version. The first one creates the dataset."""
    fields = with_metadata(given_fields(example, flags), metadata, {})
    if "inputs" not in fields:
        raise click.UsageError("Give the example's input with --input, or in --example.")
    store = Project.find().store
    with store.lock():
        write = store.add_examples if _latest(store, name) else store.put_examples
        version = write(name, [fields], note="add an example" if note is None else note)
        _say_version(name, version, f"added {store.examples(name)[-1].id}")


@command.command()
@click.argument("name")
@click.argument("example_id", metavar="ID")
@_example_options
def update(
    name: str,
    example_id: str,
    example: str | None,
    metadata: Sequence[str],
    note: str | None,
    **flags: str | None,
) -> None:
    """Change the given fields of one example, as a new version."""
    fields = given_fields(example, flags)
    if not fields and not metadata:
        raise click.UsageError("Give what to change: --input, --reference, --split, --metadata or --example.")
    if str(fields.get("id", example_id)) != example_id:
        raise click.UsageError("An example's id cannot change. Add a new example and remove this one.")
    store = Project.find().store
    store.version(name)
    with store.lock():
        before = store.version(name)
        current = next((e.metadata for e in store.examples(name) if e.id == example_id), {})
        fields = {**with_metadata(fields, metadata, current), "id": example_id}
        version = store.update_examples(name, [fields], note=f"update {example_id}" if note is None else note)
    _say_version(
        name, version, "no change, so no new version" if version == before else f"updated {example_id}"
    )


@command.command()
@click.argument("name")
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
@_note_option
def remove(name: str, ids: Sequence[str], note: str | None) -> None:
    """Remove examples, as a new version. Earlier versions keep them."""
    note = one_line(f"remove {', '.join(ids)}", 100) if note is None else note
    version = Project.find().store.delete_examples(name, ids, note=note)
    _say_version(name, version, f"{len(set(ids)):,} removed")


@command.command()
@click.argument("ref", metavar="NAME[@REF]")
@click.argument("tag_name", metavar="TAG")
@click.option("--delete", is_flag=True, help="Remove the tag.")
def tag(ref: str, tag_name: str, delete: bool) -> None:
    """Point a tag at a version (default: the latest), moving it if it exists."""
    name, as_of = parse_ref(ref)
    store = Project.find().store
    if delete:
        store.untag_version(name, tag_name)
        say(f"Removed the tag {tag_name} from {name}.")
        return
    previous = [v.version_id for v in store.dataset(name).versions if tag_name in v.tags]
    version = store.tag_version(name, tag_name, as_of or "latest")
    moved = f" (it was {previous[0]})" if previous and previous[0] != version.version_id else ""
    say(f"{name}@{tag_name} is {version.version_id}{moved}.")


@command.command()
@click.argument("name")
@click.option("-y", "--yes", is_flag=True, help="Do not ask for confirmation.")
def delete(name: str, yes: bool) -> None:
    """Delete a dataset with all its versions. It asks first."""
    store = Project.find().store
    try:
        versions = plural(len(store.dataset(name).versions), "version")
    except DamagedStoreError:
        versions = "damaged versions"
    if not (yes or click.confirm(f"Delete the dataset {name!r} and its {versions} for good?")):
        raise click.Abort
    store.delete_dataset(name)
    say(f"Deleted {name}.")


@command.command()
@click.argument("name")
@click.option("--ratios", default="70/15/15", show_default=True, help="The shares of train, val and test.")
@click.option("--seed", type=int, help="Shuffle with this seed. Default: the dataset's order.")
@click.option("--stratify", metavar="KEY", help="Keep the shares within each value of this metadata key.")
@click.option(
    "--reassign", is_flag=True, help="Discard the splits that examples have, even those set by hand."
)
@click.option("--dry-run", is_flag=True, help="Show the counts, and write nothing.")
@_note_option
def split(name: str, ratios: str, dry_run: bool, note: str | None, **how: Any) -> None:
    """Assign examples that have no split to train, val or test, as a new version."""
    store = Project.find().store
    store.version(name)
    with contextlib.nullcontext() if dry_run else store.lock():
        before, examples = store.version(name), store.examples(name)
        assigned = assign_splits(examples, ratios=parse_ratios(ratios), **how)
        note = f"split {ratios}" if note is None else note
        version = before if dry_run else store.update_examples(name, assigned, note=note)
    after = ({example.id: example for example in (*examples, *assigned)}).values()
    counts = Counter(dict.fromkeys(SPLITS, 0))
    counts.update(example.split for example in after)
    outcome = f"{len(assigned):,} assigned, {len(examples) - len(assigned):,} kept their split"
    if dry_run:
        say(f"Dry run, nothing written: {outcome}.")
    else:
        _say_version(name, version, outcome + ("; no new version" if version == before else ""))
    say(", ".join(f"{split} {count:,}" for split, count in counts.items()))
    if strays := [example.id for example in after if example.split != "test" and belongs_in_test(example)]:
        say(f"Warning: smoke or safety examples keep a split other than test: {one_line(', '.join(strays))}")
