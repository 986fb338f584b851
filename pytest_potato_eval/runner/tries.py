"""Calling a target or an evaluator until it answers, at the pace that rate limits allow."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.modelcalls.hooks import watching
from pytest_potato_eval.modelcalls.recordings import Recordings
from pytest_potato_eval.modelcalls.watch import Watch
from pytest_potato_eval.records import Example, ModelCall
from pytest_potato_eval.runner.calling import NotApplicable, call
from pytest_potato_eval.runner.limits import Pacer
from pytest_potato_eval.runner.outages import is_outage, is_rate_limit, retry_after, retry_after_of
from pytest_potato_eval.runner.suite import Suite

_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 10.0
_MOST_FREE_TRIES = 10


class Answer(NamedTuple):
    """What the try that succeeded returned, the seconds that it took, and the model calls that it made."""

    value: Any
    latency: float
    calls: Sequence[ModelCall]


class Tries:
    """The tries of one call. `calls` gathers the model calls of them all, whether or not one succeeds."""

    def __init__(
        self, suite: Suite, pacer: Pacer, watch: Watch | None, example: Example | None = None
    ) -> None:
        """`example` is given for the tries of the target, which count against `max_calls`."""
        self._suite, self._pacer, self._watch, self._example = suite, pacer, watch, example

    @classmethod
    def of_target(cls, suite: Suite, example: Example, repeat: int) -> Tries:
        pacer, recordings = suite.limits.target, None
        if suite.recordings and (suite.replay or suite.live):
            recordings = Recordings(suite.recordings, (suite.name, example.id, repeat), suite.live)
        return cls(suite, pacer, _watch(suite, pacer, recordings), example)

    @classmethod
    def of_evaluator(cls, suite: Suite) -> Tries:
        pacer = suite.limits.evaluators
        return cls(suite, pacer, _watch(suite, pacer, None))

    @property
    def calls(self) -> tuple[ModelCall, ...]:
        return tuple(self._watch.calls) if self._watch else ()

    def watching(self) -> contextlib.AbstractContextManager[None]:
        """The model calls within this block count as those of the try that is under way or comes next."""
        return watching(self._watch) if self._watch else contextlib.nullcontext()

    def run(self, function: Callable[[], Any], timeout: float | None) -> Answer:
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
                will_retry = self._suite.retries > (0 if is_free else used)
                is_paced = is_limited and self._pacer.refused(asked, will_retry=will_retry)
                if not will_retry:
                    raise
                if not is_paced:
                    time.sleep(min(_FIRST_PAUSE * 2**used, _LONGEST_PAUSE))
                used, free, successes = used + (not is_free), free + is_free, self._pacer.successes
            if self._example:
                self._suite.reserve(self._example, 1)

    def _try(self, function: Callable[[], Any], timeout: float | None) -> Answer:
        started, watch = self._pacer.wait(), self._watch
        if watch is None:
            value, seconds = call(function, timeout)
            self._pacer.succeeded(started)
            return Answer(value, seconds, ())
        try:
            with watching(watch):
                value, seconds = call(function, timeout)
        except BaseException as error:
            watch.end_try(starts_over=is_outage(error, of_evaluator=True))
            raise
        self._pacer.succeeded(started)
        calls, correction = watch.end_try()
        return Answer(value, max(seconds + correction, 0.0), calls)


def _watch(suite: Suite, pacer: Pacer, recordings: Recordings | None) -> Watch | None:
    if not suite.watches_calls:
        return None

    def on_rate_limit(headers: Mapping[str, str]) -> None:
        pacer.refused(retry_after(headers), will_retry=suite.retries > 0)

    return Watch(suite.prices, on_rate_limit, recordings, takes_real_time=suite.measures("latency"))
