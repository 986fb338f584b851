"""Calling a target from inside pytest: with a marked test's fixtures, and within pytest-timeout's limit."""

from __future__ import annotations

import contextlib
import functools
import inspect
import signal
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any

import pytest

from pytest_potato_eval.jsonvalues import is_plain
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.records import Example
from pytest_potato_eval.runner.asserts import Observations, PotatoCase, current_observations
from pytest_potato_eval.runner.calling import NotApplicable, Target, drained_async, timed_out
from pytest_potato_eval.runner.isolation import copy_of

CASE_FIXTURE = "potato_case"


class TestCalls:
    """Calls a marked test as a target, with the fixtures that `item` has set up.

    Args:
        cases: For an ordinary test, each example's item. Its parameters replace those of `item`.
        needs_no_value: Whether nothing would score a value that the test returns.
    """

    def __init__(
        self, item: pytest.Function, cases: Mapping[str, pytest.Function], needs_no_value: bool
    ) -> None:
        self._item, self._cases, self._needs_no_value = item, cases, needs_no_value
        self._shared_case = internals.fixture_value(item, CASE_FIXTURE)
        self._own = set(internals.parameters(item)) - set(internals.fixture_definitions(item))

    def direct(self) -> Target:
        function, fixtures = self._item.obj, internals.argument_values(self._item)

        async def finish(awaitable: Awaitable[Any], seen: Observations | None) -> Any:
            with _pytest_outcomes(seen):
                return self._returned(await awaitable)

        def target(example: Example, repeat: int) -> Any:
            with _pytest_outcomes(seen := current_observations.get()):
                returned = function(**self._arguments(fixtures, example, repeat, seen))
            return finish(returned, seen) if inspect.isawaitable(returned) else self._returned(returned)

        return target

    def hosted(self, timeout: float | None) -> Target:
        """A target that has pytest-asyncio or anyio run the test, on the loop of its async fixtures.

        Those plugins discard a test's return value, so the test is swapped for a wrapper that keeps it.
        """
        item, function = self._item, self._item.obj
        on_anyio = "anyio_backend" in item.fixturenames

        def target(example: Example, repeat: int) -> Any:
            returned, seen = [], current_observations.get()

            @functools.wraps(function)
            async def capture(**fixtures: Any) -> None:
                current_observations.set(seen)  # anyio may run every test in one task, with one context.
                with _pytest_outcomes(seen):
                    call = functools.partial(function, **self._arguments(fixtures, example, repeat, seen))
                    returned.append(await _within(timeout, lambda: drained_async(call()), on_anyio=on_anyio))

            item.obj = capture
            try:
                type(item).runtest(item)
            finally:
                item.obj = function
            if not returned:
                raise RuntimeError("the plugin that runs async tests did not run this one")
            return self._returned(returned[0])

        return target

    def _arguments(
        self, fixtures: Mapping[str, Any], example: Example, repeat: int, seen: Observations | None
    ) -> dict[str, Any]:
        own: dict[str, Any] = {"example": example, "repeat": repeat}
        if self._cases:
            # Copies, so that a test that changes a list leaves it as it was for the next repeat.
            values = internals.parameters(self._cases[example.id])
            own = {
                name: copy_of(values[name]) if is_plain(values[name]) else values[name] for name in self._own
            }
        if seen and self._shared_case:
            self._shared_case.observations, own[CASE_FIXTURE] = seen, PotatoCase(seen)
        return {name: own.get(name, value) for name, value in fixtures.items()}

    def _returned(self, value: Any) -> Any:
        if value is not None and self._needs_no_value:
            raise TypeError(
                "the test returned a value, which nothing checks. Assert on it, or give evaluators."
            )
        return value


def is_hosted(item: pytest.Function) -> bool:
    """Whether pytest-asyncio (by its item class) or anyio (by its fixture) has claimed the test."""
    claimed = type(item) is not pytest.Function or "anyio_backend" in item.fixturenames
    return claimed and inspect.iscoroutinefunction(item.obj)


def obstacle_to_concurrency(item: pytest.Function, is_ordinary: bool) -> str | None:
    """The reason why this item's suite must run one example at a time, or None if there is none."""
    if internals.is_worker(item.config):
        return "under -n each worker runs one example at a time, so use one or the other"
    definitions = internals.fixture_definitions(item)
    per_item = function_fixtures(item)
    varied = internals.parameters(item).keys() if is_ordinary else set()
    if taking := [n for n, found in definitions.items() if n in varied or varied & set(found.argnames)]:
        return f"the fixtures {', '.join(taking)} differ from case to case"
    if per_item:
        return (
            f"function-scoped fixtures ({', '.join(per_item)}) serve one example at a time; widen their scope"
        )
    functions = {name: inspect.unwrap(definition.func) for name, definition in definitions.items()}
    if on_loop := [
        n for n, f in functions.items() if inspect.iscoroutinefunction(f) or inspect.isasyncgenfunction(f)
    ]:
        return f"async fixtures ({', '.join(on_loop)}) live on a loop that runs one test at a time"
    if "trio" in str(internals.parameters(item).get("anyio_backend")):
        return "it needs asyncio, not trio"
    return None


def function_fixtures(item: pytest.Function) -> list[str]:
    """The item's fixtures that serve one test only, with `request`, through which it may get others.

    Ours is left out, since it is renewed for each call.
    """
    definitions = internals.fixture_definitions(item)
    names = [
        name for name, found in definitions.items() if found.scope == "function" and name != CASE_FIXTURE
    ]
    return names + ["request"] * ("request" in internals.argument_names(item))


async def _within(timeout: float | None, call: Callable[[], Awaitable[Any]], *, on_anyio: bool) -> Any:
    if timeout is None:
        return await call()
    if on_anyio:
        import anyio

        with anyio.move_on_after(timeout):
            return await call()
        raise timed_out(timeout)
    import asyncio

    try:
        return await asyncio.wait_for(call(), timeout)
    except asyncio.TimeoutError as error:
        raise timed_out(timeout) from error


@contextlib.contextmanager
def _pytest_outcomes(seen: Observations | None) -> Iterator[None]:
    """Turn pytest's exceptions into ones that the runner knows, since it does not import pytest.

    Where asserts count, so do `pytest.fail` and a `pytest.raises` that saw nothing raised.
    """
    try:
        yield
    except pytest.skip.Exception as skip:
        raise NotApplicable(skip.msg) from None
    except pytest.fail.Exception as failure:
        if seen is None:
            raise
        raise AssertionError(failure.msg or "the test called pytest.fail") from None


class TimeLimitReached(KeyboardInterrupt):
    """pytest-timeout's limit was reached.

    It is a KeyboardInterrupt so that the runner does not record it as one call's error and retry.
    """


@contextlib.contextmanager
def interrupting_at_time_limit() -> Iterator[None]:
    """Raise TimeLimitReached from the block if the limit is reached, even if the target catches it."""
    handler: Any = signal.getsignal(signal.SIGALRM) if hasattr(signal, "SIGALRM") else None
    if getattr(handler, "__module__", None) != "pytest_timeout":
        yield
        return
    messages: list[str] = []

    def interrupt(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except pytest.fail.Exception as failure:
            messages.append(str(failure))
            raise TimeLimitReached(messages[0]) from None

    signal.signal(signal.SIGALRM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGALRM, handler)
    if messages:
        raise TimeLimitReached(messages[0])
