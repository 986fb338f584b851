"""Keeping an example's items on one xdist worker, so that its target runs once."""

from __future__ import annotations

from typing import Any

import pytest
from xdist.scheduler import LoadScheduling

from pytest_potato_eval.plugin.controller import Controller
from pytest_potato_eval.plugin.names import example_of


def keep_examples_together(config: pytest.Config, controller: Controller, *, early_stop: bool) -> None:
    """Swap the scheduler before it has any work. Runs without a suite keep xdist's own.

    loadscope and loadfile keep a whole suite together already, and under loadgroup each example is a group.
    """
    mode = config.getoption("dist")
    if mode == "each":
        raise pytest.UsageError("--dist each would run every example on every worker. Use --dist load.")
    if mode in ("load", "worksteal"):
        session: Any = config.pluginmanager.get_plugin("dsession")
        scheduler = _ExampleScheduling(config, session.log, controller, early_stop)
        for node in session.sched.nodes:
            scheduler.add_node(node)
        session.sched = scheduler


class _ExampleScheduling(LoadScheduling):  # type: ignore[misc]
    """xdist's default, with each batch extended to the end of an example. loadgroup would be quadratic."""

    def __init__(self, config: pytest.Config, log: Any, controller: Controller, early_stop: bool) -> None:
        super().__init__(config, log)
        self._controller = controller
        self._early_stop = early_stop

    def check_schedule(self, node: Any, duration: float = 0) -> None:
        if (
            self._early_stop
            and self.pending
            and self._controller.has_stopped(self.collection[self.pending[0]])
        ):
            self.pending[:] = [
                i for i in self.pending if not self._controller.has_stopped(self.collection[i])
            ]
        super().check_schedule(node, duration)

    def _send_tests(self, node: Any, num: int) -> None:
        pending, ids = self.pending, self.collection
        if self._early_stop:  # What a worker has been sent cannot be taken back. It needs two to go on.
            num = min(num, 2 - len(self.node2pending[node]))
        if num <= 0:
            return
        if num < len(pending) and (example := example_of(ids[pending[num - 1]])):
            while num < len(pending) and example_of(ids[pending[num]]) == example:
                num += 1
        super()._send_tests(node, num)
