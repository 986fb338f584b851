"""The model calls of one trial, or of one evaluator's call: which they were, and what they used."""

from __future__ import annotations

import itertools
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from pytest_potato_eval.modelcalls.prices import Prices, cost_of
from pytest_potato_eval.modelcalls.protocols import ModelRequest, read_reply
from pytest_potato_eval.modelcalls.recordings import Recording, Recordings
from pytest_potato_eval.records import ModelCall

UNATTRIBUTED = "(a call from an unknown thread)"
"""Stands in for the model where a call was seen that may have been this trial's, or another's."""


@dataclass(eq=False)
class Exchange:
    """One request, and its reply so far.

    Attributes:
        occurrence: How many equal requests this trial had made before, less those that failed.
        recording: The reply to give in place of making the call, if there is one.
        seconds: The time spent waiting for the reply. The time that the app took between chunks is left out.
        body: Gives the reply's text. It is None until the model has begun to answer.
    """

    request: ModelRequest
    occurrence: int
    recording: Recording | None
    started: float = field(default_factory=time.perf_counter)
    seconds: float = 0.0
    body: Callable[[], str] | None = None
    is_rate_limited: bool = False


class Watch:
    """Collects model calls. Any thread may report one.

    Args:
        prices: The project's own prices.
        on_rate_limit: It is given the headers of each reply with the status 429.
        recordings: Where to look replies up and to record them. Without it, nothing is replayed.
        takes_real_time: Whether a replayed reply takes as long as it first did. Only then is the latency
            exact, since it depends on which calls the app makes side by side.
    """

    def __init__(
        self,
        prices: Prices,
        on_rate_limit: Callable[[Mapping[str, str]], None],
        recordings: Recordings | None = None,
        *,
        takes_real_time: bool = False,
    ) -> None:
        self.takes_real_time = takes_real_time
        self.calls: list[ModelCall] = []
        """The calls of every try that has ended."""
        self.starts: list[float] = []
        """When each of them began, by `time.perf_counter`."""
        self._prices, self._on_rate_limit, self._recordings = prices, on_rate_limit, recordings
        self._exchanges: list[Exchange] = []
        self._taken: dict[str, set[int]] = defaultdict(set)
        self._is_partial = False
        self._lock = threading.Lock()

    def begin(self, request: ModelRequest) -> Exchange:
        with self._lock:
            taken = self._taken[request.digest]
            occurrence = next(number for number in itertools.count() if number not in taken)
            taken.add(occurrence)
            exchange = Exchange(request, occurrence, None)
            self._exchanges.append(exchange)
        exchange.recording = self._recordings.find(request.digest, occurrence) if self._recordings else None
        return exchange

    def failed(self, exchange: Exchange, status: int = 0, headers: Mapping[str, str] | None = None) -> None:
        """The request got an error or no reply, so an SDK's next try of it is the same occurrence."""
        with self._lock:
            self._taken[exchange.request.digest].discard(exchange.occurrence)
        if status == 429:
            exchange.is_rate_limited = True
            self._on_rate_limit(headers or {})

    def may_have_missed_a_call(self) -> None:
        self._is_partial = True

    def end_try(self, *, starts_over: bool = False) -> tuple[list[ModelCall], float]:
        """Record and price the calls of the try that has just ended.

        Returns them, and the seconds to add to the try's time to get its latency. With `starts_over`, a next
        try gets the same replies again. Otherwise it gets new ones, in case these made it fail.
        """
        with self._lock:
            exchanges, self._exchanges = self._exchanges, []
            for exchange in exchanges if starts_over else ():
                self._taken[exchange.request.digest].discard(exchange.occurrence)
        calls = [self._call(exchange, exchange.body()) for exchange in exchanges if exchange.body]
        calls += [ModelCall(model=UNATTRIBUTED)] * self._is_partial
        self.calls += calls
        self.starts += [exchange.started for exchange in exchanges if exchange.body] + [0] * self._is_partial
        self._is_partial = False
        skipped = sum(one.recording.latency - one.seconds for one in exchanges if one.recording and one.body)
        return calls, (0.0 if self.takes_real_time else skipped) - _time_rate_limited(exchanges)

    def _call(self, exchange: Exchange, body: str) -> ModelCall:
        request, recording, reply = exchange.request, exchange.recording, read_reply(body)
        draw = recording.draw if recording else ""
        if self._recordings and reply.is_whole and not recording:
            draw = self._recordings.add(request.digest, exchange.occurrence, body, exchange.seconds)
        return ModelCall(
            model=reply.model or request.model,
            input_tokens=reply.usage and reply.usage.input,
            output_tokens=reply.usage and reply.usage.output,
            cost=cost_of(reply.usage, self._prices, request.model, request.address),
            latency=round(recording.latency if recording else exchange.seconds, 6),
            replayed=recording is not None,
            draw=draw,
            reply=reply.id,
        )


def _time_rate_limited(exchanges: list[Exchange]) -> float:
    """The time from each refused request until the SDK sent it again."""
    spans = []
    for index, one in enumerate(exchanges):
        if one.is_rate_limited:
            answered = one.started + one.seconds
            later = (e for e in exchanges[index + 1 :] if e.request == one.request and e.started >= answered)
            spans.append((one.started, next((again.started for again in later), one.started)))
    return _covered(spans)


def _covered(spans: Iterable[tuple[float, float]]) -> float:
    """The length of the union of these spans."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total
