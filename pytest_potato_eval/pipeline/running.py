"""Running a suite without pytest."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.plan import plan_run, prepare_runner
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.recording import Recording
from pytest_potato_eval.pipeline.selection import select_examples
from pytest_potato_eval.runner.journal import Journal
from pytest_potato_eval.runner.pool import LookAhead
from pytest_potato_eval.runner.suite import Suite


class RunInterrupted(KeyboardInterrupt):
    """Ctrl-C, after what had run was saved."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__()
        self.verdict = verdict


class SuiteRun:
    """Making one checks everything and calls nothing, so several can be checked before any runs."""

    def __init__(self, project: Project, suite: Suite, options: RunOptions) -> None:
        self._project, self._suite, self._options = project, suite, options
        selection = select_examples(project, suite, options)
        self._examples = {example.id: example for example in selection.examples}
        self.plan = plan_run(project, suite, selection, options)
        if options.resume:
            Journal(project.store.scratch("journals", create=False), self.plan.experiment).unfinished()

    def run(self, on_result: Callable[[], None] = lambda: None) -> Verdict:
        """`on_result` is called as each example finishes, perhaps from another thread."""
        runner, plan = prepare_runner(self._project, self._suite, self.plan, self._options)
        with contextlib.ExitStack() as stack:
            stack.callback(runner.close)
            recording = Recording(self._project.store, plan, self._options)

            def work(example_id: str) -> None:
                if not recording.should_stop:
                    recording.add(runner.run(self._examples[example_id]))
                    on_result()

            step: Callable[[str], None] = work
            if self._suite.concurrency > 1:
                # `work` keeps no result, so only a run that may stop has reason to hold back.
                pool = LookAhead(
                    work, plan.order, workers=self._suite.concurrency, bounded=self._options.early_stop
                )
                step = stack.enter_context(contextlib.closing(pool)).take
            try:
                for example_id in plan.order:
                    step(example_id)
            except KeyboardInterrupt:
                stack.close()
                raise RunInterrupted(recording.finish()) from None
        return recording.finish()
