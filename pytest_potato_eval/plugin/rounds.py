"""Running items again, unreported: for fresh fixtures, and for the further rounds of `repeats: auto`.

Where each trial is to have its own fixtures, an example's first item is run once for each trial that is due,
and only the last of those runs is reported. An item that may be rerun after an error takes all its trials
unreported, since any of them could be the last.

A suite's items report its first round. Just before the last of them in this process, while fixtures of wider
scope are still alive, the recorder is asked for further rounds, and each example's first item is run again.
So other plugins, such as pytest-timeout, apply to every round as they did to the first.
"""

from __future__ import annotations

from collections.abc import Generator, Mapping

import pytest

from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.driver import Driver
from pytest_potato_eval.text import one_line


class Rounds:
    """The hooks that run items unreported."""

    def __init__(self, drivers: Mapping[pytest.Item, Driver]) -> None:
        self._drivers = drivers
        self._failures: list[str] | None = None
        """While an item runs unreported, what went wrong in it."""

    @pytest.hookimpl(wrapper=True, tryfirst=True, specname="pytest_runtest_protocol")
    def pytest_before_an_item(
        self, item: pytest.Function, nextitem: pytest.Item | None
    ) -> Generator[None, object, object]:
        if self._failures is None and (driver := self._drivers.get(item)):
            if driver.job.plan.is_in_rounds and not (nextitem and self._drivers.get(nextitem) is driver):
                self._take_trials(driver, item)
                self._take_rounds(driver)
                self._move_to(driver, item)
            elif driver.job.trials_to_a_fixture:
                self._take_trials(driver, item, leaving=0 if item in driver.job.reruns else 1)
        return (yield)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> bool | None:
        if self._failures is None:
            return None
        reports = internals.run_unreported(item)
        self._failures += [internals.failure_message(report) for report in reports if report.failed]
        return True

    def _take_rounds(self, driver: Driver) -> None:
        while waiting := driver.recorder.next_round():
            with driver.further_round(waiting):
                for example_id in waiting:
                    if not self._take_trials(driver, driver.job.first_items[example_id]):
                        break

    def _take_trials(self, driver: Driver, item: pytest.Function, leaving: int = 0) -> bool:
        """Run the item until only `leaving` trials are due. If it fails, so does the suite."""
        for _ in range((len(driver.due(item)) - leaving) * (1 + driver.job.reruns.get(item, 0))):
            if len(due := driver.due(item)) <= leaving:
                break
            repeat, failures = due[0].repeat, list[str]()
            when = f"in {'round' if driver.job.plan.is_in_rounds else 'repeat'} {repeat + 1}"
            self._move_to(driver, item)
            self._failures, driver.is_reported = failures, False
            try:
                item.config.hook.pytest_runtest_protocol(item=item, nextitem=item)
            finally:
                self._failures, driver.is_reported = None, True
            if driver.setup_error and driver.is_rerun(item, repeat, driver.setup_error):
                internals.forget_failed_fixtures(item)
            elif failures:
                driver.recorder.fail(f"{when}, {one_line(item.nodeid)} failed: {one_line(failures[0], 300)}")
                return False
        return True

    def _move_to(self, driver: Driver, item: pytest.Function) -> None:
        """A round goes through all of a suite's modules and classes, and must leave each as pytest would."""
        call = pytest.CallInfo.from_call(
            lambda: internals.tear_down_for(item),
            "teardown",
            reraise=(KeyboardInterrupt, pytest.exit.Exception),
        )
        if call.excinfo:
            driver.recorder.fail(
                f"between rounds, a teardown failed: {one_line(call.excinfo.exconly(), 300)}"
            )
