"""The verdict as test cases, for pytest's own reports and for JUnit outside pytest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

from pytest_potato_eval.gate import MetricVerdict, Verdict
from pytest_potato_eval.reports import wording
from pytest_potato_eval.reports.terminal import fall_lines
from pytest_potato_eval.text import one_line


class Case(NamedTuple):
    """One test case of the gate. `metric` is None for a case about the whole suite.

    The figures are in `message` and `text`, because CI dashboards do not show JUnit properties.
    """

    metric: str | None
    outcome: Literal["passed", "failed", "skipped"]
    message: str
    text: str = ""


def gate_cases(verdict: Verdict) -> Iterator[Case]:
    """Yield a case for each gated metric, and one more if the suite failed for another reason."""
    for metric in verdict.metrics:
        name = metric.label + wording.versus(verdict, metric)  # CI tracks a case by this name.
        if not metric.passed:
            message = f"{one_line(name)}: {'; '.join(metric.failures)} ({wording.figures(verdict, metric)})"
            yield Case(name, "failed", message, "\n".join([message, *_details(verdict, metric)]))
        elif metric.spec.gate and metric.checked:
            yield Case(name, "passed", f"{metric.badge}: {wording.figures(verdict, metric)}")
        elif metric.spec.gate:  # Nothing could have failed it, so it must not look like a pass.
            reason = "no baseline" if metric.baseline_id is None else "nothing in the baseline"
            yield Case(name, "skipped", f"{reason} to compare with: {wording.figures(verdict, metric)}")
    if verdict.problems:
        message = one_line("; ".join(verdict.problems), 2000)
        yield Case(None, "failed", message, f"{message}\n{wording.run_line(verdict)}")


def _details(verdict: Verdict, metric: MetricVerdict) -> Iterator[str]:
    yield wording.run_line(verdict)
    for comparison in verdict.comparisons:
        if comparison.baseline.id == metric.baseline_id:
            yield wording.comparison_line(comparison)
    yield from wording.repeat_lines(metric)
    yield from (f"Where it fell: {one_line(hint, 300)}." for hint in metric.hints)
    if metric.falls:
        yield "These fell most:"
    for fall in metric.falls:
        yield from fall_lines(fall, metric.spec)
    for purpose, command in wording.next_steps(verdict):
        yield f"{purpose}: {command}"
