"""Calling within a run's limits: its retries, the provider's rate limit, and the caps on calls and cost."""

from __future__ import annotations

import contextlib
import random
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.modelcalls.hooks import watching
from pytest_potato_eval.modelcalls.prices import how_to_price
from pytest_potato_eval.modelcalls.recordings import Recordings
from pytest_potato_eval.modelcalls.watch import UNATTRIBUTED, Watch
from pytest_potato_eval.records import ModelCall
from pytest_potato_eval.runner.calling import NotApplicable, call
from pytest_potato_eval.runner.outages import is_outage, is_rate_limit, retry_after, retry_after_of
from pytest_potato_eval.runner.suite import Suite

_FIRST_BACKOFF = 2.0
_LONGEST_BACKOFF = 60.0
_LONGEST_RETRY_AFTER = 300.0  # A longer one means that a quota is used up, and waiting would hang the job.
_MOST_PAUSES_IN_A_ROW = 8
_JITTER = 0.25
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 10.0
_MOST_FREE_TRIES = 10


class Pacer:
    """Decides when each of a run's threads may start its next call. A rate limit pauses them all."""

    def __init__(self, per_minute: float | None = None) -> None:
        self.successes = 0
        self._interval = 60 / per_minute if per_minute else 0.0
        self._next_start = self._paused_at = self._paused_until = -float("inf")
        self._pauses = 0
        """How many pauses there have been since a call last went through."""
        self._lock = threading.Lock()

    def wait(self) -> float:
        """Wait until a call may start, and return that time."""
        while True:
            with self._lock:
                now = time.monotonic()
                paused_for, early_by = self._paused_until - now, self._next_start - now
                if max(paused_for, early_by) <= 0:
                    self._next_start = now + self._interval
                    return now
            # Each thread oversleeps by its own amount, so that they do not all come back at once.
            time.sleep(max(paused_for * (1 + random.uniform(0, _JITTER)), early_by))

    def refused(self, retry_after: float | None, *, will_retry: bool) -> bool:
        """Pause after a rate limit. Returns false where waiting would not help, or there is no cause to."""
        with self._lock:
            now = time.monotonic()
            is_hopeless = self._pauses >= _MOST_PAUSES_IN_A_ROW or (retry_after or 0) > _LONGEST_RETRY_AFTER
            if is_hopeless or (retry_after is None and not will_retry):
                return False
            pause = retry_after or 0.0
            if now >= self._paused_until:  # Else this call was under way when the pause began.
                if will_retry and (retry_after is None or self._pauses):
                    pause = max(pause, min(_FIRST_BACKOFF * 2**self._pauses, _LONGEST_BACKOFF))
                self._pauses, self._paused_at = self._pauses + 1, now
            self._paused_until = max(self._paused_until, now + pause)
            return True

    def succeeded(self, started: float) -> None:
        self.successes += 1
        if started > self._paused_at:
            self._pauses = 0


class LimitReached(Exception):
    """The run has reached a cap, and may make no more calls."""


class Budget:
    """Counts a run's calls and cost against `max_calls` and `max_cost`. Any thread may use it."""

    def __init__(self, max_calls: int | None = None, max_cost: float | None = None) -> None:
        self.refusal = ""
        """Why a call was refused, once one has been."""
        self._max_calls, self._max_cost = max_calls, max_cost
        self._calls, self._cost, self._why_spent = 0, 0.0, ""
        self._lock = threading.Lock()

    def reserve(self, calls: int) -> None:
        """Count calls before they are made. Raises LimitReached if they may not be."""
        with self._lock:
            self._calls += calls
            if self._max_calls and self._calls > self._max_calls:
                self._why_spent = self._why_spent or f"it reached max_calls, which is {self._max_calls:,}"
            self.refusal = self._why_spent
        if self.refusal:
            raise LimitReached(self.refusal)

    def book(self, calls: Sequence[ModelCall]) -> None:
        """Count the cost of model calls. One of unknown cost stops the run, since the cap cannot be kept."""
        if not (self._max_cost and (paid := [call for call in calls if not call.replayed])):
            return
        with self._lock:
            self._cost += sum(call.cost or 0.0 for call in paid)
            if self._cost >= self._max_cost:
                self._why_spent = self._why_spent or f"it reached max_cost, which is ${self._max_cost:g}"
            elif why := unknown_cost(paid):
                self._why_spent = self._why_spent or f"max_cost cannot be kept: {why}"


def unknown_tokens(calls: Iterable[ModelCall]) -> str:
    """Why the calls' tokens cannot be added up, or "" if they can."""
    models = [call.model for call in calls if call.tokens is None and call.cost is None]
    if UNATTRIBUTED in models:
        return (
            "a long-lived thread made a model call, and it is unclear for which example. Set concurrency to 1"
        )
    if models:
        return (
            f"a reply of {models[0]} reported no usage. Read a stream to its end, and ask OpenAI's chat API "
            'for stream_options={"include_usage": True}'
        )
    return ""


def unknown_cost(calls: Sequence[ModelCall]) -> str:
    """Why the calls' costs cannot be added up, or "" if they can."""
    models = [call.model for call in calls if call.cost is None]
    if not models:
        return ""
    return (
        unknown_tokens(calls)
        or f"the price of {models[0] or 'a model'} is unknown, so {how_to_price(models[0])}"
    )


class Success(NamedTuple):
    """What the try that succeeded returned, the seconds that it took, and the model calls that it made."""

    value: Any
    latency: float
    calls: Sequence[ModelCall]


class Tries:
    """The tries of one call. `calls` gathers the model calls of them all, whether or not one succeeds."""

    def __init__(
        self,
        suite: Suite,
        pacer: Pacer,
        recordings: Recordings | None = None,
        before_retry: Callable[[], None] = lambda: None,
    ) -> None:
        self._retries, self._pacer, self._before_retry, self._watch = suite.retries, pacer, before_retry, None
        if suite.watches_calls:

            def on_rate_limit(headers: Mapping[str, str]) -> None:
                pacer.refused(retry_after(headers), will_retry=suite.retries > 0)

            is_timed = suite.measures("latency")
            self._watch = Watch(suite.prices, on_rate_limit, recordings, takes_real_time=is_timed)

    @property
    def calls(self) -> tuple[ModelCall, ...]:
        return tuple(self._watch.calls) if self._watch else ()

    def watching(self) -> contextlib.AbstractContextManager[None]:
        """The model calls within this block count as those of the try that is under way or comes next."""
        return watching(self._watch) if self._watch else contextlib.nullcontext()

    def run(self, function: Callable[[], Any], timeout: float | None) -> Success:
        """Call the function. After an error it is tried up to `retries` more times, with growing pauses."""
        used = free = 0
        successes = self._pacer.successes
        while True:
            try:
                return self._try(function, timeout)
            except NotApplicable:
                raise
            except Exception as error:
                asked = retry_after_of(error) if (is_limited := is_rate_limit(error)) else None
                # While other calls get through, a refusal that says when to come back only means "your turn
                # is next". With many threads, one call could lose that race `retries` times in a row.
                is_free = asked is not None and self._pacer.successes > successes and free < _MOST_FREE_TRIES
                will_retry = self._retries > (0 if is_free else used)
                is_paced = is_limited and self._pacer.refused(asked, will_retry=will_retry)
                if not will_retry:
                    raise
                if not is_paced:
                    time.sleep(min(_FIRST_PAUSE * 2**used, _LONGEST_PAUSE))
                used, free, successes = used + (not is_free), free + is_free, self._pacer.successes
            self._before_retry()

    def _try(self, function: Callable[[], Any], timeout: float | None) -> Success:
        started, watch = self._pacer.wait(), self._watch
        if watch is None:
            value, seconds = call(function, timeout)
            self._pacer.succeeded(started)
            return Success(value, seconds, ())
        try:
            with watching(watch):
                value, seconds = call(function, timeout)
        except BaseException as error:
            watch.end_try(starts_over=is_outage(error, of_evaluator=True))
            raise
        self._pacer.succeeded(started)
        calls, correction = watch.end_try()
        return Success(value, max(seconds + correction, 0.0), calls)
