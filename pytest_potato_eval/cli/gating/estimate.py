"""`potato-eval estimate`: what a run would take, without calling anything."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click

from pytest_potato_eval.cli.gating.delivery import from_root, run_options, tests_option
from pytest_potato_eval.cli.output import json_option, print_json, say, stdout_kept_clean
from pytest_potato_eval.pipeline.estimate import Estimate, Span, estimate
from pytest_potato_eval.pipeline.marked_suites import with_suites
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import plural

_STOPS = {
    "yes": "would stop the run, which then fails",
    "maybe": "may stop the run, which then fails",
    "no": "would not stop the run",
    "unknown": "may or may not stop the run, since the cost is unknown",
}


@click.command("estimate")
@click.argument("datasets", nargs=-1, metavar="[NAME[@REF]]...")
@run_options(
    *("baseline", "tag", "split", "filter", "repeats", "concurrency", "early-stop", "shard"),
    *("replay", "live", "max-calls", "max-cost"),
)
@tests_option
@json_option
def command(datasets: Sequence[str], tests: Sequence[str], as_json: bool, **given: Any) -> None:
    """Estimate a run's calls, cost and time from its baseline. No target or judge is called.

    Name datasets or suites. The default is every suite in potato.yaml, or else every marked test.
    """
    project, options = Project.find(), RunOptions.from_given({**given, "dataset": datasets})
    with stdout_kept_clean():
        estimates = with_suites(project, options, estimate, from_root(project, tests))
    if as_json:
        print_json({"suites": list(map(_json, estimates))})
    else:
        say("\n\n".join("\n".join(_lines(found)) for found in estimates))


def _json(found: Estimate) -> dict[str, Any]:
    return {key: value._asdict() if isinstance(value, Span) else value for key, value in vars(found).items()}


def _lines(found: Estimate) -> Iterator[str]:
    source = f", going by {found.based_on}" if found.based_on else ""
    repeats = "1 repeat" if found.rounds.high == 1 else f"{_span(found.rounds)} repeats"
    yield f"{found.suite}: {plural(found.examples, 'example')}, {repeats}{source}"
    cost = _span(found.cost, _dollars)
    if found.known_cost and not found.cost:
        cost += f"; the known part is {_span(found.known_cost, _dollars)}"
    yield f"  target calls   {_span(found.calls)}"
    yield f"  model calls    {_span(found.model_calls)}"
    yield f"  target tokens  {_span(found.tokens)}"
    yield f"  cost           {cost}"
    yield f"  time           {_span(found.seconds, _duration)}"
    yield from (f"{limit} {_STOPS[stop]}." for limit, stop in found.stops.items())
    yield from found.notes


def _span(span: Span | None, show: Callable[[float], str] = "{:,.0f}".format) -> str:
    return " to ".join(dict.fromkeys(map(show, span))) if span else "unknown"


def _dollars(amount: float) -> str:
    if 0 < amount < 0.0001:
        return "under $0.0001"
    return f"${amount:.4f}" if 0 < amount < 0.1 else f"${amount:,.2f}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return "under 1 s" if seconds < 1 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
