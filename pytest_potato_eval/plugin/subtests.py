"""Standing in for `subtests.test` and `self.subTest`, which would keep a failed assert from the gate."""

from __future__ import annotations

import contextlib
import inspect
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pytest

from pytest_potato_eval.gate.identities import without_answers
from pytest_potato_eval.plugin.cases import described, has_cases, subtest_example, with_cluster
from pytest_potato_eval.plugin.loops import SUBTESTS, Loops
from pytest_potato_eval.plugin.outcomes import pytest_outcomes
from pytest_potato_eval.records import Example
from pytest_potato_eval.runner.asserts import Observations, Subtest, current_observations, explanation
from pytest_potato_eval.runner.calling import NotApplicable
from pytest_potato_eval.runner.libraries.logged import LoggedScore
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.text import one_line

_SHARE = "subtests_passed"
BLOCKS: pytest.StashKey[Blocks | None] = pytest.StashKey()
"""On an item: what takes the subtests of its latest call."""


def may_have_subtests(item: pytest.Function) -> bool:
    """Whether the test may have subtests that are cases. Those of a parametrized test are not."""
    if has_cases(item):
        return False
    code = getattr(inspect.unwrap(item.function), "__code__", None)
    return SUBTESTS in item.fixturenames or (code is not None and "subTest" in code.co_names)


def take_over(fixture: Any, item: pytest.Item) -> None:
    """Change the `subtests` fixture's own object, since other fixtures and helpers may hold it too.

    A subtest in a fixture's set-up or teardown is left to pytest, and fails the run if it fails.
    """
    pytests_own = fixture.test

    def test(*args: Any, **values: Any) -> Any:
        blocks = item.stash.get(BLOCKS, None)
        return (blocks.block if blocks and not blocks.has_ended else pytests_own)(*args, **values)

    vars(fixture)["test"] = test


class Blocks:
    """The subtests of one try of a test.

    Args:
        seen: What the test has found.
        example: The test's example, if each subtest is a case. With None, a failed one is the test's miss.
    """

    def __init__(
        self, item: pytest.Function, seen: Observations, example: Example | None, suite: Suite
    ) -> None:
        self._item, self._seen, self._example, self._suite = item, seen, example, suite
        self._names: Counter[str] = Counter()
        self._last_end = time.perf_counter()
        self._open: dict[int, dict[str, Any]] = {}
        """The values of each subtest that is under way, by the identity of its observations."""
        self._have_inner: set[int] = set()

    @property
    def has_ended(self) -> bool:
        return self._seen.has_ended

    def block(self, msg: Any = None, /, **values: Any) -> contextlib.AbstractContextManager[None]:
        msg = values.pop("msg", msg)
        named = {**({} if msg is None else {"subtest": msg}), **values}
        if self._example is None:
            return self._as_part(named)
        frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
        caller = next(frame.f_code for frame in frames if frame.f_globals is not globals())
        own = getattr(inspect.unwrap(self._item.function), "__code__", None)
        return self._as_case(self._example, named, is_in_body=caller is own)

    @contextlib.contextmanager
    def _as_part(self, values: dict[str, Any]) -> Iterator[None]:
        """A case that already misses cannot get worse, so the share of subtests that pass is gated too."""
        has_passed = True
        try:
            with pytest_outcomes(self._seen):
                try:
                    yield
                except pytest.xfail.Exception:
                    return
        except AssertionError as error:
            label, has_passed = one_line(", ".join(map(str, values.values())), 100), False
            self._seen.miss = self._seen.miss or f"subtest [{label}]: {explanation(error)}"
        except NotApplicable:
            return
        self._seen.series.setdefault(_SHARE, LoggedScore("pytest", True, is_asserted=True)).add(has_passed)

    @contextlib.contextmanager
    def _as_case(self, test: Example, values: dict[str, Any], *, is_in_body: bool) -> Iterator[None]:
        seen, answers = self._seen, list[Any]()
        if not self._names:
            loops = Loops(self._item.function, self._item.instance)
            seen.asserts_outside, seen.reaches_all = loops.asserts_outside(), loops.reaches_all
        values = without_answers(described(values, self._suite.root), answers)
        if (outer := self._open.get(id(parent := current_observations.get()))) is not None:
            self._have_inner.add(id(parent))
            labels = [one["subtest"] for one in (outer, values) if "subtest" in one]
            values = {**outer, **values, **({"subtest": labels} if len(labels) > 1 else {})}
        example = subtest_example(test, values, self._names)
        if key := self._suite.policy.cluster_by:
            example = with_cluster(example, key) if isinstance(example.inputs, dict) else example
        outputs, error = answers[0] if answers else seen.outputs, None
        own = Observations(outputs=outputs, library_outputs=outputs, is_offline=seen.is_offline, test=seen)
        started, token, self._open[id(own)] = self._last_end, current_observations.set(own), values
        try:
            with pytest_outcomes(own):
                yield
        except AssertionError as miss:
            own.miss = explanation(miss)
        except Exception as raised:
            error = raised
        finally:
            current_observations.reset(token)
            del self._open[id(own)]
        is_only_a_frame = id(own) in self._have_inner and not (own.miss or own.named or own.series or error)
        self._have_inner.discard(id(own))
        # A test that is tried again after an error keeps the results that it had, its misses among them.
        if not is_only_a_frame and (example.id not in seen.subtests or seen.subtests[example.id].has_failed):
            seen.subtests[example.id] = Subtest(example, own, error, started, time.perf_counter(), is_in_body)
        self._last_end = time.perf_counter()
