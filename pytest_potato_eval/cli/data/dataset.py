"""The `potato-eval dataset` group and its `import` command. See also dataset_view and dataset_edit."""

from __future__ import annotations

import contextlib
import functools
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.data import dataset_edit, dataset_view
from pytest_potato_eval.cli.file_options import FILE, file_options, tag_option
from pytest_potato_eval.cli.output import print_table, say
from pytest_potato_eval.datasets.changes import merge
from pytest_potato_eval.datasets.columns import Overrides
from pytest_potato_eval.datasets.example_files import Imported, read_dataset
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import DatasetVersion
from pytest_potato_eval.records.experiments import EARLIER, READINGS
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.text import one_line, plural

_FILE_OPTIONS = ("format", "encoding", "delimiter", "sheet", "header_line", "no_header", "join")


_column_option = functools.partial(click.option, multiple=True, metavar="COLUMN")


@click.command("import")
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
    outcome = "no change, so no new version" if version == before else changes.summary()
    say(f"{name}@{version.version_id}: {plural(version.example_count, 'example')} ({outcome}).")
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


command = click.Group(
    "dataset",
    help="Import, change, inspect and export versioned datasets.",
    commands=[import_file, *dataset_view.COMMANDS, *dataset_edit.COMMANDS],
)
