"""`potato-eval store`: the store as a whole."""

from __future__ import annotations

from pathlib import Path

import click

from pytest_potato_eval.cli.output import say
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store.location import STORAGES
from pytest_potato_eval.text import plural

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.group("store")
def command() -> None:
    """Convert the store between files and SQLite."""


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
