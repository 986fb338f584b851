"""The options of the commands that read or write a user's file."""

from __future__ import annotations

from pathlib import Path

import click

from pytest_potato_eval.cli import stacked
from pytest_potato_eval.files.rows import FORMATS
from pytest_potato_eval.store import check_tag

FILE = click.Path(path_type=Path)


def _checked_tags(
    context: click.Context, parameter: click.Parameter, tags: tuple[str, ...]
) -> tuple[str, ...]:
    for tag in tags:
        check_tag(tag)
    return tags


def _delimiter(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    return "\t" if text in ("tab", r"\t") else text


tag_option = click.option(
    "--tag", "tags", multiple=True, callback=_checked_tags, help="Tag the resulting version."
)
encoding_option = click.option("--encoding", help="For a file in a code page, such as cp1252.")
output_option = click.option(
    "-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="Default: stdout."
)
file_options = stacked(
    click.option("--format", type=click.Choice(FORMATS), help="Default: by the file's suffix."),
    encoding_option,
    click.option(
        "--delimiter", callback=_delimiter, help="The character between cells, or `tab`. Default: detected."
    ),
    click.option("--sheet", help="The sheet of a workbook that has several."),
    click.option(
        "--header-line", type=click.IntRange(1, 100_000), help="The header's line. Default: detected."
    ),
)
"""The options that `files.rows.read_rows` takes."""
