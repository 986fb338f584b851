"""Making suites of ordinary tests, whose own items are the cases.

Tests that have the same `name=` are one suite, in whichever files they are. Without a name, a parametrized
test is a suite of its own, and the others form one for their class or module.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import linecache
import types
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.baselines import suite_tags
from pytest_potato_eval.pipeline.suite_examples import select_examples
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.arguments import COLLECTED, MARKER, SLOT
from pytest_potato_eval.plugin.cases import (
    Case,
    MarkedTest,
    cases_of,
    cases_of_several,
    described,
    has_cases,
    with_cluster,
)
from pytest_potato_eval.plugin.definitions import (
    SUITE_NAME,
    Definition,
    Slot,
    define,
    is_ordinary,
    marked_suite,
    markers_of,
    name_of_test,
    settings_of,
)
from pytest_potato_eval.plugin.invocation import Invocation
from pytest_potato_eval.plugin.subtests import may_have_subtests
from pytest_potato_eval.plugin.uncollected import uncollected, within_project
from pytest_potato_eval.records import CASES, TESTS
from pytest_potato_eval.runner.suite import Suite, source_digest
from pytest_potato_eval.text import id_part


class _Home(NamedTuple):
    """A test's suite. `owner` is what a default name was taken from, and None for `name=`."""

    name: str
    owner: Hashable
    is_shared: bool = True


def define_ordinary(config: pytest.Config, invocation: Invocation) -> Iterator[str]:
    """Give each marked item that has no slot yet one, or its suite's mistake. Yields the suites' names."""
    homes: dict[_Home, list[MarkedTest]] = {}
    twins: dict[tuple[Path, str], list[pytest.Function]] = {}  # pytest may collect a module twice.
    file_of = functools.cache(functools.partial(within_project, root=invocation.project.config.root))
    for items in _marked_functions(config.stash.get(COLLECTED, {})):
        first = items[0]
        is_new = (first.path, first.nodeid) not in twins
        for item in items:
            twins.setdefault((item.path, item.nodeid), []).append(item)
        if is_new:
            test = MarkedTest(name_of_test(first), file_of(first.path), items)
            homes.setdefault(_home_of(test, invocation), []).append(test)
    for home, tests in homes.items():
        slots: list[tuple[pytest.Function, Slot | Exception]]
        try:
            definition = _define(config, home, tests, invocation)
            slots = [(case.item, Slot(definition, case.example)) for case in definition.cases.values()]
        except (PotatoEvalError, OSError) as error:  # Raised later, unless its tests are left out.
            slots = [(item, error) for test in tests for item in test.items]
        for item, slot in slots:
            for twin in twins[item.path, item.nodeid]:
                vars(twin).update({SLOT: slot, SUITE_NAME: home.name})
        yield home.name


def _marked_functions(collected: Mapping[pytest.Collector, Sequence[Any]]) -> Iterator[list[pytest.Function]]:
    """The items of each marked function that was not parametrized by examples, in the order of its file."""

    def items_in(collector: pytest.Collector) -> Iterator[pytest.Function]:
        for node in collected.get(collector, ()):
            yield from [node] if isinstance(node, pytest.Function) else items_in(node)

    functions: dict[tuple[object, str], list[pytest.Function]] = {}
    for module in collected:
        for item in items_in(module) if isinstance(module, pytest.Module) else ():
            functions.setdefault((item.parent, item.originalname), []).append(item)
    for items in functions.values():
        if SLOT not in internals.parameters(items[0]) and markers_of(items[0]):
            yield items


def _home_of(test: MarkedTest, invocation: Invocation) -> _Home:
    first = test.items[0]
    markers, parameters = markers_of(first), internals.parameters(first)
    if named := [mark.kwargs["name"] for _, mark in markers if "name" in mark.kwargs]:
        return _Home(str(named[0]), None)
    # An async plugin's parameter makes no cases, but a test that has a baseline of its own keeps it.
    if has_cases(first) or (parameters and test.name in suite_tags(invocation.project.store)):
        return _Home(test.name, (first.path, test.name), is_shared=False)
    owner = first.parent if markers[0][0] is first else markers[0][0]
    name = internals.dotted_name(owner) if isinstance(owner, pytest.Class) else owner.path.stem
    return _Home(name, (owner.path, owner.nodeid))


def _define(
    config: pytest.Config, home: _Home, tests: Sequence[MarkedTest], invocation: Invocation
) -> Definition:
    project, first = invocation.project, tests[0].items[0]
    root = project.config.root
    if not is_ordinary(first):
        return define(first, invocation)  # Only a unittest.TestCase gets here, and it is refused.
    suite = marked_suite(first, home.name, invocation)
    _check_settings_agree(tests, home.name, root)
    if home.is_shared:
        missing = uncollected(config, invocation, suite, tests, is_named=home.owner is None)
        is_alone = len(tests) == 1 and not missing and has_cases(first)
        cases = list(cases_of_several(tests, root, is_alone=is_alone))
    else:
        missing, is_alone, cases = {}, True, list(cases_of(tests[0], root))
    if key := suite.policy.cluster_by:
        cases = [case._replace(example=with_cluster(case.example, key)) for case in cases]
    code = [_code_digest(test.items[0]) for test in tests]
    suite = dataclasses.replace(
        _for_fixed_answers(suite, cases),
        examples=[case.example for case in cases],
        has_more_examples=bool(missing) or any(may_have_subtests(test.items[0]) for test in tests),
        target_digest=code[0] if len(code) == 1 else digest(code),
    )
    provenance: dict[str, Any] = {}
    if home.is_shared or any(case.names for case in cases):
        provenance[CASES] = {case.example.id: list(case.names) for case in cases}
    for test, own in zip(tests, code, strict=True) if home.is_shared else ():
        provenance.setdefault(TESTS, {}).setdefault(test.name, []).append(own[:8])
    module = min(test.items[0].nodeid.partition("::")[0] for test in tests)
    return Definition(
        suite,
        select_examples(project, suite, invocation.options),
        test_is_target=True,
        cases={case.example.id: case for case in cases},
        nodeid="" if is_alone else f"{module}::{id_part(home.name)}",
        provenance=provenance,
        uncollected=missing,
    )


def _code_digest(item: pytest.Function) -> str:
    """A hash of the test's source. Finding where it ends by its code is much faster than by `inspect`."""

    def last_line(code: types.CodeType) -> int:
        inner = (last_line(one) for one in code.co_consts if isinstance(one, types.CodeType))
        return max(code.co_firstlineno, *(line or 0 for _, _, line in code.co_lines()), *inner)

    code = getattr(inspect.unwrap(item.function), "__code__", None)
    if code is None or internals.parameters(item):  # A parametrized test's baseline may hold this very hash.
        return source_digest(item.function)
    return digest(linecache.getlines(code.co_filename)[code.co_firstlineno - 1 : last_line(code)])


def _check_settings_agree(tests: Sequence[MarkedTest], name: str, root: Path) -> None:
    by_markers = {tuple(id(mark) for _, mark in markers_of(t.items[0])): t.items[0] for t in reversed(tests)}
    first = tests[0].items[0]
    own = described(settings_of(first), root) if len(by_markers) > 1 else {}
    for item in by_markers.values() if len(by_markers) > 1 else ():
        other = described(settings_of(item), root)
        if differing := sorted(key for key in own.keys() | other.keys() if own.get(key) != other.get(key)):
            raise PotatoEvalError(
                f"{first.nodeid} and {item.nodeid} are in the suite {name!r}, but their markers differ in "
                f"{', '.join(differing)}. Give them the same {MARKER} settings, or give one another name."
            )


def _for_fixed_answers(suite: Suite, cases: Sequence[Case]) -> Suite:
    """Repeats of an answer that was made at import are copies, so only the examples can show its noise."""
    if suite.most_repeats == 1 or suite.policy.resample:
        return suite
    functions = (inspect.unwrap(function) for function in {case.item.function for case in cases})
    named = (
        function.__globals__.get(name)
        for function in filter(inspect.isfunction, functions)
        for name in function.__code__.co_names
    )
    if all(case.answer is None for case in cases) and not any(map(_holds_an_answer, named)):
        return suite
    return dataclasses.replace(suite, policy=dataclasses.replace(suite.policy, resample="examples"))


def _holds_an_answer(value: Any, depth: int = 3) -> bool:
    """Whether a global is a DeepEval test case that has its answer, or a list or a dataset of such."""
    if type(value).__module__.startswith("deepeval.") and hasattr(value, "__dict__"):
        value = vars(value)
    if not depth or type(value) not in (list, tuple, dict):
        return False
    if type(value) is not dict:
        return any(_holds_an_answer(item, depth - 1) for item in value[:2])
    return value.get("actual_output") is not None or any(
        _holds_an_answer(v, depth - 1) for v in value.values()
    )


def files_of(definition: Definition, root: Path) -> dict[str, int]:
    """How many cases each of the suite's files has."""
    paths = Counter(case.item.path for case in definition.cases.values())
    return {**definition.uncollected, **{within_project(path, root): count for path, count in paths.items()}}
