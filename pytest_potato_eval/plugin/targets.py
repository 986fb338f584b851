"""Calling a target from inside pytest: with a marked test's fixtures, and within pytest-timeout's limit."""

from __future__ import annotations

import contextlib
import functools
import inspect
import signal
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any

import pytest

from pytest_potato_eval.jsonvalues import is_plain
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.cases import Case, has_cases
from pytest_potato_eval.plugin.outcomes import pytest_outcomes
from pytest_potato_eval.plugin.subtests import BLOCKS, Blocks
from pytest_potato_eval.plugin.unittests import run_test_case
from pytest_potato_eval.records import Example
from pytest_potato_eval.runner.asserts import Observations, PotatoCase, current_observations
from pytest_potato_eval.runner.calling import Target, drained_async, timed_out
from pytest_potato_eval.runner.isolation import copy_of
from pytest_potato_eval.runner.suite import Suite

CASE_FIXTURE = "potato_case"


class TestCalls:
    """Calls a marked test as a target, with the fixtures that `item` has set up.

    Args:
        cases: For ordinary tests, each example's case. Its function and parameters replace those of `item`.
    """

    def __init__(self, item: pytest.Function, suite: Suite, cases: Mapping[str, Case]) -> None:
        self._item, self._suite, self._cases = item, suite, cases
        self._fixtures = internals.fixture_values(item)
        self._shared_case = self._fixtures.get(CASE_FIXTURE)
        self._is_unittest = bool(cases) and internals.is_unittest(item)

    def direct(self) -> Target:
        first, own = self._item, self._item.obj

        async def finish(awaitable: Awaitable[Any], seen: Observations | None) -> Any:
            with pytest_outcomes(seen):
                return self._returned(await awaitable)

        def target(example: Example, repeat: int) -> Any:
            item = self._cases[example.id].item if self._cases else first
            function = (
                own if (item.parent, item.originalname) == (first.parent, first.originalname) else item.obj
            )
            with pytest_outcomes(seen := current_observations.get()):
                arguments, blocks = self._begin(item, example, repeat, seen)
                if self._is_unittest:
                    return run_test_case(first, blocks)
                returned = function(**arguments)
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
                with pytest_outcomes(seen):
                    arguments = self._begin(item, example, repeat, seen)[0]
                    call = functools.partial(function, **{**fixtures, **arguments})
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

    def _begin(
        self, item: pytest.Function, example: Example, repeat: int, seen: Observations | None
    ) -> tuple[dict[str, Any], Blocks | None]:
        """Get ready for one call. Returns the test's arguments, and what takes its subtests."""
        own: dict[str, Any] = {"example": example, "repeat": repeat}
        if self._cases:
            # Copies, so that a test that changes a list leaves it as it was for the next repeat.
            values = internals.parameters(item)
            names = values and values.keys() - internals.fixture_definitions(item).keys()
            own = {name: copy_of(values[name]) if is_plain(values[name]) else values[name] for name in names}
        blocks = None
        if seen:
            seen.outputs = self._cases[example.id].answer if self._cases else None
            own[CASE_FIXTURE] = PotatoCase(seen)
            if self._shared_case:
                self._shared_case.observations = seen
            are_cases = self._cases and not has_cases(item)
            blocks = Blocks(item, seen, example if are_cases else None, self._suite)
            self._item.stash[BLOCKS] = blocks
        given = {**self._fixtures, **own}
        return {name: given[name] for name in internals.argument_names(item)}, blocks

    def _returned(self, value: Any) -> Any:
        if value is not None and self._cases and not any(metric.function for metric in self._suite.metrics):
            raise TypeError(
                "the test returned a value, which nothing checks. Assert on it, or give evaluators."
            )
        return value


def is_hosted(item: pytest.Function) -> bool:
    """Whether pytest-asyncio (by its item class) or anyio (by its fixture) has claimed the test."""
    claimed = type(item) is not pytest.Function or "anyio_backend" in item.fixturenames
    return claimed and not internals.is_unittest(item) and inspect.iscoroutinefunction(item.obj)


def obstacle_to_concurrency(items: Sequence[pytest.Function], is_ordinary: bool) -> str | None:
    """Why a suite must run one example at a time, or None. `items` has one of each of its tests."""
    if internals.is_worker(items[0].config):
        return "under -n each worker runs one example at a time, so use one or the other"
    if obstacle := next(filter(None, (_obstacle_in(item, is_ordinary) for item in items)), None):
        return obstacle

    if len(items) > 1 and any(item.get_closest_marker("langsmith") for item in items):
        return "LangSmith's plugin prepares one test function at a time"

    def instances(item: pytest.Function) -> dict[object, object]:
        """Each of the item's fixtures, with the node whose tests share its value."""
        nodes = {"class": item.parent, "module": item.module, "package": item.path.parent}
        found = internals.fixture_definitions(item)
        return {one: nodes.get(one.scope) for name, one in found.items() if name != CASE_FIXTURE}

    first = instances(items[0])
    other = next((item for item in items if instances(item) != first), None)
    return (
        f"{other.originalname} and {items[0].originalname} do not share all their fixtures" if other else None
    )


def _obstacle_in(item: pytest.Function, is_ordinary: bool) -> str | None:
    if internals.is_unittest(item):
        return "a unittest.TestCase runs one test at a time"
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

    A unittest.TestCase's instance counts as one. Ours is left out, since it is renewed for each call.
    """
    definitions = internals.fixture_definitions(item)
    names = [
        name for name, found in definitions.items() if found.scope == "function" and name != CASE_FIXTURE
    ]
    return (
        names
        + ["request"] * ("request" in internals.argument_names(item))
        + ["self"] * internals.is_unittest(item)
    )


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
