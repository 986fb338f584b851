"""Calling within a run's limits: telling outages from other errors, retries, rate limits, and caps."""

from __future__ import annotations

import contextlib
import random
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.errors import ModelError
from pytest_potato_eval.modelcalls.hooks import watching
from pytest_potato_eval.modelcalls.prices import how_to_price
from pytest_potato_eval.modelcalls.recordings import Recordings
from pytest_potato_eval.modelcalls.watch import UNATTRIBUTED, Watch
from pytest_potato_eval.outputs.objects import lineage
from pytest_potato_eval.records import ModelCall
from pytest_potato_eval.records.results import reads_as_rate_limit
from pytest_potato_eval.runner.calling import NotApplicable, call
from pytest_potato_eval.runner.suite import Suite

_RATE_LIMIT_CLASS = re.compile(r"RateLimit|ResourceExhausted|Throttl|TooManyRequests")
_MODEL_PACKAGES = ("openai", "anthropic", "litellm", "google", "ollama", "groq", "mistralai", "pydantic_ai")
_MODEL_PATH = re.compile(
    r"/(completions|messages|responses|embeddings|api/(chat|generate))$|:generateContent"
)
_CONNECTION_CLASS = re.compile(r"Connect|Timeout|TransportError|URLError")
_FIRST_BACKOFF = 2.0
_LONGEST_BACKOFF = 60.0
_LONGEST_RETRY_AFTER = 300.0  # A longer one means that a quota is used up, and waiting would hang the job.
_MOST_PAUSES_IN_A_ROW = 8
_JITTER = 0.25
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 10.0
_MOST_FREE_TRIES = 10


def is_outage(error: BaseException, *, of_evaluator: bool = False, asks_a_model: bool = False) -> bool:
    """Whether the error is a rate limit, an outage of our own client or, for an evaluator, of any model.

    A user's evaluator may also fail to connect because the output named a bad address. So its failed
    connection is an outage only if it was to a model: by the SDK, by the address, or because `asks_a_model`
    says so.
    """
    if isinstance(error, ModelError) and error.is_outage:
        return True
    for cause in _chain(error):
        names, status = lineage(type(cause)), _status(cause)  # type: ignore[arg-type]
        if status == 429 or any(map(_RATE_LIMIT_CLASS.search, names)):
            return True
        is_down = status >= 500 if status else any(map(_CONNECTION_CLASS.search, names))
        if of_evaluator and is_down and (asks_a_model or _is_from_a_model(cause, names)):
            return True
    return False


def is_rate_limit(error: BaseException) -> bool:
    """Whether the error is a rate limit. A user's plain exception can say so only in words."""
    if isinstance(error, ModelError):
        return error.is_rate_limit
    return is_outage(error) or reads_as_rate_limit(f"{type(error).__name__}: {error}")


def retry_after_of(error: BaseException) -> float | None:
    """The seconds that the response behind an error asks us to wait, if it says."""
    places = ("response.headers", "headers", "litellm_response_headers")
    found = (retry_after(_attribute(cause, place)) for cause in _chain(error) for place in places)
    return next((seconds for seconds in found if seconds is not None), None)


def retry_after(headers: Any) -> float | None:
    """Read Retry-After, in seconds or as a date (RFC 9110, 10.2.3), or the finer retry-after-ms."""
    from email.utils import parsedate_to_datetime

    try:
        values = {str(name).lower(): str(value) for name, value in headers.items()}
    except (AttributeError, TypeError):
        return None
    for name, unit in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        if re.fullmatch(r"\d+(\.\d+)?", values.get(name, "").strip()):
            return float(values[name]) * unit
    with contextlib.suppress(ValueError):
        return max(parsedate_to_datetime(values.get("retry-after", "")).timestamp() - time.time(), 0.0)
    return None


def _chain(error: BaseException | None, depth: int = 0) -> Iterator[BaseException]:
    """The error and its causes, since frameworks wrap an SDK's errors in their own."""
    if error is not None and depth < 10:
        yield error
        earlier = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
        members = getattr(error, "exceptions", ())
        for cause in (earlier, *(members if isinstance(members, tuple) else ())):
            yield from _chain(cause, depth + 1)


def _attribute(value: object, path: str) -> object:
    try:
        for name in path.split("."):
            value = getattr(value, name)
    except Exception:  # httpx raises where an error has no request.
        return None
    return value


def _status(error: BaseException) -> int:
    found = (_attribute(error, path) for path in ("status_code", "response.status_code", "status", "code"))
    statuses = (status for status in found if isinstance(status, int) and 400 <= status < 600)
    return 0 if isinstance(error, SystemExit) else next(statuses, 0)


def _is_from_a_model(error: BaseException, names: tuple[str, ...]) -> bool:
    address = str(_attribute(error, "request.url") or _attribute(error, "url") or "").partition("?")[0]
    return any(name.partition(".")[0] in _MODEL_PACKAGES for name in names) or bool(
        _MODEL_PATH.search(address)
    )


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

    @property
    def starts(self) -> Sequence[float]:
        """When each of the `calls` began."""
        return self._watch.starts if self._watch else ()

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
