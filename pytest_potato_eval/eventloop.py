"""The one event loop on which users' coroutines run, in a thread of its own.

Clients that users cache stay on that loop, and it never meets the loops that pytest-asyncio, anyio or a
notebook run in the main thread.
"""

from __future__ import annotations

import contextlib
import contextvars
import os
import sys
import threading
from collections.abc import Awaitable, Callable
from concurrent import futures
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import asyncio

_T = TypeVar("_T")

_BLOCKED_AFTER = 3.0
"""The seconds after which a loop that does not respond is taken to be blocked."""

_loop: asyncio.AbstractEventLoop | None = None
_loop_lock = threading.Lock()
_block: contextvars.ContextVar[CancellingAtTimeout] = contextvars.ContextVar("block")


def start_daemon(function: Callable[[], None]) -> None:
    """Run a function in a daemon thread, so that the process can exit even if the function hangs."""
    threading.Thread(target=contextvars.copy_context().run, args=(function,), daemon=True).start()


def submit(awaitable: Awaitable[_T]) -> futures.Future[_T]:
    """Start the awaitable on the loop. Cancelling the future cancels it."""
    import asyncio

    return asyncio.run_coroutine_threadsafe(_awaited(awaitable), _started_loop())


def result_of(awaitable: Awaitable[_T]) -> _T:
    """Run the awaitable on the loop and wait for it. Any thread may call this, the loop's own included."""
    import asyncio

    loop, block = _started_loop(), _block.get(None)
    is_on_loop = asyncio._get_running_loop() is loop
    if not is_on_loop and block is None and _is_blocked(loop):
        # This may be a thread that a coroutine started and now waits for, so the loop would never get to us.
        with futures.ThreadPoolExecutor(1) as pool:
            return pool.submit(asyncio.run, _awaited(awaitable)).result()
    future = submit(awaitable)
    if block is not None:
        block.add(future)
    try:
        if is_on_loop:
            _run_nested(loop, future)
        return future.result()
    finally:
        future.cancel()


class CancellingAtTimeout:
    """If this block times out or is interrupted, cancel the `result_of` calls that were made within it."""

    def __enter__(self) -> None:
        self._futures: list[futures.Future[Any]] = []
        self._has_given_up = False
        self._token = _block.set(self)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        _block.reset(self._token)
        if kind is not None and issubclass(kind, TimeoutError | KeyboardInterrupt):
            self._has_given_up = True
            for future in self._futures:
                future.cancel()

    def add(self, future: futures.Future[Any]) -> None:
        """An abandoned thread may call this after the block has ended."""
        self._futures.append(future)
        if self._has_given_up:
            future.cancel()


async def _awaited(awaitable: Awaitable[_T]) -> _T:
    return await awaitable


def _started_loop() -> asyncio.AbstractEventLoop:
    import asyncio

    global _loop
    with _loop_lock:
        if _loop is None:
            # The user's policy may give another kind of loop, which `_run_nested` could not drive.
            if sys.platform == "win32":
                loop = _loop = asyncio.ProactorEventLoop()
            else:
                loop = _loop = asyncio.SelectorEventLoop()
            # The default executor would cap a target that uses `asyncio.to_thread` at a few calls at once.
            loop.set_default_executor(futures.ThreadPoolExecutor(max_workers=1000))
            # The loop outlives the call that starts it, so it takes none of that call's context.
            contextvars.Context().run(start_daemon, lambda: _run_forever(loop))
        return _loop


def _run_forever(loop: asyncio.AbstractEventLoop) -> None:
    while True:
        # A task that raises either of these stops the loop. Its caller gets it through the future.
        with contextlib.suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()


def _run_nested(loop: Any, future: futures.Future[Any]) -> None:
    """Run the event loop from inside one of its own callbacks, until the future is done.

    A second loop would not work: a client's open connections belong to this one, and would never be read.
    asyncio has no public API for this.
    """
    import asyncio

    task, waiting = asyncio.current_task(loop), len(loop._ready)
    if task is not None:
        asyncio._leave_task(loop, task)
    try:
        while not future.done():
            with contextlib.suppress(SystemExit, KeyboardInterrupt):
                loop._run_once()
    finally:
        if task is not None:
            asyncio._enter_task(loop, task)
        # The interrupted loop iteration still expects this many callbacks, so queue no-ops for it.
        for _ in range(waiting):
            loop.call_soon(lambda: None)


def _is_blocked(loop: asyncio.AbstractEventLoop) -> bool:
    responded = threading.Event()
    loop.call_soon_threadsafe(responded.set)
    return not responded.wait(_BLOCKED_AFTER)


def _forget_loop() -> None:
    """A forked process has no thread that runs its parent's loop, so it starts a loop of its own."""
    global _loop, _loop_lock
    _loop, _loop_lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_loop)
