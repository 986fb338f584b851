"""Running a suite on xdist's workers, with its one recorder and schedule on the controller.

Each worker has a channel of its own to the controller. It sends its plans once it has collected, asks what is
due of each example that it is given, and sends back the trials.

A worker that comes to the end of its part of a suite asks for the next round. It is kept waiting while
another is still at work on the suite, and then the round is shared out among those that wait, each example to
the worker that had it before. If none is at work and the round is unfinished, the rest is queued behind other
tests, so the waiting ones go on. Whoever finishes the round then takes the further ones. So no worker ever
waits for one that is waiting. One that is at work may still be held up by a waiting one's fixture, such as a
lock, so a worker also goes on if no trial has arrived for a while.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import json
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import pytest

from pytest_potato_eval.eventloop import start_daemon
from pytest_potato_eval.pipeline.recorder import Recorder
from pytest_potato_eval.pipeline.schedule import Plan
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.controller import Controller
from pytest_potato_eval.plugin.definitions import example_of
from pytest_potato_eval.plugin.invocation import usage_errors
from pytest_potato_eval.plugin.jobs import Place
from pytest_potato_eval.records import Experiment, ModelCall
from pytest_potato_eval.runner.limits import Budget, LimitReached
from pytest_potato_eval.runner.provenance import LoadedModules
from pytest_potato_eval.runner.work import Trials, Work

_PATIENCE = 3.0
_Respond = Callable[[Any], None]


class ControllerLink:
    """A worker's end of its channel. Any thread may use it."""

    def __init__(self, config: pytest.Config) -> None:
        self._channel = internals.channel_to_controller(config)
        self._numbers = itertools.count()
        self._lock = threading.Lock()
        start_daemon(self._end_commands_with_the_controller)

    def _end_commands_with_the_controller(self) -> None:
        """A signal may end the controller alone, and its workers then die without tidying up."""
        from pytest_potato_eval.runner.external_targets import kill_commands

        with contextlib.suppress(EOFError, OSError):
            self._channel.waitclose()
        kill_commands()

    def start(self, plan: Plan, place: Place) -> RemoteRecorder:
        # Through JSON, since a user's values may be of classes that the controller has not imported.
        experiment = Experiment.from_json(json.loads(json.dumps(plan.experiment.to_json())))
        self.send(experiment.suite, "start", dataclasses.replace(plan, experiment=experiment), place)
        return RemoteRecorder(functools.partial(self.send, plan.experiment.suite))

    def send(
        self, suite: str, verb: str, *args: Any, has_reply: bool = False, patience: float | None = None
    ) -> Any:
        """Each time that `patience` seconds pass without the reply, the controller is told so."""
        with self._lock:
            number = next(self._numbers)
            try:
                self._channel.send(pickle.dumps((number, str(suite), verb, args)))
                while has_reply:
                    try:
                        answered, value = pickle.loads(self._channel.receive(patience))
                    except self._channel.TimeoutError:
                        self._channel.send(pickle.dumps((number, str(suite), "is_impatient", ())))
                    else:
                        if answered == number:  # A signal may have cut an earlier question short.
                            return value
            except (EOFError, OSError):
                raise KeyboardInterrupt("the controller has ended") from None
        return None


class RemoteRecorder(Budget):
    """On a worker, stands in for the controller's recorder of one suite, and for its budget."""

    def __init__(self, send: Callable[..., Any]) -> None:
        self._send, self.budget = send, self
        self._modules, self._asked_at, self._longest = LoadedModules(), 0.0, 0.0

    def work_on(self, example_id: str) -> Work:
        self._asked_at = time.monotonic()
        work: Work = self._send("work_on", example_id, has_reply=True)
        return work

    def record(self, trials: Trials) -> None:
        self._longest = max(self._longest, time.monotonic() - self._asked_at)
        self._send("record", json.dumps(trials.to_json()), self._modules.if_any_are_new())

    def next_round(self) -> list[str]:
        return list(self._send("next_round", has_reply=True, patience=_PATIENCE + 3 * self._longest))

    def fail(self, problem: str) -> None:
        self._send("fail", problem)

    def reserve(self, calls: int) -> None:
        if refusal := self._send("reserve", calls, has_reply=True):
            raise LimitReached(refusal)

    def book(self, calls: Sequence[ModelCall]) -> None:
        if calls:
            self._send("book", calls)


class _SharedSuite:
    """The controller's side of one suite. Each public method takes the message of that name from a worker."""

    def __init__(self, recorder: Recorder) -> None:
        self.may_wait = False
        self._recorder = recorder
        self._at_work: set[object] = set()
        self._waiting: dict[object, _Respond] = {}
        self._saw_no_trial: set[object] = set()
        self._owners: dict[str, object] = {}

    def work_on(self, worker: object, respond: _Respond, example_id: str) -> None:
        self._at_work.add(worker)
        self._owners[example_id] = worker
        respond(self._recorder.work_on(example_id))

    def record(self, worker: object, respond: _Respond, trials: str, modules: Sequence[str]) -> None:
        self._saw_no_trial.clear()
        self._recorder.record(Trials.from_json(json.loads(trials)), modules)

    def fail(self, worker: object, respond: _Respond, problem: str) -> None:
        self._recorder.fail(problem)

    def reserve(self, worker: object, respond: _Respond, calls: int) -> None:
        with contextlib.suppress(LimitReached):
            self._recorder.budget.reserve(calls)
        respond(self._recorder.budget.refusal)

    def book(self, worker: object, respond: _Respond, calls: Sequence[ModelCall]) -> None:
        self._recorder.budget.book(calls)

    def next_round(self, worker: object, respond: _Respond) -> None:
        self._waiting[worker] = respond
        self._saw_no_trial.add(worker)
        self._at_work.discard(worker)
        self._answer_the_waiting()

    def is_impatient(self, worker: object, respond: _Respond) -> None:
        if worker in self._saw_no_trial and worker in self._waiting:
            self._waiting.pop(worker)([])
        self._saw_no_trial.add(worker)

    def left(self, worker: object) -> None:
        self._waiting.pop(worker, None)
        self._at_work.discard(worker)
        self._answer_the_waiting()

    def _answer_the_waiting(self) -> None:
        if not self._waiting or (self._at_work and self.may_wait):
            return
        shares: dict[object, list[str]] = {worker: [] for worker in self._waiting}
        for example_id in self._recorder.next_round():
            owner = self._owners.get(example_id)
            (shares[owner] if owner in shares else min(shares.values(), key=len)).append(example_id)
        for worker, share in shares.items():
            self._waiting.pop(worker)(share)
            self._at_work.update([worker] if share else [])


class Workers:
    """On the controller: takes the workers' messages, and adjusts xdist's scheduler for their suites."""

    def __init__(self, config: pytest.Config, controller: Controller) -> None:
        self._config, self._controller = config, controller
        self._suites: dict[str, _SharedSuite] = {}
        self._channels: set[Any] = set()
        self._is_scheduled = self._by_metric = False

    def receive(self, worker: object, channel: Any, message: bytes) -> None:
        number, suite, verb, args = pickle.loads(message)
        self._channels.add(channel)

        def respond(value: Any) -> None:
            with contextlib.suppress(OSError):  # The worker has died, which xdist reports.
                channel.send(pickle.dumps((number, value)))

        with usage_errors(self._config):
            if verb == "start":
                recorder = self._controller.start(*args)
                self._suites.setdefault(suite, _SharedSuite(recorder))
                self._by_metric |= not args[1].is_ordinary
            elif verb == "skipped":
                (self._controller.skipped,) = args
            else:
                getattr(self._suites[suite], verb)(worker, respond, *args)

    def close(self) -> None:
        """End the wait of any worker that is waiting for a reply."""
        for channel in self._channels:
            with contextlib.suppress(OSError):
                channel.close()

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_node_collection_finished(self, ids: Sequence[str]) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._controller.collected(ids, internals.failure_count(self._config))
            is_known = _adjust_scheduler(
                self._config, ids, by_metric=self._by_metric, early_stop=self._config.option.potato_early_stop
            )
            for suite in self._suites.values():
                suite.may_wait = is_known  # Another scheduler might hold a worker back for one that waits.

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: object) -> None:
        for suite in self._suites.values():
            suite.left(node)


def _adjust_scheduler(
    config: pytest.Config, ids: Sequence[str], *, by_metric: bool, early_stop: bool
) -> bool:
    """Adjust the scheduler before it has sent any of the collected `ids`. Returns whether we know its kind.

    With `by_metric`, several items share an example's result, and must stay on one worker. `load` sends
    batches from the front of a queue, so each is extended to the end of its last example. (Making each
    example an xdist group would take quadratic time.) `worksteal` could move half an example, so it is
    replaced with `load`. Under `loadscope`, `loadfile` and `loadgroup`, an example's items all get the scope
    of its first. A run that may stop early gets the smallest batches, since it is watched in order.

    The scheduler may be a project's own subclass, so it is wrapped and not replaced. One of an unknown kind
    is left alone: if it splits an example, the first result to arrive is kept.
    """
    scheduler = internals.Scheduler(config)
    if scheduler.kind == "each" and by_metric:
        raise pytest.UsageError("--dist each would run every example on every worker. Use --dist load.")
    if scheduler.kind == "worksteal" and (by_metric or early_stop):
        scheduler.switch_to_load()
    if scheduler.kind == "load" and by_metric:
        _extend_batches(scheduler)
    if scheduler.kind == "load" and early_stop:
        # A worker runs an item only once it holds the next.
        scheduler.resize_batches(lambda size, held: min(size, 2 - held) if min(size, 2 - held) > 0 else None)
    if scheduler.kind == "scope" and by_metric:
        first = {example: nodeid for nodeid in reversed(ids) if (example := example_of(nodeid))}
        scheduler.borrow_scopes(lambda nodeid: first.get(example_of(nodeid) or "", nodeid))
    return scheduler.kind not in ("each", "unknown")


def _extend_batches(scheduler: internals.Scheduler) -> None:
    """Extend each batch to the last item of the example in which it would have ended."""

    def whole_examples(size: int, held: int) -> int:
        if example := example_of(scheduler.unsent(size - 1) or ""):
            while example_of(scheduler.unsent(size) or "") == example:
                size += 1
        return size

    scheduler.resize_batches(whole_examples)
