"""JUnit XML for runs outside pytest. Inside it, pytest writes its own."""

from __future__ import annotations

from collections.abc import Sequence
from xml.etree import ElementTree

from junit_xml import TestCase, TestSuite

from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.reports.cases import gate_cases
from pytest_potato_eval.text import printable


def render_junit(verdicts: Sequence[Verdict]) -> str:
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
        element = TestSuite(suite, cases).build_xml_doc()
        del element.attrib["disabled"]  # The JUnit schema has no such attribute.
        root.append(element)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
