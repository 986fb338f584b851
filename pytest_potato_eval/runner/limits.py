"""Keeping a run within its limits: the provider's rate limit, and the user's caps on calls and cost."""

from __future__ import annotations

import random
import threading
import time
from collections.abc import Iterable, Sequence

from pytest_potato_eval.modelcalls.prices import how_to_price
from pytest_potato_eval.modelcalls.watch import UNATTRIBUTED
from pytest_potato_eval.records import ModelCall

_FIRST_BACKOFF = 2.0
_LONGEST_BACKOFF = 60.0
_LONGEST_RETRY_AFTER = 300.0  # A longer one means that a quota is used up, and waiting would hang the job.
_MOST_PAUSES_IN_A_ROW = 8
_JITTER = 0.25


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
