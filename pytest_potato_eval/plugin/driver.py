"""Running a suite's items.

pytest has one item for each example and metric, but the target must run only once for each trial. So the
first of an example's items asks the recorder what is due, sets up the fixtures and carries that out. The
example's other items follow directly. They set up nothing, and only look up their own metric's score.

With concurrency, threads work on later examples using the fixtures of the item that started them, and each
example's first item waits for its result.
"""

from __future__ import annotations

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Protocol

import pytest

from pytest_potato_eval.pipeline.running import make_runner
from pytest_potato_eval.pipeline.subtest_cases import split_by_subtest
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.jobs import Job
from pytest_potato_eval.plugin.outcomes import Outcome, outcome_of, skips, worst_outcome
from pytest_potato_eval.plugin.subtests import BLOCKS
from pytest_potato_eval.plugin.targets import (
    TestCalls,
    TimeLimitReached,
    interrupting_at_time_limit,
    is_hosted,
)
from pytest_potato_eval.records import Example, ExampleResult
from pytest_potato_eval.runner.calling import LookAhead, Target
from pytest_potato_eval.runner.limits import Budget
from pytest_potato_eval.runner.work import Task, Trials, Work


class WorkSource(Protocol):
    """The suite's `Recorder`, or on an xdist worker what stands in for the controller's."""

    @property
    def budget(self) -> Budget: ...
    def work_on(self, example_id: str) -> Work: ...
    def record(self, trials: Trials) -> None: ...
    def next_round(self) -> list[str]: ...
    def fail(self, problem: str) -> None: ...


class Driver:
    """Replaces `setup` and `runtest` for the items of one job. `processes` share its rate limit."""

    def __init__(self, job: Job, recorder: WorkSource, processes: int) -> None:
        self.job, self.recorder = job, recorder
        self.is_reported = True
        """False while an item is run only to do its example's work."""
        self.outcome: Outcome | None = None
        self._runner = make_runner(
            job.invocation.project, job.suite, job.plan.experiment, recorder.budget, processes
        )
        self._order = job.plan.order
        self._pool: LookAhead[Work] | None = None
        self._current: tuple[str, Work, ExampleResult | None] | None = None
        """The example that was worked on last, its work, and its result once it has one."""
        self._timeouts: dict[str, str] = {}
        """pytest-timeout's message for each example that reached its limit. None of them is tried again."""
        self._reruns_used: Counter[tuple[str, int]] = Counter()
        self._set_up: pytest.Item | None = None
        self.setup_error: BaseException | None = None
        """What a fixture raised, if one did when an item was last set up."""
        self._closed = False

    def due(self, item: pytest.Function) -> Sequence[Task]:
        """The trials that the item's example still has to take in this round."""
        example = self.job.slots[item].example
        return self._work_on(example).due if example and not self.has_timed_out(item) else ()

    @contextlib.contextmanager
    def further_round(self, order: Sequence[str]) -> Iterator[None]:
        """Inside this block, items work on these examples' next round. Afterwards the first is reported."""
        self._stop_pool()
        first, self._current, self._order = self._current, None, order
        try:
            yield
        finally:
            self._stop_pool()
            self._current, self._order = first, self.job.plan.order

    def setting_up(self, item: pytest.Function) -> contextlib.AbstractContextManager[None]:
        """A block in which a function-scoped fixture is set up. Such a fixture may be what calls the app."""
        example, suite = self.job.slots[item].example, self.job.suite
        if example and suite.watches_calls and suite.concurrency == 1 and (due := self._work_on(example).due):
            return self._runner.setting_up(example, due[0].repeat)
        return contextlib.nullcontext()

    def setup(self, item: pytest.Function) -> None:
        """Set up the item's fixtures, if it is the one that will call the target."""
        example = self.job.slots[item].example
        if example is None:
            pytest.skip("no example falls in this shard")
        self.setup_error = item.stash[BLOCKS] = None
        if not self.due(item):
            return
        self._set_up = item
        try:
            type(item).setup(item)
        except skips() as skip:  # A fixture skipped. Record that, so the gate counts it.
            work = self._work_on(example)
            self.recorder.record(self._runner.skip(example, work, self.job.keys[example.id], str(skip)))
            self._remember(example, work)
            raise
        except Exception as error:
            self.setup_error = error
            raise

    def teardown(self, item: pytest.Function) -> None:
        """For a unittest.TestCase, which pytest cannot tear down unless it was set up."""
        if item is self._set_up:
            self._set_up = None
            type(item).teardown(item)

    def is_rerun(self, item: pytest.Function, repeat: int, error: BaseException) -> bool:
        """Whether pytest-rerunfailures would run the item again after this error. If so, it waits as told."""
        example = self.job.slots[item].example
        if example is None or self._reruns_used[example.id, repeat] >= self.job.reruns.get(item, 0):
            return False
        if (delay := internals.delay_before_rerun(item, error)) is None:
            return False
        self._reruns_used[example.id, repeat] += 1
        time.sleep(delay)
        return True

    def call(self, item: pytest.Function) -> None:
        """Run the example unless an earlier item has, and fail the item if its outcome is a failure."""
        example = self.job.slots[item].example
        assert example is not None
        if self.due(item):
            try:
                with interrupting_at_time_limit():
                    self._remember(example, self._compute(item, example))
            except TimeLimitReached as limit:
                self._timeouts[example.id] = str(limit)
        if self.has_timed_out(item):
            pytest.fail(self._timeouts[example.id], pytrace=False)
        if stop := self._work_on(example).stop:
            pytest.skip(stop)
        if self.is_reported:
            self.outcome = self.known_outcome(item)
            if self.outcome is None:
                pytest.fail("an earlier repeat failed outside the target and evaluators", pytrace=False)
            if self.outcome.kind == "failed":
                pytest.fail(self.outcome.text, pytrace=False)

    def known_outcome(self, item: pytest.Function) -> Outcome | None:
        """The item's outcome, if an earlier item has done the work."""
        _, example, key = self.job.slots[item]
        result = example and self._result_of(example)
        if result and self.job.cases:
            return worst_outcome(split_by_subtest(result), self.job.plan.experiment, key)
        return outcome_of(result, self.job.plan.experiment, key) if result else None

    def has_timed_out(self, item: pytest.Function) -> bool:
        example = self.job.slots[item].example
        return example is not None and example.id in self._timeouts

    def example_values(self, item: pytest.Function) -> list[object]:
        """The example's data and outputs, which are ignored when error messages are compared."""
        example = self.job.slots[item].example
        if example is None:
            return []
        result = self._result_of(example)
        return [example.to_json(), *(trial.outputs for trial in (result.trials if result else ()))]

    def close(self) -> None:
        self._closed = True
        self._stop_pool()
        self._runner.close()

    def _work_on(self, example: Example) -> Work:
        if self._current and self._current[0] == example.id:
            return self._current[1]
        work = self.recorder.work_on(example.id)
        if self._pool:  # A thread has taken it on, and its item must wait for that, whatever is left to do.
            work = Work([Task(work.repeats - 1)], None, work.repeats)
        return self._remember(example, work)

    def _remember(self, example: Example, work: Work) -> Work:
        self._current = example.id, work, work.result()
        return work

    def _result_of(self, example: Example) -> ExampleResult | None:
        return self._current[2] if self._current and self._current[0] == example.id else None

    def _compute(self, item: pytest.Function, example: Example) -> Work:
        if self._pool:
            return self._pool.take(example.id)
        job, suite = self.job, self.job.suite
        calls = TestCalls(item, suite, job.cases) if job.test_is_target else None
        if suite.concurrency > 1:
            work_on = functools.partial(self._carry_out, target=calls.direct() if calls else None)
            upcoming = self._order[self._order.index(example.id) :]
            self._pool = LookAhead(work_on, upcoming, workers=suite.concurrency, bounded=True)
            return self._pool.take(example.id)
        work = self._work_on(example)
        if calls and is_hosted(item):
            return self._carry_out(example.id, calls.hosted(suite.timeout), work, times_itself=True)
        return self._carry_out(example.id, calls.direct() if calls else None, work)

    def _carry_out(
        self, example_id: str, target: Target | None, work: Work | None = None, *, times_itself: bool = False
    ) -> Work:
        job, work = self.job, work or self.recorder.work_on(example_id)
        example, keys, item = job.examples[example_id], job.keys[example_id], job.first_items[example_id]
        is_rerun = functools.partial(self.is_rerun, item) if item in job.reruns else None
        # Where each trial has its own fixtures, so has each rerun, and `Rounds` comes back for it.
        comes_back = job.trials_to_a_fixture and not (is_rerun and self.is_reported)
        at_most = 1 if comes_back or is_rerun else None
        while work.due and not self._closed:
            for trial in self._runner.carry_out(
                example, work, keys, target, times_itself=times_itself, at_most=at_most, is_rerun=is_rerun
            ):
                if self._closed:  # Fixtures may have been torn down during the call.
                    break
                self.recorder.record(trial)
            if comes_back:
                break
        return work

    def _stop_pool(self) -> None:
        if self._pool:
            self._pool.close()
            self._pool = None
