"""Standing in for `subtests.test` and `self.subTest`, which would keep a failed assert from the gate."""

from __future__ import annotations

import ast
import contextlib
import functools
import inspect
import textwrap
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pytest

from pytest_potato_eval.gate.identities import without_answers
from pytest_potato_eval.plugin.cases import described, subtest_example, with_cluster
from pytest_potato_eval.plugin.outcomes import pytest_outcomes
from pytest_potato_eval.records import Example
from pytest_potato_eval.runner.asserts import Observations, Subtest, current_observations, explanation
from pytest_potato_eval.runner.calling import NotApplicable
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.text import one_line

SUBTESTS = "subtests"
_PLAIN_CALLS = {
    "enumerate",
    "zip",
    "sorted",
    "reversed",
    "range",
    "len",
    "list",
    "str",
    "items",
    "keys",
    "values",
}
BLOCKS: pytest.StashKey[Blocks | None] = pytest.StashKey()
"""On an item: what takes the subtests of its latest call."""


def may_have_subtests(item: pytest.Function) -> bool:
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
        return self._as_case(self._example, named) if self._example else self._as_part(named)

    @contextlib.contextmanager
    def _as_part(self, values: dict[str, Any]) -> Iterator[None]:
        try:
            with pytest_outcomes(self._seen):
                yield
        except AssertionError as error:
            label = one_line(", ".join(map(str, values.values())), 100)
            self._seen.miss = self._seen.miss or f"subtest [{label}]: {explanation(error)}"
        except NotApplicable:
            pass

    @contextlib.contextmanager
    def _as_case(self, test: Example, values: dict[str, Any]) -> Iterator[None]:
        seen, answers = self._seen, list[Any]()
        seen.asserts_outside, seen.reaches_all = _shape_of(self._item.function, self._item.cls)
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
            seen.subtests[example.id] = Subtest(example, own, error, started, time.perf_counter())
        self._last_end = time.perf_counter()


@functools.cache
def _shape_of(function: Any, cls: type | None) -> tuple[bool, bool]:
    """Whether the test asserts outside its subtests, and whether it must reach every subtest that it has.

    That is known only of plain loops over data from outside the test, with no way to leave them early.
    """
    try:
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    except (OSError, TypeError, SyntaxError):
        return False, False
    nodes = [node for statement in tree.body for node in ast.walk(statement)]
    blocks = [node for node in nodes if isinstance(node, ast.With) and any(map(_opens_subtest, node.items))]
    inside = {id(node) for block in blocks for node in ast.walk(block)}
    asserts_outside = bool(blocks) and any(_is_assert(node) for node in nodes if id(node) not in inside)
    of_loops = {id(n) for loop in nodes if isinstance(loop, ast.For) for n in ast.walk(loop.target)}
    assigned = (n for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
    own = {n.id for n in assigned if id(n) not in of_loops} | {one.arg for one in tree.args.args}

    def is_fixed(node: ast.AST) -> bool:
        match node:
            case ast.Attribute(ast.Name("self"), name):
                return hasattr(cls, name) and not callable(getattr(cls, name))
            case ast.Name(name):
                return name not in own
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name)) if name not in _PLAIN_CALLS:
                return False
        return all(map(is_fixed, ast.iter_child_nodes(node)))

    def reaches_all(node: ast.AST) -> bool:
        if not any(inner in blocks for inner in ast.walk(node)):
            return True
        if isinstance(node, ast.With):
            calls: list[Any] = [item.context_expr for item in node.items if _opens_subtest(item)]
            is_plain = all(is_fixed(value) for call in calls for value in (*call.args, *call.keywords))
            return (
                is_plain and "suppress" not in ast.unparse(node.items[0]) and all(map(reaches_all, node.body))
            )
        return isinstance(node, ast.For) and is_fixed(node.iter) and all(map(reaches_all, node.body))

    can_leave = any(isinstance(node, ast.Return | ast.Break | ast.Continue) for node in nodes)
    is_handed_on = sum(isinstance(n, ast.Name) and n.id == SUBTESTS for n in nodes) > len(blocks)
    return asserts_outside, bool(blocks) and not (can_leave or is_handed_on) and all(
        map(reaches_all, tree.body)
    )


def _opens_subtest(item: ast.withitem) -> bool:
    call = item.context_expr
    return isinstance(call, ast.Call) and ast.unparse(call.func).endswith((f"{SUBTESTS}.test", ".subTest"))


def _is_assert(node: ast.AST) -> bool:
    name = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""
    return isinstance(node, ast.Assert) or name.startswith("assert") or name == "fail"
