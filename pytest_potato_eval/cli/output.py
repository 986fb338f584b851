"""How commands print and export: tables for people, JSON for programs, and output files."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.files.atomic import utf8, write_atomic
from pytest_potato_eval.text import one_line, plural, printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def say(text: str = "", *, err: bool = False) -> None:
    """Print text with control characters escaped, since it may come from users' data."""
    click.echo(printable(text), err=err)


def stdout_kept_clean() -> contextlib.AbstractContextManager[Any]:
    """Send what users' code prints to standard error, so that it is no part of the command's output."""
    return contextlib.redirect_stdout(sys.stderr)


def print_json(value: Any) -> None:
    # GitHub's runner reads "##[" as a command. The escape leaves the JSON value unchanged.
    click.echo(json.dumps(value, indent=2, allow_nan=False).replace("##[", "#\\u0023["))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print cells as plain text, never as markup. The first column, an id to copy, is never cut."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(Text(printable(header)), no_wrap=index == 0, overflow="fold")
    for row in rows:
        table.add_row(*(Text("" if cell is None else one_line(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 10_000, highlight=False).print(table)


def write(output: Path | None, data: bytes | Iterable[str]) -> None:
    """Write an export to `output`, or to standard output if that is None or "-"."""
    if output and str(output) != "-":
        write_atomic(output, data)
    else:
        sys.stdout.buffer.writelines([data] if isinstance(data, bytes) else map(utf8, data))
        sys.stdout.buffer.flush()


def say_skipped(skipped: Mapping[str, int], noun: str) -> None:
    for reason, count in skipped.items():
        say(f"Skipped {plural(count, noun)}: {reason}.", err=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", err=True)
