"""`potato-eval dataset`: the group. Its commands are in the modules beside this one."""

from __future__ import annotations

import click

from pytest_potato_eval.cli import dataset_edit, dataset_import, dataset_view

command = click.Group(
    "dataset",
    help="Import, change, inspect and export versioned datasets.",
    commands=[dataset_import.import_file, *dataset_view.COMMANDS, *dataset_edit.COMMANDS],
)
