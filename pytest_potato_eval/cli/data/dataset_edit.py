"""The `potato-eval dataset` commands that change a dataset."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from pytest_potato_eval.cli.output import say
from pytest_potato_eval.datasets import parse_ref
from pytest_potato_eval.datasets.changes import given_fields, with_metadata
from pytest_potato_eval.datasets.splitting import SPLITS, assign_splits, belongs_in_test, parse_ratios
from pytest_potato_eval.errors import DamagedStoreError, NotFoundError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import DatasetVersion
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import one_line, plural

_Command = TypeVar("_Command", bound=Callable[..., Any])

_note_option = click.option("--note", help="The new version's note.")


def _example_options(command: _Command) -> _Command:
    for option in (
        _note_option,
        click.option(
            "--example", metavar="JSON", help="Fields as a JSON object, for values other than text."
        ),
        click.option(
            "--metadata", multiple=True, metavar="KEY=VALUE", help="For example, tags.tier=smoke. Repeatable."
        ),
        click.option("--split", help="The example's split, which `dataset split` will not change."),
        click.option("--reference", "reference_outputs", metavar="TEXT", help="The reference output."),
        click.option("--input", "inputs", metavar="TEXT", help="The input."),
    ):
        command = option(command)
    return command


def _say_version(name: str, version: DatasetVersion, outcome: str) -> None:
    say(f"{name}@{version.version_id}: {plural(version.example_count, 'example')} ({outcome}).")


@click.command()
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
        write = store.add_examples if _exists(store, name) else store.put_examples
        version = write(name, [fields], note="add an example" if note is None else note)
        _say_version(name, version, f"added {store.examples(name)[-1].id}")


def _exists(store: Store, name: str) -> bool:
    try:
        store.dataset(name)
    except NotFoundError:
        return False
    return True


@click.command()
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


@click.command()
@click.argument("name")
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
@_note_option
def remove(name: str, ids: Sequence[str], note: str | None) -> None:
    """Remove examples, as a new version. Earlier versions keep them."""
    note = one_line(f"remove {', '.join(ids)}", 100) if note is None else note
    version = Project.find().store.delete_examples(name, ids, note=note)
    _say_version(name, version, f"{len(set(ids)):,} removed")


@click.command()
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


@click.command()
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


@click.command()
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


COMMANDS = (add, update, remove, tag, delete, split)
