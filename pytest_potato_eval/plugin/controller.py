"""Recording results and reporting the gate, in the one process that sees every result.

That is the xdist controller, or the only process of a plain run. The gate is logged as extra test reports,
which makes it a JUnit testcase and a line in the summary, and makes pytest exit 1 when it fails.
"""

from __future__ import annotations

import os
import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pytest

from pytest_potato_eval.config.callables import load_callable
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.pipeline.baselines import tables_for
from pytest_potato_eval.pipeline.recorder import Recorder
from pytest_potato_eval.pipeline.schedule import Plan
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.definitions import example_of
from pytest_potato_eval.plugin.execution import FAILED_ON_RESULT, PHASES, TIMED_OUT
from pytest_potato_eval.plugin.invocation import Invocation
from pytest_potato_eval.plugin.jobs import Place
from pytest_potato_eval.plugin.repeated_errors import fold_repeated_errors
from pytest_potato_eval.plugin.skipped import Skipped
from pytest_potato_eval.reports.cases import GateCase, gate_cases
from pytest_potato_eval.reports.not_run import NotRun
from pytest_potato_eval.reports.side_by_side import table_lines
from pytest_potato_eval.reports.terminal import render
from pytest_potato_eval.text import id_part, one_line, plural


class Controller:
    """Keeps a Recorder for each suite, and notes the pytest failures that make a run unreliable."""

    def __init__(self, config: pytest.Config, invocation: Invocation) -> None:
        self._config = config
        self._invocation = invocation
        self._recorders: dict[str, Recorder] = {}
        self._places: dict[str, Place] = {}
        self._problems: dict[str, list[str]] = defaultdict(list)
        self._items: dict[str, bool] = {}
        """Each of our items that ran, and whether it failed on something other than its result."""
        self._timed_out: set[str] = set()
        self._verdicts: list[Verdict] = []
        self._tables: list[SideBySide] = []
        self._selected: Sequence[str] = ()
        self._collection_errors = 0
        self.skipped = Skipped()
        self._not_run: list[NotRun] = []

    def collected(self, nodeids: Sequence[str], errors: int) -> None:
        """Note the ids of the selected items, and the number of collection errors."""
        self._selected, self._collection_errors = nodeids, errors

    def start(self, plan: Plan, place: Place) -> Recorder:
        """Start recording a suite. Every xdist worker sends a plan: use the first, and check the rest."""
        suite = plan.experiment.suite
        if suite not in self._recorders:
            self._recorders[suite] = Recorder(self._invocation.project, plan, self._invocation.options)
            self._recorders[suite].start()
            self._places[suite] = place
            for metric in plan.experiment.metrics:
                if ":" in metric.aggregate:  # Under -n, only the workers have loaded the suite's code.
                    load_callable(metric.aggregate, self._invocation.project.config.root)
        first = self._recorders[suite].plan.experiment
        if (first.suite_digest, first.baselines) != (plan.experiment.suite_digest, plan.experiment.baselines):
            self._problems[suite] = ["the workers saw different settings, dataset versions or baselines"]
        return self._recorders[suite]

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if hasattr(report, TIMED_OUT):
            self._timed_out.add(report.nodeid)
        if report.failed and not hasattr(report, FAILED_ON_RESULT):
            self._items[report.nodeid] = True
        elif report.when == "call":
            self._items.setdefault(report.nodeid, False)

    def conclude(self, session: pytest.Session) -> None:
        """Finish each suite's run, log its gate as test reports, and write the report files."""
        items: dict[str | None, list[str]] = defaultdict(list)
        for nodeid in dict.fromkeys([*self._selected, *self._items]):
            items[self._suite_of(nodeid)].append(nodeid)
        for suite, recorder in self._recorders.items():
            problems = self._problems[suite]
            if late := [nodeid for nodeid in items[suite] if nodeid in self._timed_out]:
                count = plural(len({example_of(nodeid) or nodeid for nodeid in late}), "example")
                problems.append(f"{count} reached pytest-timeout's limit, first {one_line(late[0])}")
            if broken := [n for n in items[suite] if self._items.get(n) and n not in self._timed_out]:
                count = plural(len(broken), "item")
                problems.append(
                    f"{count} failed outside the target and evaluators, first {one_line(broken[0])}"
                )
            if self._collection_errors:
                count = plural(self._collection_errors, "collection error")
                problems.append(f"pytest had {count}, so some suites may not have run")
            for problem in problems:
                recorder.fail(problem)
        for suite, verdict in zip(self._recorders, Recorder.finish([*self._recorders.values()]), strict=True):
            self._verdicts.append(verdict)
            report_gate(session, verdict, self._places[suite], items[suite])
        self._report_skipped(session)
        fold_repeated_errors(self._config)
        if self._verdicts or self._not_run:
            store = self._invocation.project.store
            self._tables = tables_for(self._verdicts, store)
            self._invocation.outlets.send(self._verdicts, store, self._tables, self._not_run)
        if self.skipped.error:
            raise PotatoEvalError(self.skipped.error)

    def _report_skipped(self, session: pytest.Session) -> None:
        if session.testscollected:  # A run that collected no test keeps pytest's exit code for that.
            internals.count_extra_tests(session, len(self.skipped.suites))
        for not_run, place in self.skipped.suites:
            self._not_run.append(not_run)
            _report(self._config.hook, not_run.case(), place)

    def close(self, *, is_interrupted: bool) -> None:
        Recorder.close([*self._recorders.values()], is_interrupted=is_interrupted)

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        # `pytest.exit(returncode=0)` ignores failed reports.
        failed = [one.failed for one in self._verdicts] + [one.failed for one in self._not_run]
        if session.exitstatus == pytest.ExitCode.OK and any(failed):
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
        if (self._verdicts or self._not_run) and os.environ.get("GITHUB_ACTIONS"):
            from pytest_potato_eval.reports.github_runner import publish

            publish(self._verdicts, sys.stdout, self._tables, self._not_run)

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        not_run = map(NotRun.lines, self._not_run)
        for lines in [*map(render, self._verdicts), *map(table_lines, self._tables), *not_run]:
            terminalreporter.write_sep("=", "potato-eval")
            for line in lines:
                terminalreporter.write_line(
                    line.text, bold=line.bold, **({line.colour: True} if line.colour else {})
                )

    def _suite_of(self, nodeid: str) -> str | None:
        """The item's suite. If several suites' id prefixes match, the longest is the right one."""
        if owner := next((suite for suite, place in self._places.items() if nodeid in place.items), None):
            return owner
        owners = [suite for suite, place in self._places.items() if nodeid.startswith(place.item_prefix)]
        if not owners or not (example_of(nodeid) or self._places[owners[0]].is_ordinary):
            return None
        return max(owners, key=lambda suite: len(self._places[suite].item_prefix))


def report_gate(session: pytest.Session, verdict: Verdict, place: Place, items: Sequence[str]) -> None:
    """Log the verdict as tests under `place`. `items` are the ids of the suite's items, for --lf."""
    cases = list(gate_cases(verdict))
    internals.count_extra_tests(session, len(cases))
    for case in cases:
        _report(session.config.hook, case, place)
    if not verdict.failed:
        return
    failed = internals.last_failed(session.config)
    as_a_whole = any(not failure.about_examples for metric in verdict.metrics for failure in metric.failures)
    if verdict.experiment.problems or as_a_whole or failed.isdisjoint(items):
        # Rerunning only the failed items would not repeat this failure, so --lf must run the whole suite.
        internals.add_to_last_failed(session.config, items)


def _report(hook: Any, case: GateCase, place: Place) -> None:
    name = "gate" if case.metric is None else f"gate[{id_part(case.metric)}]"
    nodeid = f"{place.nodeid}::{name}"
    location = (place.path, 0, f"{place.nodeid.partition('::')[2].replace('::', '.')}.{name}")
    explanations: dict[str, Any] = {
        # JUnit gets the whole text. The terminal gets one line, since our summary shows the rest.
        "failed": internals.FailureText(case.message, case.text, lambda writer: writer.line(case.message)),
        "skipped": (place.path, 1, f"Skipped: {case.message}"),
    }
    hook.pytest_runtest_logstart(nodeid=nodeid, location=location)
    for when in PHASES:
        outcome = case.outcome if when == "call" else "passed"
        report = pytest.TestReport(nodeid, location, {}, outcome, explanations.get(outcome), when)
        hook.pytest_runtest_logreport(report=report)
    hook.pytest_runtest_logfinish(nodeid=nodeid, location=location)
