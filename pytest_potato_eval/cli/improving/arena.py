"""`potato-eval arena`: import votes, rank systems and export preferences."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.file_options import FILE, file_options, output_option
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say, say_skipped, warn, write
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.arena import votes as stored
from pytest_potato_eval.improve.arena.bouts import preferences
from pytest_potato_eval.improve.arena.leaderboard import STRATEGIES, Entrant, leaderboard, suggest_pairs
from pytest_potato_eval.improve.arena.votes import read_votes
from pytest_potato_eval.improve.training import json_lines
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import plural

_note = functools.partial(say, err=True)
_sources_option = click.option(
    "--source", "sources", multiple=True, help="Use only votes from this import (or `viewer`). Repeatable."
)


@click.group("arena")
def command() -> None:
    """Rank systems by votes between their responses."""


@command.command("import")
@click.argument("file", type=FILE)
@click.option("--source", help="What to call these votes. Default: the file's name.")
@file_options
def import_file(file: Path, source: str | None, **options: Any) -> None:
    """Store votes from a file with the columns left, right and winner."""
    store, votes = Project.find().store, read_votes(file, note=_note, **options)
    say(stored.import_votes(store, votes, file.name if source is None else source))


@command.command()
@click.argument("source")
def remove(source: str) -> None:
    """Delete the votes of one import."""
    say(f"Removed {plural(stored.remove_source(Project.find().store, source), 'vote')}.")


@command.command("leaderboard")
@click.argument("file", type=FILE, required=False)
@_sources_option
@json_option
@file_options
def show_leaderboard(file: Path | None, sources: Sequence[str], as_json: bool, **options: Any) -> None:
    """Rank by the stored votes, or by those in FILE without storing them."""
    if file and sources:
        raise click.UsageError("--source chooses among stored votes, so it cannot go with FILE.")
    votes = (
        read_votes(file, note=_note, **options)
        if file
        else stored.stored_votes(Project.find().store, sources)
    )
    board = leaderboard(votes)
    if as_json:
        print_json(board.to_json())
        return
    say(
        plural(len(votes), "vote")
        + ("" if votes else ". Vote in the viewer, or: potato-eval arena import FILE")
    )
    headers = ["rank", "entrant", "strength", "95% interval", "win rate", "95% interval", "won-tied-lost", ""]
    for number, group in enumerate(board.groups, 1):
        if len(board.groups) > 1:
            say(f"\nGroup {number}")
        print_table(headers, map(_row, group))
    warn(board.warnings)


@command.command()
@click.option("--strategy", type=click.Choice(STRATEGIES), default=STRATEGIES[0], show_default=True)
@click.option("--limit", type=click.IntRange(1), default=10, show_default=True)
@_sources_option
@json_option
def suggest(strategy: str, limit: int, sources: Sequence[str], as_json: bool) -> None:
    """List the pairs to vote on next."""
    store = Project.find().store
    pairs = suggest_pairs(store, stored.stored_votes(store, sources), strategy)[:limit]
    if as_json:
        print_json({"strategy": strategy, "pairs": [pair._asdict() for pair in pairs]})
    elif pairs:
        rows = ([a, b, "unknown" if gap is None else f"{gap:.4f}", votes] for a, b, gap, votes in pairs)
        print_table(["a", "b", "gap", "votes"], rows)
    else:
        say("There is no pair yet. Run a suite against a baseline, or import votes.")


@command.command()
@_sources_option
@output_option
def export(sources: Sequence[str], output: Path | None) -> None:
    """Write the votes on experiments as JSONL preference pairs: prompt, chosen and rejected."""
    store = Project.find().store
    found = preferences(store, stored.stored_votes(store, sources))
    say_skipped(found.skipped, "pair")
    if not found.rows:
        raise PotatoEvalError("No vote favours one stored response over another.")
    write(output, json_lines(found.rows))
    say(f"Exported {plural(len(found.rows), 'preference pair')}.", err=True)
    warn(found.warnings)


def _row(entrant: Entrant) -> list[Any]:
    return [
        entrant.rank,
        entrant.name,
        f"{entrant.strength:.6f}",
        "{:.4f} to {:.4f}".format(*entrant.strength_interval),
        f"{entrant.win_rate:.3f}",
        "{:.3f} to {:.3f}".format(*entrant.win_rate_interval),
        f"{entrant.wins}-{entrant.ties}-{entrant.losses}",
        entrant.remark,
    ]
