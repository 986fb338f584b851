"""Calling users' code, sync or async, with a timeout and retries.

Every coroutine runs on one event loop in a thread of its own. Clients that users cache stay on that loop,
and it never meets the loops that pytest-asyncio, anyio or a notebook run in the main thread.
"""

from __future__ import annotations

import contextlib
import contextvars
import inspect
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent import futures
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import asyncio

_T = TypeVar("_T")

_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 10.0

_loop: asyncio.AbstractEventLoop | None = None
_loop_lock = threading.Lock()


class NotApplicable(Exception):
    """The target declined the example, as with `pytest.skip`. It is not tried again."""


def call(function: Callable[[], Any], *, timeout: float | None, retries: int) -> tuple[Any, float]:
    """The function's value, awaited if need be, and the seconds that its successful try took."""
    for attempt in range(retries):
        try:
            return _call_once(function, timeout)
        except NotApplicable:
            raise
        except Exception:
            time.sleep(min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE))
    return _call_once(function, timeout)


def timed_out(timeout: float | None) -> TimeoutError:
    return TimeoutError(f"no answer within the timeout of {timeout:g} s")


def settle(future: futures.Future[_T], function: Callable[[], _T]) -> None:
    """Run the function and put whatever comes of it in the future."""
    try:
        future.set_result(function())
    except BaseException as error:
        future.set_exception(error)


def start_daemon(function: Callable[[], None]) -> None:
    """A daemon, unlike an executor's thread, lets the process exit while a call hangs."""
    threading.Thread(target=contextvars.copy_context().run, args=(function,), daemon=True).start()


def _call_once(function: Callable[[], Any], timeout: float | None) -> tuple[Any, float]:
    started = time.perf_counter()
    if timeout is None:
        value = function()
    else:
        future: futures.Future[Any] = futures.Future()
        future.set_running_or_notify_cancel()  # A thread cannot be cancelled, only abandoned.
        start_daemon(lambda: settle(future, function))
        value = _wait(future, started, timeout)
    if inspect.isawaitable(value):
        value = _wait(_on_loop(value), started, timeout)
    return value, time.perf_counter() - started


def _wait(future: futures.Future[Any], started: float, timeout: float | None) -> Any:
    try:
        future.exception(None if timeout is None else started + timeout - time.perf_counter())
    except futures.TimeoutError:
        raise timed_out(timeout) from None
    finally:
        future.cancel()
    return future.result()


def _on_loop(awaitable: Awaitable[Any]) -> futures.Future[Any]:
    import asyncio

    async def run() -> Any:
        return await awaitable

    global _loop
    with _loop_lock:
        if _loop is None:
            loop = _loop = asyncio.new_event_loop()
            # The default executor would cap a target that uses `asyncio.to_thread` at a few calls at once.
            loop.set_default_executor(futures.ThreadPoolExecutor(max_workers=1000))
            start_daemon(lambda: _run_forever(loop))
    return asyncio.run_coroutine_threadsafe(run(), _loop)


def _run_forever(loop: asyncio.AbstractEventLoop) -> None:
    while True:
        # A task that raises either of these stops the loop. Its caller gets it through the future.
        with contextlib.suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()
