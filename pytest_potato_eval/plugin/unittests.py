"""Running a unittest.TestCase's test with its own set-up, so that it raises as a function does."""

from __future__ import annotations

import inspect
from typing import Any

import pytest

from pytest_potato_eval.plugin.subtests import Blocks


def run_test_case(item: pytest.Function, blocks: Blocks | None) -> None:
    """Run it on the instance that the item's fixtures have seen. An error counts before a miss or a skip."""
    import unittest

    raised: list[tuple[int, BaseException]] = []

    class Result(unittest.TestResult):
        def addError(self, test: Any, err: Any) -> None:
            is_outcome = isinstance(err[1], pytest.fail.Exception | pytest.skip.Exception)
            raised.append((is_outcome, err[1]))

        def addFailure(self, test: Any, err: Any) -> None:
            raised.append((1, err[1] if isinstance(err[1], AssertionError) else AssertionError(err[1])))

        def addSubTest(self, test: Any, subtest: Any, err: Any) -> None:
            if err:  # It went round `self.subTest`, so it counts for the whole test.
                (self.addFailure if isinstance(err[1], test.failureException) else self.addError)(test, err)

        def addSkip(self, test: Any, reason: str) -> None:
            raised.append((2, unittest.SkipTest(reason)))

    case: Any = item.instance
    if isinstance(case, unittest.IsolatedAsyncioTestCase):
        # It runs only once, and in the context in which it was made, where no model call would be seen.
        unittest.IsolatedAsyncioTestCase.__init__(case, item.name)
    elif inspect.iscoroutinefunction(item.obj):
        raise TypeError("unittest never awaits this test. Make its class an IsolatedAsyncioTestCase.")
    if blocks:
        case.subTest = blocks.block
    vars(case)[item.name] = item.obj  # Another plugin, such as LangSmith's, may have wrapped it.
    try:
        case(result=Result())
    finally:
        del vars(case)[item.name]
    if raised:
        raise min(raised, key=lambda one: one[0])[1]
