"""What a terminal shows: a run's progress on standard error, and then its verdict as lines of text."""

from __future__ import annotations

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

from pytest_potato_eval.gate import Fall, MetricVerdict, Verdict
from pytest_potato_eval.outputs.reading import read_json
from pytest_potato_eval.records import PASSED, MetricSpec
from pytest_potato_eval.reports import wording
from pytest_potato_eval.reports.next_steps import next_steps
from pytest_potato_eval.reports.summary import summary
from pytest_potato_eval.text import one_line, some_lines

_SECONDS_BETWEEN_LINES = 15
_FALLS_SHOWN = 3


class Line(NamedTuple):
    text: str = ""
    colour: Literal["red", "green", "yellow"] | None = None
    bold: bool = False


def render(verdict: Verdict) -> Iterator[Line]:
    checked = verdict.comparisons and wording.is_whole_run(verdict.experiment)
    headline = f"{one_line(verdict.experiment.suite)}: {wording.status(verdict)}"
    yield Line(headline, "red" if verdict.failed else "green" if checked else "yellow", bold=True)
    yield Line(summary(verdict))
    yield Line(wording.run_line(verdict))
    for comparison, metrics in wording.groups(verdict):
        if comparison:
            yield Line(wording.comparison_line(comparison))
        yield Line()
        yield from _table(verdict, metrics)
        yield Line()
        for metric in metrics:
            yield from (Line(f"{one_line(metric.label)}: {text}") for text in wording.repeat_lines(metric))
    yield from _failures(verdict)
    for remark in wording.remarks(verdict):
        yield Line(remark.text, "yellow" if remark.is_caution else None)
    for purpose, command in next_steps(verdict):
        yield Line(f"{purpose}: {command}", bold=True)


def fall_lines(fall: Fall, spec: MetricSpec, *, with_texts: bool = True) -> Iterator[str]:
    """Describe an example that got worse: its scores and, if `with_texts`, its input and both outputs."""
    places = wording.places_for([fall.before, fall.after], spec)
    before, after = (wording.number(score, places=places) for score in (fall.before, fall.after))
    yield f"  {one_line(fall.example_id, 100)}: {before} -> {after}"
    if with_texts:
        yield from [f"    input:   {one_line(fall.inputs)}"] * (fall.inputs != {})
        yield from _before_and_now(fall)
    lines = some_lines(fall.comment) if spec.evaluator == PASSED else [one_line(fall.comment, 300)]
    yield from (f"    {'' if n else 'comment:':9}{line}" for n, line in enumerate(lines) if line)


def _before_and_now(fall: Fall) -> Iterator[str]:
    if fall.old_outputs is None and fall.new_outputs is None:  # A test that only asserts has no output.
        return
    (old, old_calls), (new, new_calls) = map(wording.reply_and_calls, (fall.old_outputs, fall.new_outputs))
    if (old, old_calls) == (new, new_calls):  # Whatever differs is in some other part of the output.
        old, new, old_calls, new_calls = fall.old_outputs, fall.new_outputs, None, None
        turns = read_json(old).turns(), read_json(new).turns()
        if turns[0] != turns[1]:  # A conversation went wrong before its last reply.
            old, new = turns
    for label, text, calls in zip(
        ("before:", "now:"), wording.contrast(old, new), (old_calls, new_calls), strict=True
    ):
        yield f"    {label:9}{text}"
        if calls is not None and (old_calls or new_calls):
            yield f"             calls: {one_line(', '.join(calls), 300) or 'none'}"


def _table(verdict: Verdict, metrics: Sequence[MetricVerdict]) -> Iterator[Line]:
    header, *rows = wording.table(verdict, metrics)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def align(cells: Sequence[str]) -> str:
        figures = (cell.rjust(width) for cell, width in zip(cells[1:-1], widths[1:-1], strict=True))
        return "  ".join([cells[0].ljust(widths[0]), *figures, cells[-1]])

    yield Line(align(header), bold=True)
    for metric, row in zip(metrics, rows, strict=True):
        yield Line(
            align(row), "red" if not metric.passed else "green" if metric.verdict == "improved" else None
        )


def _failures(verdict: Verdict) -> Iterator[Line]:
    for problem in verdict.problems:
        yield Line(f"Failed: {one_line(problem, 600)}.", "red")
    shown: set[str] = set()
    hinted: set[str] = set()
    for metric in verdict.metrics:
        if metric.passed:
            continue
        name = one_line(wording.metric_name(verdict, metric))
        yield from (Line(f"{name}: {failure}", "red") for failure in metric.failures)
        hints = [hint for hint in metric.hints if hint not in hinted]
        hinted.update(hints)
        yield from (Line(f"Where it fell: {one_line(hint, 300)}.", "yellow") for hint in hints)
        if metric.falls:
            yield Line(f"{metric.worse:,} worse, {metric.better:,} better. These fell most:")
        for fall in metric.falls[:_FALLS_SHOWN]:
            # One broken example tends to get worse on every metric, so show its texts only once.
            yield from map(Line, fall_lines(fall, metric.spec, with_texts=fall.example_id not in shown))
            shown.add(fall.example_id)
        yield Line()


@contextlib.contextmanager
def progress(name: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields a function to call as each example finishes. A terminal gets a bar, a log an occasional line."""
    if not sys.stderr.isatty():
        yield _log_lines(one_line(name), total)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(one_line(name), total=total)
        yield lambda: bar.advance(task)


def _log_lines(name: str, total: int) -> Callable[[], None]:
    counter = itertools.count(1)
    last = time.monotonic()

    def advance() -> None:
        nonlocal last
        done = next(counter)
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{name}: {done:,} of {total:,} examples", file=sys.stderr)

    return advance
