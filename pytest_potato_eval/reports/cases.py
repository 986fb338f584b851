"""The verdict as test cases, for pytest's own reports and for JUnit outside pytest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from pytest_potato_eval.gate import MetricVerdict, Verdict
from pytest_potato_eval.reports import wording
from pytest_potato_eval.reports.next_steps import next_steps
from pytest_potato_eval.reports.summary import summary
from pytest_potato_eval.reports.terminal import fall_lines
from pytest_potato_eval.text import one_line, printable


class GateCase(NamedTuple):
    """One test case of the gate. `metric` is None for a case about the whole suite.

    The figures are in `message` and `text`, because CI dashboards do not show JUnit properties.
    """

    metric: str | None
    outcome: Literal["passed", "failed", "skipped"]
    message: str
    text: str = ""


def gate_cases(verdict: Verdict) -> Iterator[GateCase]:
    """Yield a case for each gated metric, and one more if the suite failed for another reason."""
    opening = summary(verdict)
    for metric in verdict.metrics:
        name = metric.label + wording.versus(verdict, metric)  # CI tracks a case by this name.
        if not metric.passed:
            figures = wording.figures(verdict, metric)
            if wording.is_significant_despite_interval(metric):
                figures = f"{metric.badge}: {figures}"
            message = f"{one_line(name)}: {'; '.join(metric.failures)} ({figures})"
            yield GateCase(name, "failed", message, "\n".join([opening, message, *_details(verdict, metric)]))
        elif metric.spec.gate and metric.checked:
            yield GateCase(name, "passed", f"{wording.badge(metric)}: {wording.figures(verdict, metric)}")
        elif metric.spec.gate:  # Nothing could have failed it, so it must not look like a pass.
            reason = "no baseline" if metric.baseline_id is None else "nothing in the baseline"
            yield GateCase(name, "skipped", f"{reason} to compare with: {wording.figures(verdict, metric)}")
    if verdict.problems:
        message = one_line("; ".join(verdict.problems), 2000)
        yield GateCase(None, "failed", message, f"{opening}\n{message}\n{wording.run_line(verdict)}")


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
    for purpose, command in next_steps(verdict):
        yield f"{purpose}: {command}"


def render_junit(verdicts: Sequence[Verdict]) -> str:
    """JUnit XML for runs outside pytest. Inside it, pytest writes its own."""
    from xml.etree import ElementTree

    from junit_xml import TestCase, TestSuite

    root = ElementTree.Element("testsuites")
    for verdict in verdicts:
        suite = printable(verdict.experiment.suite)
        cases = []
        for case in gate_cases(verdict):
            name = "gate" if case.metric is None else f"gate[{printable(case.metric)}]"
            cases.append(TestCase(name, suite, stdout=case.message if case.outcome == "passed" else None))
            if case.outcome == "failed":
                cases[-1].add_failure_info(case.message, case.text)
            elif case.outcome == "skipped":
                cases[-1].add_skipped_info(case.message)
        element = TestSuite(suite, cases, stdout=summary(verdict)).build_xml_doc()
        del element.attrib["disabled"]  # The JUnit schema has no such attribute.
        root.append(element)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
