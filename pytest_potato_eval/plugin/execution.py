"""The hooks that hand a suite's items to their driver, and turn each result into pytest's report.

Most items only look up a score that an earlier item computed, and pytest's three phases cost more than the
scoring did. Those take a shortcut, on which we log the three reports directly. That bypasses the hooks of
each phase, so it is taken only when no other plugin or conftest implements one.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Generator, Iterable, Mapping
from typing import Literal

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.arguments import SLOT
from pytest_potato_eval.plugin.driver import Driver, WorkSource
from pytest_potato_eval.plugin.jobs import Job
from pytest_potato_eval.plugin.loops import SUBTESTS
from pytest_potato_eval.plugin.outcomes import Outcome
from pytest_potato_eval.plugin.repeated_errors import label_error
from pytest_potato_eval.plugin.rounds import Rounds
from pytest_potato_eval.plugin.subtests import take_over

PHASES: tuple[Literal["setup", "call", "teardown"], ...] = ("setup", "call", "teardown")
FAILED_ON_RESULT = "potato_judged"
"""Set on the report of an item that failed on its result. Other failures become the run's problems."""
TIMED_OUT = "potato_timed_out"
"""Set on the report of an item whose example reached pytest-timeout's limit."""


class Execution:
    """The hooks that run items, in a plain run or on an xdist worker."""

    def __init__(self) -> None:
        self._drivers: dict[pytest.Item, Driver] = {}
        self._takes_shortcuts = False

    def begin(self, config: pytest.Config, jobs: Mapping[Job, WorkSource]) -> None:
        """Give each job's items a driver, just before the first test runs."""
        _refuse_forking(config, jobs)
        self._takes_shortcuts = _is_unobserved(config)
        for job, recorder in jobs.items():
            driver = Driver(job, recorder, internals.worker_count(config))
            if not job.place.items:
                _share_location(job.slots)
            for item in job.slots:
                # On the instance, since the item's class may be another plugin's.
                vars(item).update(
                    setup=functools.partial(driver.setup, item),
                    runtest=functools.partial(driver.call, item),
                )
                if job.cases and internals.is_unittest(item):
                    vars(item)["teardown"] = functools.partial(driver.teardown, item)
                self._drivers[item] = driver
        if any(job.plan.is_in_rounds or job.trials_to_a_fixture for job in jobs):
            config.pluginmanager.register(Rounds(self._drivers))

    def end(self) -> None:
        for driver in set(self._drivers.values()):
            driver.close()

    def pytest_runtest_protocol(self, item: pytest.Function, nextitem: pytest.Item | None) -> bool | None:
        """Take the shortcut for an item whose result is known, or return None to let pytest run it."""
        driver = self._drivers.get(item) if self._takes_shortcuts else None
        # pytest must run a suite's last item, to tear down fixtures, and any that fails or is marked xfail.
        if not driver or not nextitem or self._drivers.get(nextitem) is not driver:
            return None
        outcome = driver.known_outcome(item)
        if outcome is None or outcome.kind == "failed" or item.get_closest_marker("xfail"):
            return None
        _report_at_once(item, outcome)
        return True

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, request: pytest.FixtureRequest) -> Generator[None, object, object]:
        driver = self._drivers.get(request.node) if request.scope == "function" else None
        with driver.setting_up(request.node) if driver else contextlib.nullcontext():
            value = yield
        if driver and request.fixturename == SUBTESTS and hasattr(value, "test"):
            take_over(value, request.node)
        return value

    @pytest.hookimpl(wrapper=True)
    def pytest_pyfunc_call(self, pyfuncitem: pytest.Function) -> Generator[None, object, object]:
        """Fail a suite's item that has no driver. pytest would call it as a plain test and pass it."""
        if SLOT in internals.parameters(pyfuncitem) and pyfuncitem not in self._drivers:
            pytest.fail(
                "this item joined the run after its suite was planned, so it has no score", pytrace=False
            )
        return (yield)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_teardown(self, item: pytest.Item) -> None:
        if internals.is_stopping(item.session):
            self.end()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(
        self, item: pytest.Function, call: pytest.CallInfo[None]
    ) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        driver = self._drivers.get(item)
        if driver is None:
            return report
        outcome, driver.outcome = driver.outcome, None
        if outcome:
            _apply_outcome(item, outcome, report)
            if outcome.error:
                label_error(report, *outcome.error, driver.example_values(item))
        elif report.failed and call.excinfo:  # A fixture raised, or the time limit was reached.
            frame = call.excinfo.traceback[-1]
            label_error(
                report, f"{frame.path}:{frame.lineno}", call.excinfo.exconly(), driver.example_values(item)
            )
            if call.when == "call" and driver.has_timed_out(item):
                setattr(report, TIMED_OUT, True)
        return report


def _refuse_forking(config: pytest.Config, jobs: Iterable[Job]) -> None:
    forks_all = config.getoption("forked", None)
    if forks_all is None:  # Without pytest-forked, its marker does nothing.
        return
    for job in jobs:
        if forks_all or any(item.get_closest_marker("forked") for item in job.slots):
            raise PotatoEvalError(
                f"{job.place.nodeid} cannot run with {'--forked' if forks_all else 'the forked marker'}: "
                "pytest-forked ends each item's process, and the scores would be lost with it. "
                "Run suites without it. For separate processes, use pytest-xdist's -n."
            )


def _apply_outcome(item: pytest.Item, outcome: Outcome, report: pytest.TestReport) -> None:
    """Make a report show the item's outcome: an expected failure, a skip, or a failure on its result."""
    if outcome.kind == "failed":
        setattr(report, FAILED_ON_RESULT, True)
    elif outcome.kind == "xfailed" and report.passed:
        internals.mark_xfailed(report, outcome.text)
    elif outcome.kind == "skipped" and report.passed:
        report.outcome = "skipped"
        report.longrepr = (str(item.path), (item.location[1] or 0) + 1, f"Skipped: {outcome.text}")


def _share_location(items: Iterable[pytest.Function]) -> None:
    """Copy the first item's location to the rest, to save pytest finding the same source for each."""
    first, *others = items
    path, line, title = first.location
    if title.endswith(first.name):
        for item in others:
            internals.preset_location(item, (path, line, title.removesuffix(first.name) + item.name))


def _is_unobserved(config: pytest.Config) -> bool:
    """Whether no other plugin or conftest could tell that an item's three phases were left out."""
    hooks = [getattr(config.hook, f"pytest_runtest_{name}") for name in (*PHASES, "makereport", "protocol")]
    packages = {
        str(impl.function.__module__).partition(".")[0] for hook in hooks for impl in hook.get_hookimpls()
    }
    return packages <= {internals.PYTEST_PACKAGE, "pytest_potato_eval"} and not internals.shows_setup(config)


def _report_at_once(item: pytest.Item, outcome: Outcome) -> None:
    """Log the reports of an item whose outcome is known, and is no failure."""
    hook = item.ihook
    hook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    for when in PHASES:
        report = pytest.TestReport.from_item_and_call(item, pytest.CallInfo.from_call(lambda: None, when))
        if when == "call":
            _apply_outcome(item, outcome, report)
        hook.pytest_runtest_logreport(report=report)
    hook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
