"""Calling a target or an evaluator until it answers, at the pace that rate limits allow."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.modelcalls.hooks import watching
from pytest_potato_eval.modelcalls.recordings import Recordings
from pytest_potato_eval.modelcalls.watch import Watch
from pytest_potato_eval.records import ModelCall
from pytest_potato_eval.runner.calling import NotApplicable, call
from pytest_potato_eval.runner.limits import Pacer
from pytest_potato_eval.runner.outages import is_outage, is_rate_limit, retry_after, retry_after_of
from pytest_potato_eval.runner.suite import Suite

_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 10.0
_MOST_FREE_TRIES = 10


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
