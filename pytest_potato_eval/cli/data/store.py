"""`potato-eval store`: the store as a whole."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from pytest_potato_eval.cli.output import say
from pytest_potato_eval.llm import cache
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store.location import STORAGES
from pytest_potato_eval.text import plural

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.group("store")
def command() -> None:
    """Convert the store between files and SQLite, prune it, or resolve its git conflicts."""


@command.command("copy")
@click.option("--to", type=click.Choice(STORAGES), required=True, help="The storage of the copy.")
@click.option(
    "--from", "origin", type=click.Choice(STORAGES), help="Which to copy, if the source holds both."
)
@click.option("--source", type=_FOLDER, help="The store's folder. Default: this project's.")
@click.option("--destination", type=_FOLDER, help="The copy's folder. Default: this project's store.")
def copy(to: str, origin: str | None, source: Path | None, destination: Path | None) -> None:
    """Copy every dataset, version, experiment, tag and collection. The source is left as it is."""
    from pytest_potato_eval.store.copying import copy_store

    config = Project.find().config
    source, destination = source or config.store_path, destination or config.store_path
    counts = copy_store(source, destination, to=to, origin=origin)
    copied = ", ".join(plural(count, noun) for noun, count in counts.items()) or "nothing"
    say(f"Copied {copied} to a {to} store in {destination}.")
    if destination.resolve() == config.store_path.resolve() and config.storage != to:
        say(f"To use it, set `datasets: {{storage: {to}}}` in potato.yaml.")
    if destination.resolve() == source.resolve():
        say("The two are not kept in step: remove the old one once you have switched.")


@command.command("resolve")
@click.option("--ours", is_flag=True, help="Where both sides changed one example or tag, keep HEAD's.")
@click.option(
    "--theirs", is_flag=True, help="Keep that of the commit being merged or, in a rebase, replayed."
)
def resolve(ours: bool, theirs: bool) -> None:
    """Keep both sides' changes to the store after a conflicted git merge or rebase, and stage the result."""
    from pytest_potato_eval.store import resolving

    if ours and theirs:
        raise click.UsageError("Give --ours or --theirs, not both.")

    def choose(clash: str) -> str | None:
        if ours or theirs:
            return "ours" if ours else "theirs"
        if not sys.stdin.isatty():
            return None
        say(clash)
        return str(click.prompt("Keep", type=click.Choice(["ours", "theirs"])))

    notes = resolving.resolve(Project.find().config.store_path, choose)
    say("\n".join(notes) or "The store has nothing to resolve.")


@command.command("prune")
@click.option(
    "--older-than",
    "days",
    type=click.IntRange(min=0),
    default=cache.KEEP_DAYS,
    show_default=True,
    metavar="DAYS",
    help="Remove what has not been used for this many days. 0 removes all.",
)
@click.option("--dry-run", is_flag=True, help="Say what would be removed, and remove nothing.")
def prune(days: int, dry_run: bool) -> None:
    """Remove the recordings and cached judge answers that have not been used lately."""
    store = Project.find().store
    recordings, answers = (
        cache.prune(store.scratch(name, create=False), days, dry_run=dry_run) for name in cache.REPLY_FOLDERS
    )
    say(
        f"{'Would remove' if dry_run else 'Removed'} {_amount(recordings, 'recording')} and "
        f"{_amount(answers, 'cached judge answer')}, not used for {plural(days, 'day')}."
    )


def _amount(sizes: list[int], noun: str) -> str:
    total = sum(sizes)
    if total < 1000:
        size = plural(total, "byte")
    else:
        size = f"{total / 1e3:.1f} kB" if total < 1e6 else f"{total / 1e6:,.1f} MB"
    return f"{plural(len(sizes), noun)} ({size})"
