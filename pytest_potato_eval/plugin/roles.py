"""Which parts of the plugin this process needs.

A plain run has them all. Under xdist the workers collect and execute, and the controller records and gates.
"""

from __future__ import annotations

from collections.abc import Sequence

import pytest

from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.collection import Collection
from pytest_potato_eval.plugin.controller import Controller
from pytest_potato_eval.plugin.execution import Execution
from pytest_potato_eval.plugin.invocation import Invocation, usage_errors
from pytest_potato_eval.plugin.scheduling import keep_examples_together
from pytest_potato_eval.plugin.transport import Receiver, Sender


class Roles:
    """Registers the parts of the plugin that this process needs, and starts and ends them."""

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._is_dry = internals.is_dry_run(config)
        self._is_worker = is_worker = internals.is_worker(config)
        with usage_errors(config):
            self._invocation = invocation = Invocation.read(config)
        self.collection = Collection(config, invocation)
        self._sink = Sender() if is_worker else Controller(config, invocation)
        self._execution = Execution(self._sink)
        self._receiver: Receiver | None = None
        for plugin in (self.collection, self._sink, self._execution):
            config.pluginmanager.register(plugin)

    def distribute(
        self, ids: Sequence[str], errors: int, first_report: pytest.TestReport | None = None
    ) -> None:
        """On the xdist controller: adjust the scheduler and listen for results. Only the first call acts.

        `errors` is the number of collection errors. With `first_report`, the run is under way, and each of
        its examples is one item, so the scheduler needs no change.
        """
        if self._receiver is None and isinstance(self._sink, Controller) and not self._is_dry:
            if first_report is None:
                early_stop = self._invocation.options.early_stop
                keep_examples_together(self._config, self._sink, ids, early_stop=early_stop)
            self._sink.collected(ids, errors)
            self._receiver = Receiver(self._config, self._sink)
            self._config.pluginmanager.register(self._receiver)
            if first_report:
                self._receiver.pytest_runtest_logreport(first_report)
                self._sink.pytest_runtest_logreport(first_report)

    def begin(self, session: pytest.Session) -> None:
        """Get ready to run the items, unless pytest is not going to run any."""
        errors = internals.failure_count(self._config)
        if isinstance(self._sink, Controller):
            self._sink.collected([item.nodeid for item in session.items], errors)
        # An xdist worker runs its items even after a collection error, so they need their drivers.
        goes_on = self._is_worker or self._config.option.continue_on_collection_errors
        if not self._is_dry and (goes_on or not errors):
            with usage_errors(self._config):
                self._execution.begin(self._config, self.collection.jobs)

    def end(self, session: pytest.Session) -> None:
        """Stop any calls, and on the controller gate the results. It runs after an interruption too."""
        self._execution.end()
        if isinstance(self._sink, Controller) and not self._is_dry:
            with usage_errors(self._config):
                self._sink.conclude(session)
