"""`potato-eval estimate`: what a run would take, without calling anything."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click

from pytest_potato_eval.cli.gating.delivery import from_root, run_options, tests_option
from pytest_potato_eval.cli.io import json_option, print_json, say
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.estimate import Estimate, Span, estimate
from pytest_potato_eval.pipeline.marked_suites import with_marked_suites
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import (
    Project,
    configured_suite,
    suites_named,
    suites_using,
    unused_dataset,
)
from pytest_potato_eval.runner.suite import Suite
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
    with contextlib.redirect_stdout(sys.stderr):  # Importing a target may print.
        estimates = list(_estimates(project, options, from_root(project, tests)).values())
    if as_json:
        print_json({"suites": list(map(_json, estimates))})
    else:
        say("\n\n".join("\n".join(_lines(found)) for found in estimates))


def _estimates(project: Project, options: RunOptions, tests: Sequence[str]) -> dict[str, Estimate]:
    configured, found = project.config.section("suites"), {}
    plain = dataclasses.replace(options, datasets=())
    for name, ref in options.dataset_refs().items() or [("", None)]:
        work = functools.partial(_estimate_at, ref, plain)
        suites = suites_using(project, {name: ref}) or (
            suites_named(project, name) if name else list(configured)
        )
        own = {suite: work(project, configured_suite(project, suite, plain)) for suite in suites}
        if tests or not own:
            own.update(with_marked_suites(project, [name] if name else [], plain, tests, work))
        if not own:
            raise unused_dataset(project, name) if name else PotatoEvalError("there is no suite to estimate.")
        found.update(own)
    return found


def _estimate_at(ref: str | None, options: RunOptions, project: Project, suite: Suite) -> Estimate:
    datasets = (f"{suite.dataset.partition('@')[0]}@{ref}",) if ref else ()
    return estimate(dataclasses.replace(options, datasets=datasets), project, suite)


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
