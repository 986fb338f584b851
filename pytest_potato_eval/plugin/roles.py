"""Which parts of the plugin this process needs.

A plain run has them all. Under xdist the workers collect and execute, and the controller records and gates.
"""

from __future__ import annotations

import pytest

from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.collection import Collection
from pytest_potato_eval.plugin.controller import Controller
from pytest_potato_eval.plugin.driver import WorkSource
from pytest_potato_eval.plugin.execution import Execution
from pytest_potato_eval.plugin.invocation import Invocation, usage_errors
from pytest_potato_eval.plugin.jobs import Job
from pytest_potato_eval.plugin.workers import ControllerLink, Workers


class Roles:
    """Registers the parts of the plugin that this process needs, and starts and ends them."""

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._is_dry = internals.is_dry_run(config)
        is_worker = internals.is_worker(config)
        with usage_errors(config):
            invocation = Invocation.read(config)
        self.collection = Collection(config, invocation)
        self._controller = None if is_worker else Controller(config, invocation)
        self._execution = Execution()
        self._recorders: dict[Job, WorkSource] = {}
        self._workers: Workers | None = None
        for plugin in filter(None, (self.collection, self._controller, self._execution, self)):
            config.pluginmanager.register(plugin)

    def receive(self, worker: object, channel: object, message: bytes) -> None:
        """On the xdist controller, take a worker's message."""
        if self._workers is None:
            assert self._controller
            self._workers = Workers(self._config, self._controller)
            self._config.pluginmanager.register(self._workers)
        self._workers.receive(worker, channel, message)

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection_finish(self, session: pytest.Session) -> None:
        """A worker sends its plans before xdist hears that it has collected, and starts to hand out items."""
        jobs, skipped = self.collection.jobs if session.items else [], self.collection.skipped
        if not self._controller and (jobs or skipped.suites) and not self._is_dry:
            link = ControllerLink(self._config)
            link.send("", "skipped", skipped)
            self._recorders = {job: link.start(job.plan, job.place) for job in jobs}

    def begin(self, session: pytest.Session) -> None:
        """Get ready to run the items, unless pytest is not going to run any."""
        errors, controller = internals.failure_count(self._config), self._controller
        goes_on = self._config.option.continue_on_collection_errors or not errors
        with usage_errors(self._config):
            if controller and goes_on and not self._is_dry:
                controller.collected([item.nodeid for item in session.items], errors)
                controller.skipped = self.collection.skipped
                self._recorders = {job: controller.start(job.plan, job.place) for job in self.collection.jobs}
            self._execution.begin(self._config, self._recorders)

    def end(self, session: pytest.Session, ended_by: BaseException | None) -> None:
        """Stop any calls, and on the controller gate the results. It runs after an interruption too."""
        self._execution.end()
        if self._workers:
            self._workers.close()
        if self._controller:
            try:
                if not isinstance(ended_by, pytest.UsageError):
                    with usage_errors(self._config):
                        self._controller.conclude(session)
            finally:
                self._controller.close(is_interrupted=isinstance(ended_by, KeyboardInterrupt))
