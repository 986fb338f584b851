"""Calling users' code, sync or async: what a target takes and returns, timeouts, and threads."""

from __future__ import annotations

import contextvars
import dataclasses
import functools
import inspect
import queue
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.eventloop import CancellingAtTimeout, start_daemon, submit
from pytest_potato_eval.outputs.streams import drain, drain_async
from pytest_potato_eval.records import Example

Target = Callable[[Example, int], Any]
"""The code under test, given an example and the repeat. It may return an awaitable."""
_T = TypeVar("_T")
_started: contextvars.ContextVar[tuple[float, float | None]] = contextvars.ContextVar("started")


@dataclass(frozen=True)
class TargetResult:
    """What a target may return in place of its outputs, to report what the call used.

    Args:
        outputs: What the target would otherwise return. The evaluators are given this.
        tokens: The tokens used, for the `tokens` metric. By default they are those of the model calls that
            the target was seen to make, or else the usage in `outputs`.
        cost: What the call cost, for the `cost` metric. By default it is the price of those tokens. Give it
            in US dollars if the suite has a `max_cost`.
    """

    outputs: Any
    _: dataclasses.KW_ONLY
    tokens: float | None = None
    cost: float | None = None


def as_target(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Target:
    """A user's function as a target. `arguments` are keywords for it, from a matrix."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-ins have none.
        return lambda example, _: function(example.inputs, **arguments)
    except TypeError as error:
        raise PotatoEvalError(str(error)) from None
    names = [name for name in list(signature.parameters)[1:] if name in ("example", "repeat")]
    try:
        signature.bind(None, **dict.fromkeys(names), **arguments)
    except TypeError as error:
        if arguments:
            raise PotatoEvalError(
                f"it cannot be called with the inputs and {', '.join(arguments)}: {error}."
            ) from None
        raise PotatoEvalError(
            f"a target takes the inputs, then `example` and `repeat` if it names them: {error}."
        ) from None

    def target(example: Example, repeat: int) -> Any:
        available = {"example": example, "repeat": repeat}
        return function(example.inputs, **{name: available[name] for name in names}, **arguments)

    return target


def drained(returned: Any) -> Any:
    """What a target returned, with its streams read to the end. It is awaitable if they are async."""
    if not isinstance(returned, TargetResult):
        is_awaitable = type(returned) is not str and inspect.isawaitable(returned)
        return drained_async(returned) if is_awaitable else drain(returned)
    outputs = drain(returned.outputs)
    reported = dataclasses.replace(returned, outputs=outputs)
    return drained_async(reported) if inspect.isawaitable(outputs) else reported


async def drained_async(returned: Any) -> Any:
    """What a target returned, with its streams drained on the running loop."""
    if inspect.isawaitable(returned):
        returned = await returned
    if isinstance(returned, TargetResult):
        return dataclasses.replace(returned, outputs=await drain_async(returned.outputs))
    return await drain_async(returned)


def recorded_outputs(example: Example, repeat: int) -> Any:
    """The target of a suite that has none."""
    if "outputs" not in example.metadata:
        raise LookupError("the suite has no target, and this example has no recorded outputs")
    return example.metadata["outputs"]


class NotApplicable(Exception):
    """The target declined the example, as with `pytest.skip`. It is not tried again."""


def timed_out(timeout: float | None) -> TimeoutError:
    return TimeoutError(f"no answer within the timeout of {timeout:g} s")


def settle(future: futures.Future[_T], function: Callable[[], _T]) -> None:
    """Run the function, and set its value or its exception on the future."""
    try:
        future.set_result(function())
    except BaseException as error:
        future.set_exception(error)


def call(function: Callable[[], Any], timeout: float | None) -> tuple[Any, float]:
    """Call the function, and await its value if need be. Returns the value and the seconds that it took."""
    started = time.perf_counter()
    with CancellingAtTimeout():
        if timeout is None:
            value = function()
        else:
            future: futures.Future[Any] = futures.Future()
            future.set_running_or_notify_cancel()  # A thread cannot be cancelled, only abandoned.
            start_daemon(lambda: settle(future, function))
            value = _wait(future, started, timeout)
        if type(value) is not str and inspect.isawaitable(value):
            value = _wait(submit(value), started, timeout)
    return value, time.perf_counter() - started


def _wait(future: futures.Future[Any], started: float, timeout: float | None) -> Any:
    try:
        future.exception(None if timeout is None else started + timeout - time.perf_counter())
    except futures.TimeoutError:
        raise timed_out(timeout) from None
    finally:
        future.cancel()
    return future.result()


def within(timeout: float | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function, which may ask for `time_left`.

    At the timeout a thread is only abandoned, so a command or a conversation must end itself.
    """
    token = _started.set((time.monotonic(), timeout))
    try:
        return function(*arguments)
    finally:
        _started.reset(token)


def time_left() -> tuple[float | None, float | None]:
    """The seconds that are left and the whole timeout, both None without one. Raises once it has passed."""
    started, timeout = _started.get((0.0, None))
    if timeout is None:
        return None, None
    if (left := started + timeout - time.monotonic()) <= 0:
        raise timed_out(timeout)
    return left, timeout


_WINDOW_PER_WORKER = 3
"""Far enough ahead that one slow example does not idle the rest, near enough that a stop wastes little."""


class LookAhead(Generic[_T]):
    """Computes results on threads, ahead of a consumer that takes them in order.

    Args:
        work: Computes the result for one key.
        keys: Every key, in the order in which they will be taken.
        workers: The number of threads.
        bounded: Start at most 3 x `workers` keys from the one being taken. Otherwise all are queued at once.
    """

    def __init__(
        self, work: Callable[[str], _T], keys: Sequence[str], *, workers: int, bounded: bool
    ) -> None:
        self._work = work
        self._keys = keys
        self._positions = {key: position for position, key in enumerate(keys)}
        self._window = _WINDOW_PER_WORKER * workers if bounded else len(keys)
        self._workers = min(workers, len(keys))
        self._submitted = 0
        self._futures: dict[str, Future[_T]] = {}
        self._queue: queue.SimpleQueue[tuple[str, Future[_T]] | None] = queue.SimpleQueue()
        for _ in range(self._workers):
            start_daemon(self._serve)

    def take(self, key: str) -> _T:
        """Wait for one key's result. Each result is handed over once."""
        end = min(self._positions[key] + self._window, len(self._keys))
        for upcoming in self._keys[self._submitted : end]:
            self._submit(upcoming)
        self._submitted = max(self._submitted, end)
        if key not in self._futures:
            self._submit(key)
        # A signal that comes just as a wait begins is not handled until the wait ends.
        while not wait([self._futures[key]], timeout=0.5).done and not self._futures[key].cancelled():
            pass
        result = self._futures[key].result()
        del self._futures[key]
        return result

    def close(self) -> None:
        """Start no more work. Calls under way finish, and their results are discarded."""
        for future in self._futures.values():
            future.cancel()
        for _ in range(self._workers):
            self._queue.put(None)

    def _submit(self, key: str) -> None:
        self._futures[key] = Future()
        self._queue.put((key, self._futures[key]))

    def _serve(self) -> None:
        while job := self._queue.get():
            key, future = job
            if future.set_running_or_notify_cancel():
                settle(future, functools.partial(self._work, key))
