"""Carrying out trials: calling the target or taking a stored output, and scoring it."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

from pytest_potato_eval.modelcalls.recordings import Recordings
from pytest_potato_eval.records import Example, ExampleResult, Experiment, ModelCall, Trial
from pytest_potato_eval.runner.asserts import Observations, checked
from pytest_potato_eval.runner.calling import (
    NotApplicable,
    Target,
    TargetResult,
    drained,
    recorded_outputs,
    within,
)
from pytest_potato_eval.runner.journal import Spool
from pytest_potato_eval.runner.limits import Budget, LimitReached, Pacer, Tries, is_outage
from pytest_potato_eval.runner.rescoring import Rescoring, SideEffect, may_need_rescoring
from pytest_potato_eval.runner.scoring import Scorer, as_failure, own_copy_of, unscorable
from pytest_potato_eval.runner.subtest_trials import with_subtests
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.runner.suite_metrics import Metric
from pytest_potato_eval.runner.trials import (
    answered_trial,
    failed_trial,
    skipped_trial,
    with_usage,
    without_secrets,
)
from pytest_potato_eval.runner.work import Task, Trials, Work


class Runner:
    """Carries out the trials that it is given, within the run's limits. Several threads may call it at once.

    Args:
        suite: The settings.
        budget: The run's caps.
        processes: How many processes share the suite's rate limit.
        calls_target: False in a rescore, which has only stored outputs.
    """

    def __init__(
        self, suite: Suite, budget: Budget, processes: int = 1, *, calls_target: bool = True
    ) -> None:
        self._suite, self._calls_target = suite, calls_target
        self._budget = budget if suite.max_calls or suite.max_cost else Budget()
        self._pacer = Pacer(suite.rate_limit and suite.rate_limit / processes)
        self._scorer = Scorer(suite, self._budget)
        self._set_up: dict[tuple[str, int], Tries] = {}
        self._found: dict[tuple[str, int], Observations | None] = {}
        """For a trial that is to be tried again, what its last try found."""
        self._outdated: dict[str, tuple[Spool, Experiment]] = {}
        self._seen: dict[tuple[str, str], list[SideEffect]] = {}
        if suite.converses:
            from pytest_potato_eval.runner.conversation.turns import Conversations

            prices = suite.prices if suite.watches_calls else None
            self._conversations = Conversations(suite.models, suite.max_turns, prices, self._before_turn)

    def compare_with(
        self, baseline: Experiment, results: Iterable[ExampleResult], seen: Iterable[SideEffect] = ()
    ) -> None:
        """Score the baseline's stored outputs too, with each evaluator that is new or changed since.

        `seen` has what earlier runs saw the target do to those scores.
        """
        if any(may_need_rescoring(baseline, metric) for metric in self._suite.metrics):
            self._outdated[baseline.id] = (Spool.of(results), baseline)
            for one in seen:
                self._seen.setdefault((baseline.id, one.example_id), []).append(one)

    def carry_out(
        self,
        example: Example,
        work: Work,
        keys: Collection[str] | None = None,
        target: Target | None = None,
        *,
        times_itself: bool = False,
        at_most: int | None = None,
        is_rerun: Callable[[int, BaseException], bool] | None = None,
    ) -> Iterator[Trials]:
        """Carry out what is due of one example, and yield each trial as it ends. A cap sets `work.stop`.

        Args:
            example: The example.
            work: What is due. It is brought up to date.
            keys: The metrics to score. By default, all of them.
            target: A target to call in place of the suite's.
            times_itself: Whether `target` enforces the suite's timeout, so that the runner must not.
            at_most: How many tasks to take, for a caller that gives each its own fixtures.
            is_rerun: Given a repeat and the target's error, whether the caller will ask for that trial
                again. It then stays due, and no more is carried out now.
        """
        if not (tasks := work.due[:at_most]):
            return
        metrics, target = self._metrics(keys), target or self._suite.target or recorded_outputs
        timeout = None if times_itself else self._suite.timeout
        so_far = work.so_far = work.so_far or Trials(example)
        try:
            tasks = [self._checked(task, so_far) for task in tasks]
            # All at once, so that no paid conversation is cut off.
            self._budget.reserve(sum([self._calls_in(example, task) for task in tasks]))
            rescorings = self._rescorings(example, metrics) if so_far.rescored is None else {}
            for task in tasks:
                if task.metrics is None:
                    trial = self._call(example, task.repeat, metrics, target, timeout, is_rerun)
                    if trial is None:
                        return
                else:
                    trial = self._score_stored(example, task, so_far.by_repeat[task.repeat])
                trial = so_far.by_repeat[task.repeat] = without_secrets(trial)
                del work.due[0]
                if so_far.rescored is None and (task is tasks[-1] or not rescorings):
                    so_far.rescored = _rescored(rescorings, work) if rescorings else {}
                yield Trials(example, {task.repeat: trial}, so_far.rescored)
        except LimitReached:
            work.due, work.stop = [], "the run has reached its cap"

    def skip(self, example: Example, work: Work, keys: Collection[str], reason: str) -> Trials:
        """Give each trial that is due no scores, which lets the gate count the skip."""
        trial = without_secrets(skipped_trial(self._metrics(keys), reason))
        so_far = work.so_far or Trials(example)
        skipped = Trials(example, {task.repeat: trial for task in work.due}, so_far.rescored or {})
        work.due, work.so_far = [], so_far | skipped
        return skipped

    def setting_up(self, example: Example, repeat: int) -> contextlib.AbstractContextManager[None]:
        """Count and replay the block's model calls as part of this trial. It is for the trial's fixtures."""
        if (example.id, repeat) not in self._set_up:
            self._set_up = {(example.id, repeat): self._tries(example, repeat)}
        return self._set_up[example.id, repeat].watching()

    def close(self) -> None:
        for spool, _ in self._outdated.values():
            spool.close()

    def _call(
        self,
        example: Example,
        repeat: int,
        metrics: Sequence[Metric],
        target: Target,
        timeout: float | None,
        is_rerun: Callable[[int, BaseException], bool] | None,
    ) -> Trial | None:
        """Call the target and score its output. Any error but Ctrl-C is recorded, even `sys.exit(0)`."""
        suite, user_calls = self._suite, list[ModelCall]()
        tries = self._set_up.pop((example.id, repeat), None) or self._tries(example, repeat)
        seen, outputs = self._found.pop((example.id, repeat), None), None
        is_recorded = target is recorded_outputs
        if suite.converses:
            book = functools.partial(self._book_user_calls, user_calls)
            target = functools.partial(self._conversations.hold, target, book)
        if suite.timeout is not None:
            target = functools.partial(within, suite.timeout, target)

        def once() -> Any:
            return drained(target(own_copy_of(example), repeat))

        def checking() -> Any:
            nonlocal seen
            # A further try after an error keeps the misses that subtests have had.
            seen = Observations(subtests=seen.subtests, miss=seen.miss) if seen else Observations()
            return checked(once, seen)

        try:
            answer = tries.run(checking if suite.counts_asserts else once, timeout)
            returned = answer.value.returned if seen else answer.value
            returned = seen.outputs if seen and returned is None else returned
            reported = returned if isinstance(returned, TargetResult) else TargetResult(returned)
            # A conversation also waits for its simulated user, and for its turn under the rate limit.
            latency = max(answer.latency - getattr(reported, "waited", 0.0), 0.0)
            trial = answered_trial(reported, None if is_recorded else latency, seen)
            trial = with_usage(trial, suite, answer.calls, None if is_recorded else tries.calls)
            outputs = [reported.outputs]
        except NotApplicable as reason:
            trial = dataclasses.replace(skipped_trial(metrics, str(reason)), calls=tries.calls)
        except (KeyboardInterrupt, LimitReached):
            raise
        except BaseException as error:
            if is_rerun and is_rerun(repeat, error):
                self._set_up[example.id, repeat], self._found[example.id, repeat] = tries, seen
                return None
            failure = as_failure(error, suite.root, is_outage(error))
            trial = dataclasses.replace(failed_trial(metrics, failure), calls=tries.calls)
        self._budget.book(trial.calls)
        if seen and seen.subtests:
            return with_subtests(trial, seen, tries, repeat, suite, self._scorer, metrics)
        if outputs:
            scores = self._scorer.score(example, repeat, metrics, trial, *outputs)
            object.__setattr__(trial, "scores", scores)  # Nothing else holds it, and `replace` is slow.
        return dataclasses.replace(trial, user_calls=tuple(user_calls)) if user_calls else trial

    def _checked(self, task: Task, stored: Trials) -> Task:
        """The task, or one that calls the target if the stored output is not all that its metrics need."""
        if not (self._calls_target and task.metrics):
            return task
        metrics = self._metrics(task.metrics)
        needs_more = any(not (m.function and (m.is_ours or m.spec.self_contained)) for m in metrics)
        return Task(task.repeat) if needs_more or unscorable(stored.by_repeat[task.repeat], metrics) else task

    def _score_stored(self, example: Example, task: Task, trial: Trial) -> Trial:
        """The trial with new scores in place of its old ones. Its outputs, error and usage stay."""
        if self._calls_in(example, task):
            self._pacer.wait()
        again = self._scorer.score_stored(example, task.repeat, self._metrics(task.metrics), trial)
        kept = {metric.spec.key for metric in self._suite.metrics} - {score.family for score in again}
        return dataclasses.replace(trial, scores=(*(s for s in trial.scores if s.family in kept), *again))

    def _calls_in(self, example: Example, task: Task) -> int:
        """The calls that the task is sure to make. Scoring a stored output is one if it may ask a model."""
        if task.metrics is None:
            return self._suite.calls_in_trial(example)[0] if self._suite.max_calls else 1
        return any(metric.may_ask_a_model for metric in self._metrics(task.metrics))

    def _tries(self, example: Example, repeat: int) -> Tries:
        suite, recordings = self._suite, None
        if suite.recordings and (suite.replay or suite.live):
            recordings = Recordings(suite.recordings, (suite.name, example.id, repeat), suite.live)
        calls = self._calls_in(example, Task(repeat))
        return Tries(suite, self._pacer, recordings, before_retry=lambda: self._budget.reserve(calls))

    def _before_turn(self, is_unscripted: bool) -> None:
        """The scripted turns are counted already. At max_cost alone, a conversation is never cut off."""
        if is_unscripted and self._suite.max_calls:
            self._budget.reserve(1)
        self._pacer.wait()

    def _book_user_calls(self, made: list[ModelCall], calls: list[ModelCall]) -> None:
        self._budget.book(calls)
        made += calls

    def _metrics(self, keys: Collection[str] | None) -> Sequence[Metric]:
        metrics = self._suite.metrics
        return metrics if keys is None else [metric for metric in metrics if metric.spec.key in keys]

    def _rescorings(self, example: Example, metrics: Sequence[Metric]) -> dict[str, Rescoring]:
        return {
            name: Rescoring(
                self._scorer, example, metrics, baseline, old, self._seen.get((name, example.id), ())
            )
            for name, (spool, baseline) in self._outdated.items()
            if (old := spool.get(example.id)) and old.example.fingerprint() == example.fingerprint()
        }


def _rescored(rescorings: dict[str, Rescoring], work: Work) -> dict[str, tuple[Trial, ...]]:
    assert work.so_far
    pending = {task.repeat for task in work.due}
    done = {repeat: trial for repeat, trial in work.so_far.by_repeat.items() if repeat not in pending}
    return {name: again for name, rescoring in rescorings.items() if (again := rescoring.finish(done))}
