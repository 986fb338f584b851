"""What the commands for traces, labels and review share."""

from __future__ import annotations

from collections.abc import Iterable

import click

from pytest_potato_eval.cli.output import say
from pytest_potato_eval.curation.consensus import METHODS
from pytest_potato_eval.curation.curating import Curated
from pytest_potato_eval.store import Store

method_option = click.option(
    "--method",
    type=click.Choice(METHODS),
    default="majority",
    show_default=True,
    help="How to settle choices.",
)


def tag_and_report(store: Store, curated: Curated, tags: Iterable[str]) -> None:
    for line in curated.lines():
        say(line)
    for tag in tags:
        store.tag_version(curated.dataset, tag, curated.version.version_id)
        say(f"Tagged {curated.version.version_id} as {tag}.")
