"""`potato-eval metrics`: induce metrics from annotators' comments, and review them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import click

from pytest_potato_eval.cli.output import json_option, print_json, say, warn, write
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve import induction
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import one_line, plural

_scheme_argument = click.argument("scheme", required=False)
_metrics_argument = click.argument("refs", metavar="METRIC...", nargs=-1, required=True)


@click.group("metrics")
def command() -> None:
    """Turn annotators' comments into a rubric."""


@command.command()
@click.argument("scheme")
@json_option
def induce(scheme: str, as_json: bool) -> None:
    """Ask the model for candidate metrics, from the comments of a free-text scheme."""
    found = induction.induce(Project.find(), scheme)
    if as_json:
        print_json(found.to_json())
        return
    say(f"Read {plural(found.read, 'comment')}: {plural(len(found.candidates), 'metric')}.")
    _print(found.candidates)
    warn(found.warnings)
    if any(candidate.status == induction.PENDING for candidate in found.candidates):
        say("\nDecide on each, by id or name: potato-eval metrics confirm|discard METRIC")


@command.command("list")
@_scheme_argument
@json_option
def list_metrics(scheme: str | None, as_json: bool) -> None:
    """List the candidate metrics, with their quotes."""
    found = induction.list_candidates(Project.find().store, scheme)
    if as_json:
        print_json([candidate.to_json() for candidate in found])
        return
    say(
        plural(len(found), "metric")
        + ("." if found else ". To induce some: potato-eval metrics induce SCHEME")
    )
    _print(found)


@command.command()
@_metrics_argument
@click.option("--definition", help="Replace the model's definition with this one.")
def confirm(refs: Sequence[str], definition: str | None) -> None:
    """Put metrics in the rubric, by id or name."""
    for candidate in induction.decide(Project.find().store, refs, induction.CONFIRMED, definition):
        say(f"Confirmed {candidate.name}: {candidate.definition}")


@command.command()
@_metrics_argument
def discard(refs: Sequence[str]) -> None:
    """Keep metrics out of the rubric, by id or name."""
    for candidate in induction.decide(Project.find().store, refs, induction.DISCARDED):
        say(f"Discarded {candidate.name}.")


@command.command()
@_scheme_argument
def rubric(scheme: str | None) -> None:
    """Print the confirmed metrics as an entry for a suite's `evaluators` in potato.yaml."""
    if not (text := induction.rubric(induction.list_candidates(Project.find().store, scheme))):
        of = f" of the scheme {scheme!r}" if scheme else ""
        raise PotatoEvalError(f"No metric{of} is confirmed. To see them: potato-eval metrics list")
    write(None, [text])


def _print(found: Iterable[induction.Candidate]) -> None:
    for one in found:
        say(f"\n{one.id}  {one.name}  ({one.status}; {plural(one.count, 'comment')}; scheme: {one.scheme})")
        say(f"  {one.definition}")
        for quote in one.quotes:
            say(f'    "{one_line(quote.text)}"  ({one_line(quote.annotator)} on {one_line(quote.item)})')
